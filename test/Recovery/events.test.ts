import { describe, expect, it } from "@effect/vitest"
import { Chunk, Effect, Fiber, Schedule, Stream } from "effect"
import { Connection, Publisher, Topology } from "effect-rabbitmq"
import { connected, faultProxy, uniqueName, witness } from "../support/live.js"
import { eventually, recordLogs } from "../support/loopback.js"
import { collect, eager, methodOf, newQueue, proxied, takeDown, watched } from "./support.js"

const ONE_OUTAGE = ["Connected", "Disconnected", "Reconnecting", "Connected", "Recovered"]

describe.concurrent("what a connection tells", () => {
  it.scopedLive("is one event for each step of an outage, with the queues and streams that it affects", () =>
    proxied({}, (proxy, client) =>
      Effect.gen(function* () {
        const other = yield* witness()
        const declared = yield* newQueue()
        const stream = yield* Topology.queue(uniqueName(), { type: "stream" })
        const { queue: consumed } = yield* Effect.promise(() => other.assertQueue(uniqueName()))
        yield* Effect.all([collect(consumed), collect(consumed), collect(declared)])
        yield* client.survive(() => proxy.cut())
        yield* stream.delete()
        yield* client.connection.close
        yield* client.seen("Closed")
        expect(client.tags).toEqual([...ONE_OUTAGE, "Closed"])
        expect(client.all("Disconnected")).toMatchObject([
          { cause: { closedBy: "network" }, queues: [declared.name, consumed], streams: [stream.name] }
        ])
      })
    )
  )

  it.scopedLive("is one disconnection when reading and writing both fail", () =>
    proxied({}, (proxy, client) =>
      Effect.gen(function* () {
        const queue = yield* Topology.queue(uniqueName(), { maxLength: 1 })
        const publisher = yield* Publisher.make()
        const message = { exchange: "", routingKey: queue.name, body: Buffer.alloc(1 << 20) }
        proxy.stopReading()
        for (let count = 0; count < 12; count++) yield* publisher.send(message)
        yield* client.survive(() => proxy.cut())
        yield* publisher.flush
        expect(client.tags).toEqual(ONE_OUTAGE)
      })
    )
  )

  for (const isBusy of [false, true]) {
    it.scopedLive(`is a missed heartbeat when the connection goes silent while ${isBusy ? "publishing" : "idle"}`, () =>
      proxied({ heartbeat: "2 seconds" }, (proxy, client) =>
        Effect.gen(function* () {
          const queue = yield* newQueue()
          const consumer = yield* collect(queue)
          const publisher = yield* Publisher.make({ timeout: "1 minute", maxInFlight: 10_000 })
          const send = (body: string) => publisher.send({ exchange: "", routingKey: queue.name, body })
          if (isBusy) yield* Effect.forkScoped(Effect.repeat(send("busy"), Schedule.spaced(50)))
          yield* client.survive(() => proxy.blackHole())
          expect(client.all("Disconnected")).toMatchObject([{ cause: { closedBy: "heartbeat" } }])
          yield* eventually(() => proxy.connections === (isBusy ? 2 : 1))
          // The broker may still deliver to the old consumer, until it misses the heartbeats too.
          yield* send("after")
          yield* consumer.got("after")
        })
      )
    )
  }

  it.scopedLive("is `Recovering` until the consumers are back", () =>
    proxied({}, (proxy, client) =>
      Effect.gen(function* () {
        const { state } = client.connection
        yield* collect(yield* newQueue())
        expect(yield* state).toEqual({ _tag: "Connected", endpoint: proxy.url })
        yield* takeDown(proxy, client)
        yield* client.seen("Reconnecting", 2)
        expect(yield* state).toMatchObject({ _tag: "Recovering", cause: { closedBy: "network" } })

        let isHeld = false
        proxy.intercept((frame) => (methodOf(frame) === "basic.consume-ok" && (isHeld = true) ? "hold" : "forward"))
        yield* Effect.promise(() => proxy.accept())
        yield* eventually(() => isHeld)
        expect(yield* state).toMatchObject({ _tag: "Recovering", attempt: client.all("Reconnecting").length })
        yield* client.survive(() => proxy.release("toClient"))
        expect((yield* state)._tag).toBe("Connected")
      })
    )
  )

  it.scopedLive("opens with where things stand, for a subscriber that comes late", () =>
    proxied({}, (proxy, client) =>
      Effect.gen(function* () {
        const { close, events } = client.connection
        yield* takeDown(proxy, client)
        expect((yield* Effect.flatten(Stream.runHead(events)))._tag).toBe("Disconnected")
        yield* close
        expect(Chunk.toArray(yield* Stream.runCollect(events))).toMatchObject([{ _tag: "Closed" }])
      })
    )
  )

  it.scopedLive("does not wait for a subscriber that is stuck, which keeps only the latest events", () =>
    Effect.gen(function* () {
      const proxy = yield* faultProxy()
      let isListed = true
      const url = Effect.suspend(() => (isListed ? Effect.succeed(proxy.url) : Effect.fail("gone")))
      yield* Effect.gen(function* () {
        const client = yield* watched
        const [stuck, freed] = yield* Effect.zip(Effect.makeLatch(), Effect.makeLatch())
        const slow = yield* client.connection.events.pipe(
          Stream.tap(() => Effect.zipRight(stuck.open, freed.await)),
          Stream.runCollect,
          Effect.fork
        )
        yield* stuck.await
        isListed = false
        proxy.cut()
        yield* client.seen("Reconnecting", 1100)
        yield* client.survive(() => (isListed = true))
        yield* client.connection.close
        yield* freed.open
        const tags = Chunk.toArray(yield* Fiber.join(slow)).map(({ _tag }) => _tag)
        expect(tags).toHaveLength(1 + 1024)
        expect(tags.slice(-2)).toEqual(["Recovered", "Closed"])
      }).pipe(connected({ url, recovery: { schedule: Schedule.forever } }))
    })
  )

  it.scopedLive("is logged for a loss and a recovery, and not for a close", () => {
    const lines: Array<string> = []
    return Effect.gen(function* () {
      const proxy = yield* faultProxy()
      yield* Effect.flatMap(watched, (client) => client.survive(() => proxy.cut())).pipe(
        Effect.provide(Connection.layer({ url: proxy.url, recovery: { schedule: eager } }))
      )
      expect(lines).toEqual([
        expect.stringMatching(/^WARN The connection was lost/),
        expect.stringMatching(/^INFO The connection has recovered/)
      ])
    }).pipe(recordLogs(lines))
  })
})
