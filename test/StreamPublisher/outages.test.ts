import { describe, expect, it } from "@effect/vitest"
import { Effect, Fiber } from "effect"
import { StreamPublisher } from "effect-rabbitmq"
import { poll, range } from "../support/consuming.js"
import type { FaultProxy } from "../support/FaultProxy.js"
import { collect, contentOf, messagesOf, streaming, streamingVia, streamWith, textsOf } from "../support/streams.js"

/** Sends 100 messages, and cuts the connection once they are stored and before their confirms have come. */
const loseConfirms = (proxy: FaultProxy, options: StreamPublisher.Options) =>
  Effect.gen(function* () {
    const stream = yield* streamWith()
    const publisher = yield* StreamPublisher.make(stream, options)
    proxy.hold("toClient")
    const batch = yield* Effect.fork(publisher.publishBatch(messagesOf(range(100))))
    yield* streaming()(Effect.flatMap(collect(stream), (reader) => reader.got(100)))
    proxy.cut()
    return { stream, publisher, outcome: Fiber.join(batch) }
  })

describe.concurrent("a stream publisher that loses its confirms", () => {
  for (const compression of ["none", "gzip"] as const) {
    it.scopedLive(`stores each message once if it has a name, with compression ${compression}`, () =>
      streamingVia((proxy) =>
        Effect.gen(function* () {
          const { outcome, publisher, stream } = yield* loseConfirms(proxy, { name: "billing", compression })
          yield* Effect.zipRight(publisher.publishBatch(messagesOf(range(100, 100))), outcome)
          expect(yield* contentOf(stream)).toEqual(textsOf(range(200)))
        })
      )
    )
  }

  it.scopedLive("sends them again if it has none", () =>
    streamingVia((proxy) =>
      Effect.gen(function* () {
        const { outcome, stream } = yield* loseConfirms(proxy, {})
        yield* outcome
        expect(yield* contentOf(stream)).toEqual(textsOf([...range(100), ...range(100)]))
      })
    )
  )

  it.scopedLive("says that each may have arrived if it must not republish, and goes on", () =>
    streamingVia((proxy) =>
      Effect.gen(function* () {
        const { outcome, publisher, stream } = yield* loseConfirms(proxy, { republish: false })
        const failures = range(100).map((index) => ({ index, error: { outcome: "MayHaveArrived" } }))
        expect(yield* Effect.flip(outcome)).toMatchObject({ _tag: "BatchFailed", failures })
        yield* publisher.publish({ body: "100" })
        expect(yield* contentOf(stream)).toEqual(textsOf(range(101)))
      })
    )
  )
})

describe.concurrent("a stream publisher in an outage", () => {
  it.scopedLive("times out with the truth, and never sends what it called not sent", () =>
    streamingVia((proxy) =>
      Effect.gen(function* () {
        const stream = yield* streamWith()
        const publisher = yield* StreamPublisher.make(stream, { name: "billing", maxInFlight: 1 })
        proxy.hold("toBroker")
        const publish = (body: string, timeout: number) => Effect.flip(publisher.publish({ body }, { timeout }))
        const errors = yield* Effect.all([publish("sent", 600), publish("waiting", 300)], { concurrency: 2 })
        expect(errors).toMatchObject([
          { _tag: "PublishTimeout", outcome: "MayHaveArrived" },
          { _tag: "PublishTimeout", outcome: "NotSent" }
        ])
        proxy.cut()
        yield* publisher.publish({ body: "after" })
        expect(yield* contentOf(stream)).toEqual(["after"])
      })
    )
  )

  it.scopedLive("does not call a retry stored that a later id has overtaken", () =>
    streamingVia((proxy) =>
      Effect.gen(function* () {
        const stream = yield* streamWith()
        const publisher = yield* StreamPublisher.make(stream, { name: "outbox", compression: "gzip" })
        const row = (id: number) => ({ publishingId: id, body: `${id}` })
        proxy.hold("toBroker")
        yield* Effect.flip(publisher.publishBatch([row(1), row(2)], { timeout: 300 }))
        const [later, retry] = [yield* publisher.send(row(3)), yield* publisher.send(row(1))]
        // It times out as sent only once those before it are sent too.
        yield* poll(Effect.flip(publisher.publish(row(4), { timeout: 50 })), (error) => {
          return error._tag === "PublishTimeout" && error.outcome === "MayHaveArrived"
        })
        proxy.cut()
        yield* later
        const isStored = yield* Effect.match(retry, { onFailure: () => false, onSuccess: () => true })
        expect(yield* contentOf(stream)).toEqual(isStored ? ["1", "3"] : ["3"])
      })
    )
  )

  it.scopedLive("loses and repeats nothing across cuts under load", () =>
    streamingVia((proxy) =>
      Effect.gen(function* () {
        const stream = yield* streamWith()
        const publisher = yield* StreamPublisher.make(stream, { name: "billing" })
        const reader = yield* collect(stream)
        for (const round of range(4)) {
          const batch = yield* Effect.fork(publisher.publishBatch(messagesOf(range(15_000, round * 15_000))))
          yield* reader.got(round * 15_000 + 1)
          proxy.cut()
          yield* Fiber.join(batch)
        }
        expect(yield* reader.sawLast("59999")).toEqual(textsOf(range(60_000)))
      })
    )
  )
})
