import { describe, expect, it } from "@effect/vitest"
import { Effect, Schema, Stream } from "effect"
import { Consumer, StreamConnection, StreamConsumer } from "effect-rabbitmq"
import { ascending, Gates, poll, range } from "../support/consuming.js"
import { eventually } from "../support/loopback.js"
import { atLeast } from "../support/sharedBroker.js"
import { append, collect, IN_ONE_CHUNK, streaming, streamWith, textsOf } from "../support/streams.js"

describe.concurrent("where a stream consumer starts", () => {
  const starts: ReadonlyArray<readonly [string, StreamConsumer.Offset | undefined, number]> = [
    ["first", "first", 0],
    ["last, which is a chunk", "last", 50],
    ["next, by default", undefined, 100],
    ["an offset within a chunk", 45, 45],
    ["an offset that is yet to come", 105, 105],
    ["a time before all", new Date(0), 0],
    ["an age", { age: "1 hour" }, 0]
  ]
  for (const [title, offset, first] of starts) {
    it.scopedLive(title, () =>
      Effect.gen(function* () {
        const stream = yield* streamWith()
        for (const from of [0, 50]) yield* append(stream, range(50, from), IN_ONE_CHUNK)
        const reader = yield* collect(stream, { offset })
        yield* append(stream, range(10, 100))
        expect(yield* reader.sawLast("109")).toEqual(textsOf(range(110 - first, first)))
      }).pipe(streaming())
    )
  }

  it.scopedLive("a time between two chunks", () =>
    Effect.gen(function* () {
      const stream = yield* streamWith(["old"])
      const probe = yield* collect(stream)
      yield* probe.got(1)
      const offset = new Date(probe.deliveries[0]!.storedAt.getTime() + 1)
      yield* eventually(() => Date.now() > offset.getTime())
      yield* append(stream, ["new"])
      expect(yield* (yield* collect(stream, { offset })).sawLast("new")).toEqual(["new"])
    }).pipe(streaming())
  )
})

describe.concurrent("a stream consumer's handlers", () => {
  it.scopedLive("run one at a time and in order across chunks", () =>
    Effect.gen(function* () {
      const stream = yield* streamWith(range(300), range(300, 300))
      const steps: Array<number> = []
      const note = (offset: number) => Effect.sync(() => steps.push(offset))
      const handler = ({ offset }: StreamConsumer.Delivery) =>
        Effect.all([note(offset), Effect.yieldNow(), note(offset)])
      yield* StreamConsumer.start(stream, handler, { offset: "first" })
      yield* eventually(() => steps.length === 1200)
      expect(steps).toEqual(range(600).flatMap((offset) => [offset, offset]))
    }).pipe(streaming())
  )

  it.scopedLive("run side by side but for those with one key, and the offset waits for the slowest", () =>
    Effect.gen(function* () {
      const stream = yield* streamWith(["a", "b", "a", "c"])
      const gates = new Gates<number>()
      const consumer = yield* StreamConsumer.start(stream, ({ offset }) => gates.pass(offset), {
        offset: "first",
        concurrency: 4,
        key: ({ text }) => text
      })
      yield* gates.open(1, 2, 3)
      yield* eventually(() => gates.left.length === 2)
      expect([ascending(gates.entered), yield* consumer.offsets]).toEqual([[0, 1, 3], {}])
      yield* gates.open(0)
      yield* poll(consumer.offsets, (offsets) => offsets[stream.name] === 3)
    }).pipe(streaming())
  )

  it.scopedLive("take batches, from which a body that does not decode can be skipped", () =>
    Effect.gen(function* () {
      const stream = yield* streamWith()
      yield* append(stream, [1, 2, "no JSON", 4, 5], IN_ONE_CHUNK)
      const batches: Array<ReadonlyArray<number>> = []
      const handler = Consumer.batchedAs(Schema.Number, { size: 3 }, (values) =>
        Effect.sync(() => batches.push(values))
      )
      yield* StreamConsumer.start(stream, handler, { offset: "first", onUndecodable: "skip" })
      yield* eventually(() => batches.length === 2)
      expect(batches).toEqual([
        [1, 2],
        [4, 5]
      ])
    }).pipe(streaming())
  )

  it.scopedLive("get none of a batch from a body on that stops the consumer", () =>
    Effect.gen(function* () {
      const stream = yield* streamWith([1, 2, "no JSON", 4, 5])
      const handled: Array<number> = []
      const handler = Consumer.batchedAs(Schema.Number, { size: 5, within: "1 minute" }, (values) =>
        Effect.sync(() => handled.push(...values))
      )
      const error = yield* Effect.flip(StreamConsumer.run(stream, handler, { offset: "first", name: "reader" }))
      expect(error).toMatchObject({ _tag: "DecodeFailed", offset: 2 })
      expect([handled, yield* StreamConsumer.storedOffset(stream, "reader")]).toEqual([[1, 2], 1])
    }).pipe(streaming())
  )

  it.scopedLive("stop at a body that does not decode, with its offset", () =>
    Effect.gen(function* () {
      const stream = yield* streamWith([1, "no JSON", 3])
      const handler = Consumer.decoded(Schema.Number, () => Effect.void)
      const error = yield* Effect.flip(StreamConsumer.run(stream, handler, { offset: "first", name: "reader" }))
      expect(error).toMatchObject({ _tag: "DecodeFailed", stream: stream.name, offset: 1 })
      expect(yield* StreamConsumer.storedOffset(stream, "reader")).toBe(0)
    }).pipe(streaming())
  )

  it.scopedLive("get a failed message again in a layer, and none that was handled", () =>
    Effect.gen(function* () {
      const stream = yield* streamWith(range(4))
      const calls: Array<number> = []
      const handler = ({ offset }: StreamConsumer.Delivery) =>
        Effect.suspend(() => ([3, 4].includes(calls.push(offset)) ? Effect.fail("down") : Effect.void))
      yield* Effect.provide(
        eventually(() => calls.includes(3)),
        StreamConsumer.layer(stream, handler, { offset: "first" })
      )
      expect(calls).toEqual([0, 1, 2, 2, 2, 3])
    }).pipe(streaming())
  )

  it.scopedLive("do not get again in a layer what they had handled beyond a failed message", () =>
    Effect.gen(function* () {
      const stream = yield* streamWith(range(3))
      const calls: Array<number> = []
      const handler = ({ offset }: StreamConsumer.Delivery) =>
        calls.push(offset) === 1
          ? Effect.zipRight(
              eventually(() => calls.length === 3),
              Effect.fail("down")
            )
          : Effect.void
      const isRetried = eventually(() => calls.length > 3)
      yield* Effect.provide(
        Effect.all([isRetried, append(stream, [3]), eventually(() => calls.includes(3))]),
        StreamConsumer.layer(stream, handler, { offset: "first", concurrency: 2 })
      )
      expect(calls).toEqual([0, 1, 2, 0, 3])
    }).pipe(streaming())
  )

  it.scopedLive("get nothing while the consumer is paused, and miss nothing", () =>
    Effect.gen(function* () {
      const stream = yield* streamWith(["before"])
      const reader = yield* collect(stream, { offset: "next" })
      yield* reader.pause
      yield* append(stream, range(3))
      yield* Effect.scoped(Effect.flatMap(collect(stream), (other) => other.got(4)))
      const { consumers } = yield* StreamConnection.health
      expect([reader.texts(), consumers]).toMatchObject([[], [{ queue: stream.name, status: "Paused" }]])
      yield* reader.resume
      expect(yield* reader.got(3)).toEqual(["0", "1", "2"])
    }).pipe(streaming())
  )
})

describe.concurrent("StreamConsumer.stream", () => {
  const read = (stream: string, count: number, options: StreamConsumer.StreamOptions) =>
    StreamConsumer.stream(stream, { offset: "first", ...options }).pipe(
      Stream.take(count),
      Stream.runCollect,
      Effect.map((deliveries) => [...deliveries].map(({ text }) => text))
    )

  it.scopedLive("gives every message in order", () =>
    Effect.gen(function* () {
      const { name } = yield* streamWith(range(3000))
      expect(yield* read(name, 3000, {})).toEqual(textsOf(range(3000)))
    }).pipe(streaming())
  )

  it.scopedLive("saves no offset beyond what its reader has come back from", () =>
    Effect.gen(function* () {
      const { name } = yield* streamWith(range(10))
      expect(yield* read(name, 3, { name: "reader" })).toEqual(["0", "1", "2"])
      expect(yield* read(name, 3, { name: "reader" })).toEqual(["2", "3", "4"])
    }).pipe(streaming())
  )
})

describe.runIf(atLeast("3.13"))("a filter", () => {
  it.scopedLive("is exact, also within a chunk", () =>
    Effect.gen(function* () {
      const tagged = (...values: Array<string | undefined>) => values.map((v) => ({ body: `${v}`, filterValue: v }))
      const stream = yield* streamWith(tagged("eu", "us", undefined), tagged("us"), tagged("asia", "us"))
      const reader = yield* collect(stream, { filter: ["eu", "asia"] })
      expect(yield* reader.sawLast("asia")).toEqual(["eu", "asia"])
      const lenient = yield* collect(stream, { filter: "asia", matchUnfiltered: true })
      expect(yield* lenient.sawLast("asia")).toEqual(["undefined", "asia"])
    }).pipe(streaming())
  )
})
