import { describe, expect, it } from "@effect/vitest"
import { Effect } from "effect"
import { Streams, Topology } from "effect-rabbitmq"
import { fill, Gates, poll, proxied, queueWith } from "../support/consuming.js"
import { connected, uniqueName } from "../support/live.js"
import { eventually } from "../support/loopback.js"
import { duringOutage, named, newOffsetStore, reading, readOnce, withWarnings } from "./support.js"

const old = named("old", 20)

const makeAnew = (name: string, texts: ReadonlyArray<string>) =>
  Effect.gen(function* () {
    yield* (yield* Topology.checkQueue(name)).delete()
    yield* fill(yield* Topology.queue(name, { type: "stream" }), texts)
  })

describe.concurrent("a stream that is made anew", () => {
  for (const count of [0, 5, 20, 50]) {
    const fresh = named("new", count)

    it.scopedLive(`during an outage, with ${count} messages for 20, is read from its start`, () =>
      withWarnings((warnings) =>
        proxied((proxy) =>
          Effect.gen(function* () {
            const stream = yield* queueWith(old, { type: "stream" })
            const { until } = yield* reading(stream, { offset: "first" })
            yield* until("old19")
            yield* duringOutage(proxy, makeAnew(stream.name, fresh))
            yield* fill(stream, ["end"])
            expect(yield* until("end")).toEqual([...old, ...fresh, "end"])
            expect(warnings).toEqual([expect.stringContaining(`"${stream.name}" was deleted and made anew`)])
          })
        )
      )
    )

    it.scopedLive(`between two runs, with ${count} messages for 20, is read from its start, and only once`, () =>
      Effect.gen(function* () {
        const stream = yield* queueWith(old, { type: "stream" })
        const options = { offset: "first", offsetStore: yield* newOffsetStore } as const
        yield* readOnce(stream, options, "old19")
        yield* makeAnew(stream.name, fresh)
        const second = Effect.tap(reading(stream, options), () => fill(stream, ["end"]))
        expect(yield* Effect.scoped(Effect.flatMap(second, ({ until }) => until("end")))).toEqual([...fresh, "end"])
        yield* fill(stream, ["more"])
        expect(yield* readOnce(stream, options, "more")).toEqual(["more"])
      }).pipe(connected())
    )
  }

  it.scopedLive('is read from its start by a consumer that began at "next" and has received nothing', () =>
    proxied((proxy) =>
      Effect.gen(function* () {
        const stream = yield* queueWith(old, { type: "stream" })
        const { until } = yield* reading(stream)
        yield* duringOutage(proxy, makeAnew(stream.name, named("new", 30)))
        expect(yield* until("new29")).toEqual(named("new", 30))
      })
    )
  )

  it.scopedLive("is noticed by its length if only the plain offset was saved", () =>
    Effect.gen(function* () {
      const stream = yield* queueWith(named("new", 5), { type: "stream" })
      const offsetStore = yield* newOffsetStore
      yield* offsetStore.store.set(`rabbitmq-offset:reader:${stream.name}`, "19")
      expect(yield* readOnce(stream, { offsetStore }, "new4")).toEqual(named("new", 5))
    }).pipe(connected())
  )

  it.scopedLive("does not count a message as handled when a handler of the old stream ends", () =>
    proxied((proxy) =>
      Effect.gen(function* () {
        const stream = yield* queueWith(["old"], { type: "stream" })
        const gates = new Gates<string>()
        const { offsets } = yield* Streams.start(stream, ({ text }) => gates.pass(text), { offset: 0, concurrency: 2 })
        yield* eventually(() => gates.entered.includes("old"))
        yield* duringOutage(proxy, makeAnew(stream.name, ["new0", "new1"]))
        yield* eventually(() => gates.entered.includes("new0"))
        yield* gates.open("old", "new1")
        yield* eventually(() => gates.left.includes("new1"))
        expect(yield* offsets).toEqual({ [stream.name]: -1 })
        yield* gates.open("new0")
        yield* poll(offsets, (all) => all[stream.name] === 1)
      })
    )
  )

  it.scopedLive("leaves the other partitions of a super stream where they are", () =>
    Effect.gen(function* () {
      const stream = yield* Streams.declareSuperStream(uniqueName(), { partitions: 2 })
      const [kept, replaced] = stream.partitions as [string, string]
      const options = { offset: "first", offsetStore: yield* newOffsetStore } as const
      yield* Effect.all([fill({ name: kept }, ["a"]), fill({ name: replaced }, ["b"])])
      yield* Effect.scoped(Effect.flatMap(reading(stream, options), ({ until }) => until("a", "b")))
      yield* Effect.all([fill({ name: kept }, ["c"]), makeAnew(replaced, ["d", "e"])])
      const { until } = yield* reading(stream, options)
      expect([...(yield* until("c", "e"))].sort()).toEqual(["c", "d", "e"])
    }).pipe(connected())
  )

  it.scopedLive("is not suspected because a handler has changed a body", () =>
    Effect.gen(function* () {
      const stream = yield* queueWith(["a"], { type: "stream" })
      const options = { offset: "first", offsetStore: yield* newOffsetStore } as const
      const consumer = Streams.start(stream, ({ body }) => Effect.sync(() => body.fill(0)), options)
      yield* Effect.scoped(Effect.flatMap(consumer, ({ offsets }) => poll(offsets, (all) => all[stream.name] === 0)))
      yield* fill(stream, ["b"])
      expect(yield* readOnce(stream, options, "b")).toEqual(["b"])
    }).pipe(connected())
  )
})
