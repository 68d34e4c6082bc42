import * as Net from "node:net"
import { expect, it } from "@effect/vitest"
import { Effect } from "effect"
import { StreamConsumer, StreamPublisher } from "effect-rabbitmq"
import { Gates, range } from "../support/consuming.js"
import { eventually, listen } from "../support/loopback.js"
import { broker } from "../support/sharedBroker.js"
import { collect, streaming, streamUrlOf, streamWith } from "../support/streams.js"

const MIB = 1024 * 1024

it.scopedLive("a handler that is stuck holds back the broker, and neither heartbeats nor other consumers", () =>
  Effect.gen(function* () {
    const [backlog, other] = [yield* streamWith(), yield* streamWith(["other"])]
    const publisher = yield* StreamPublisher.make(backlog)
    for (const _ of range(100)) yield* publisher.publish({ body: Buffer.alloc(MIB / 2) })
    const proxy = yield* listen(
      Net.createServer((client) => {
        const upstream = Net.connect(broker.streamPort, "127.0.0.1").on("error", () => {})
        client
          .on("close", () => upstream.destroy())
          .pipe(upstream)
          .pipe(client)
      })
    )
    const read = Effect.gen(function* () {
      const gates = new Gates<number>()
      yield* StreamConsumer.start(backlog, ({ offset }) => gates.pass(offset), { offset: "first" })
      yield* (yield* collect(other)).got(1)
      // Longer than the broker and the client wait for a heartbeat.
      yield* Effect.sleep("7 seconds")
      expect(proxy.sockets.reduce((sum, { bytesWritten }) => sum + bytesWritten, 0)).toBeLessThan(10 * MIB)
      yield* gates.open(...range(100))
      yield* eventually(() => gates.left.length === 100)
    })
    yield* streaming({ url: streamUrlOf(proxy.endpoint), heartbeat: "2 seconds", recovery: false })(read)
  }).pipe(streaming())
)
