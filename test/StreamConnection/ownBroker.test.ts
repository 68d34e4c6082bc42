import * as Net from "node:net"
import { afterAll, beforeAll, describe, expect, it } from "@effect/vitest"
import { Effect, Fiber } from "effect"
import { StreamPublisher, StreamTopology } from "effect-rabbitmq"
import { type BrokerNode, startBroker } from "../../scripts/broker/index.js"
import { logged, poll, range } from "../support/consuming.js"
import { uniqueName } from "../support/live.js"
import { listen } from "../support/loopback.js"
import { atLeast } from "../support/sharedBroker.js"
import { append, collect, contentOf, messagesOf, streaming, streamWith, textsOf } from "../support/streams.js"

/** As in Docker: nothing listens at the address that the node advertises. */
const closedPort = Effect.scoped(Effect.map(listen(Net.createServer()), ({ endpoint }) => endpoint.port))

let node: BrokerNode
beforeAll(async () => {
  node = await startBroker({ config: { "stream.advertised_port": await Effect.runPromise(closedPort) } })
})
afterAll(() => node?.dispose())

const onNode = <A, E, R>(test: Effect.Effect<A, E, R>) => Effect.suspend(() => streaming({ url: node.streamUrl })(test))

const DISK_ALARM = "{resource_limit, disk, node()}"

describe("a node that advertises an address that cannot be reached, with default options", { timeout: 120_000 }, () => {
  it.scopedLive("serves consumers during a disk alarm, and then takes what was held back", () =>
    Effect.gen(function* () {
      const stream = yield* streamWith(range(2000))
      const publisher = yield* StreamPublisher.make(stream, { name: "billing" })
      yield* Effect.promise(() => node.ctl("eval", `rabbit_alarm:set_alarm({${DISK_ALARM}, []}).`))
      const held = yield* Effect.fork(publisher.publishBatch(messagesOf(range(10, 2000)), { timeout: "1 minute" }))
      const reader = yield* collect(stream)
      yield* reader.got(2000)
      yield* Effect.promise(() => node.ctl("eval", `rabbit_alarm:clear_alarm(${DISK_ALARM}).`))
      yield* Fiber.join(held)
      expect(yield* reader.sawLast("2009")).toEqual(textsOf(range(2010)))
    }).pipe(onNode)
  )

  it.scopedLive("is used again after it was killed, with nothing lost or repeated", () =>
    Effect.gen(function* () {
      const stream = yield* streamWith()
      const publisher = yield* StreamPublisher.make(stream, { name: "billing", timeout: "100 seconds" })
      const reader = yield* collect(stream, { name: "reader" })
      const batch = yield* Effect.fork(publisher.publishBatch(messagesOf(range(50_000))))
      yield* reader.got(1)
      yield* Effect.promise(() => node.kill().then(() => node.start()))
      yield* Fiber.join(batch)
      expect(yield* reader.sawLast("49999")).toEqual(textsOf(range(50_000)))
      expect(yield* contentOf(stream)).toEqual(textsOf(range(50_000)))
    }).pipe(onNode)
  )

  it.scopedLive.runIf(atLeast("3.11"))("lets a named consumer read what retention has left, with a warning", () =>
    Effect.gen(function* () {
      const lines: Array<string> = []
      const stream = yield* StreamTopology.stream(uniqueName(), { maxLengthBytes: 30_000, maxSegmentSizeBytes: 10_000 })
      const options = { name: "reader", offset: "next" } as const
      yield* Effect.scoped(Effect.tap(collect(stream, options), ({ got }) => Effect.zip(append(stream, ["a"]), got(1))))
      for (const index of range(12)) yield* append(stream, [`${index}`.padEnd(11_000)])
      yield* poll(stream.stats, ({ firstOffset }) => firstOffset! > 5)
      const read = Effect.flatMap(collect(stream, options), ({ sawLast }) => sawLast("11".padEnd(11_000)))
      expect((yield* read.pipe(onNode, logged(lines))).length).toBeGreaterThan(1)
      expect(lines.join()).toContain("Retention has removed")
    }).pipe(onNode)
  )
})
