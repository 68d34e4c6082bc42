import { spawn } from "node:child_process"
import { once } from "node:events"
import * as Net from "node:net"
import { fileURLToPath } from "node:url"
import { describe, expect, it } from "@effect/vitest"
import { Config, Effect, Schedule } from "effect"
import { StreamConnection, StreamConsumer, StreamPublisher } from "effect-rabbitmq"
import { Gates, poll, range } from "../support/consuming.js"
import type { FaultProxy } from "../support/FaultProxy.js"
import { faultProxy, quietly, recordEvents } from "../support/live.js"
import { dump, eventually, listen } from "../support/loopback.js"
import { broker } from "../support/sharedBroker.js"
import { append, collect, streaming, streamingVia, streamUrlOf, streamWith } from "../support/streams.js"

const refusal = (options: StreamConnection.Options) => quietly(Effect.flip(StreamConnection.make(options)))

const watched = Effect.flatMap(StreamConnection.StreamConnection, (connection) =>
  Effect.map(recordEvents(connection), (events) => ({
    connection,
    events,
    all: (tag: string) => events.filter(({ _tag }) => _tag === tag),
    saw: (tag: string) => eventually(() => events.some(({ _tag }) => _tag === tag))
  }))
)

describe.concurrent("connecting over the stream protocol", () => {
  it.scopedLive("takes its URL from a Config, and tells what was agreed", () =>
    Effect.gen(function* () {
      const info = yield* Effect.provide(
        Effect.flatMap(StreamConnection.StreamConnection, (connection) => connection.info),
        StreamConnection.layerConfig({ url: Config.succeed(broker.streamUrl) })
      )
      expect(info).toMatchObject({ frameMax: 1024 * 1024, serverProperties: { version: broker.version } })
    })
  )

  it.scopedLive("goes on to the next URL of a list", () =>
    Effect.gen(function* () {
      const down = yield* faultProxy(broker.streamPort)
      yield* Effect.promise(() => down.refuse())
      const test = Effect.flatMap(streamWith(["a"]), (stream) => Effect.flatMap(collect(stream), ({ got }) => got(1)))
      expect(yield* streaming({ url: [streamUrlOf(down), broker.streamUrl] })(test)).toEqual(["a"])
    })
  )

  it.scopedLive("says what is wrong with a login, a virtual host, a port or a scheme, and shows no password", () =>
    Effect.gen(function* () {
      const at = `127.0.0.1:${broker.streamPort}`
      const urls = [
        `rabbitmq-stream://guest:hunter2@${at}`,
        `rabbitmq-stream://${at}/nowhere`,
        streamUrlOf(broker),
        `amqp://${at}`
      ]
      const errors = yield* Effect.forEach(urls, (url) => refusal({ url }), { concurrency: "unbounded" })
      expect(errors).toMatchObject([
        { _tag: "AuthenticationFailed" },
        { reason: "VirtualHost" },
        { message: expect.stringContaining("5552") },
        { _tag: "InvalidInput", message: expect.stringContaining("rabbitmq-stream") }
      ])
      expect(dump(errors)).not.toContain("hunter2")
    })
  )

  it.scopedLive("refuses a peer that announces a frame of gigabytes", () =>
    Effect.gen(function* () {
      const { endpoint } = yield* listen(Net.createServer((socket) => socket.write(Buffer.from("00ffffffffff", "hex"))))
      const liar = yield* listen(Net.createServer((socket) => socket.write(Buffer.from("7fffffff8011", "hex"))))
      expect(yield* refusal({ url: streamUrlOf(liar.endpoint) })).toMatchObject({ reason: "NotAmqp" })
      expect(yield* refusal({ url: streamUrlOf(endpoint), connectTimeout: 300 })).toMatchObject({ reason: "Timeout" })
    })
  )

  it.scopedLive("keeps publishers and consumers on sockets of their own, and closes those that are idle", () =>
    streamingVia((proxy) =>
      Effect.gen(function* () {
        const stream = yield* streamWith()
        yield* Effect.gen(function* () {
          for (const _ of range(3)) yield* Effect.zip(StreamPublisher.make(stream), collect(stream))
          expect(proxy.connections).toBe(3)
        }).pipe(Effect.scoped)
        yield* eventually(() => proxy.connections === 1)
      })
    )
  )
})

describe.concurrent("a stream connection that is lost", () => {
  it.scopedLive("reports that once, with its streams, and is ready when all is back", () =>
    streamingVia((proxy) =>
      Effect.gen(function* () {
        const [read, written] = [yield* streamWith(), yield* streamWith()]
        const { all, saw } = yield* watched
        yield* Effect.zip(collect(read), StreamPublisher.make(written))
        yield* Effect.promise(() => proxy.refuse())
        proxy.cut()
        yield* saw("Disconnected")
        expect(yield* StreamConnection.health).toMatchObject({
          isReady: false,
          state: { _tag: "Recovering" },
          consumers: [{ queue: read.name, status: "Waiting" }]
        })
        yield* Effect.promise(() => proxy.accept())
        yield* saw("Recovered")
        const streams = expect.arrayContaining([read.name, written.name])
        expect(all("Disconnected")).toMatchObject([{ cause: { closedBy: "network" }, streams }])
        expect([all("Recovered").length, (yield* StreamConnection.health).isReady]).toEqual([1, true])
      })
    )
  )

  it.scopedLive("counts its downtime from the loss, not from the report of it", () =>
    streamingVia(
      (proxy) =>
        Effect.gen(function* () {
          const { all, saw } = yield* watched
          proxy.cut()
          yield* saw("Recovered")
          expect(all("Recovered")[0].downtimeMillis).toBeGreaterThan(290)
        }),
      { recovery: { schedule: Schedule.spaced(300) } }
    )
  )

  it.scopedLive("notices missed heartbeats, and goes on where it was", () =>
    streamingVia(
      (proxy) =>
        Effect.gen(function* () {
          const stream = yield* streamWith(["before"])
          const { all } = yield* watched
          const reader = yield* collect(stream)
          yield* reader.got(1)
          proxy.blackHole()
          yield* streaming()(append(stream, ["after"]))
          expect(yield* reader.got(2)).toEqual(["before", "after"])
          expect(all("Disconnected")[0]).toMatchObject({ cause: { closedBy: "heartbeat" } })
        }),
      { heartbeat: "2 seconds" }
    )
  )

  it.scopedLive("declares a stream again that is gone, whose consumer reads it from its start", () =>
    streamingVia((proxy) =>
      Effect.gen(function* () {
        const stream = yield* streamWith(["old", "older"])
        const reader = yield* collect(stream)
        yield* reader.got(2)
        proxy.blackHole()
        yield* Effect.promise(() => broker.ctl("delete_queue", stream.name))
        proxy.cut()
        yield* append(stream, ["new"])
        expect(yield* reader.got(3)).toEqual(["old", "older", "new"])
      })
    )
  )

  for (const [title, recovery] of [
    ["with recovery off", false],
    ["once its schedule ends", { schedule: Schedule.recurs(1) }]
  ] as const) {
    it.scopedLive(`fails its users ${title}`, () =>
      streamingVia(
        (proxy) =>
          Effect.gen(function* () {
            const stream = yield* streamWith()
            const { connection } = yield* watched
            const [reader, publisher] = [yield* collect(stream), yield* StreamPublisher.make(stream)]
            yield* Effect.promise(() => proxy.close())
            expect(yield* Effect.flip(reader.join)).toMatchObject({ _tag: "ConnectionClosed" })
            const error = yield* Effect.flip(publisher.publish({ body: "" }))
            expect(error).toMatchObject({ _tag: "ConnectionClosed", outcome: "NotSent" })
            yield* poll(connection.state, ({ _tag }) => _tag === "Closed")
          }),
        { recovery }
      )
    )
  }
})

describe.concurrent("closing a stream connection", () => {
  it.scopedLive("lets a handler finish and publish, and saves its offset", () =>
    Effect.gen(function* () {
      const [input, output] = [yield* streamWith(["a", "b"]), yield* streamWith()]
      yield* Effect.gen(function* () {
        const gates = new Gates<number>()
        const publisher = yield* StreamPublisher.make(output)
        const forward = ({ body, offset }: StreamConsumer.Delivery) =>
          Effect.zipRight(gates.pass(offset), publisher.publish({ body }))
        yield* StreamConsumer.start(input, forward, { name: "reader", offset: "first" })
        yield* eventually(() => gates.entered.length === 1)
        const { close } = yield* StreamConnection.StreamConnection
        yield* Effect.all([close, Effect.delay(gates.open(0, 1), 100)], { concurrency: 2 })
      }).pipe(streaming())
      expect(yield* StreamConsumer.storedOffset(input, "reader")).toBe(0)
      expect(yield* (yield* collect(output)).got(1)).toEqual(["a"])
    }).pipe(streaming())
  )

  const faults: Record<string, (proxy: FaultProxy) => unknown> = {
    healthy: () => {},
    silent: (proxy) => proxy.blackHole(),
    down: (proxy) => proxy.close()
  }
  for (const [title, fault] of Object.entries(faults)) {
    it.scopedLive(`lets the process exit by itself when the broker is ${title}`, () =>
      Effect.gen(function* () {
        const proxy = yield* faultProxy(broker.streamPort)
        const program = fileURLToPath(new URL("closingChild.ts", import.meta.url))
        const child = yield* Effect.acquireRelease(
          Effect.sync(() => spawn(process.execPath, ["--import", "tsx", program, streamUrlOf(proxy)])),
          (each) => Effect.sync(() => each.kill("SIGKILL"))
        )
        const ended = once(child, "close")
        let output = ""
        for (const stream of [child.stdout, child.stderr]) stream.on("data", (chunk) => (output += chunk))
        yield* Effect.promise(() => Promise.race([once(child.stdout, "data"), ended]))
        fault(proxy)
        child.stdin.end()
        expect([yield* Effect.promise(() => ended), output]).toEqual([[0, null], expect.stringMatching(/closed\n$/)])
      })
    )
  }
})
