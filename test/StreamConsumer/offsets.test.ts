import { KeyValueStore } from "@effect/platform"
import { describe, expect, it } from "@effect/vitest"
import { Effect } from "effect"
import { StreamConsumer, Streams, StreamTopology } from "effect-rabbitmq"
import { Gates, logged, poll, range } from "../support/consuming.js"
import { connected } from "../support/live.js"
import { eventually } from "../support/loopback.js"
import { atLeast } from "../support/sharedBroker.js"
import { append, collect, streaming, streamingVia, streamWith, streamWitness, textsOf } from "../support/streams.js"

const memoryStore = Effect.provide(KeyValueStore.KeyValueStore, KeyValueStore.layerMemory)

/** Runs a consumer until it has handled `last`, and gives what it saw. */
const readUpTo = (stream: { name: string }, last: string, options: StreamConsumer.Options) =>
  Effect.scoped(Effect.flatMap(collect(stream, options), (reader) => reader.sawLast(last)))

describe.concurrent("an offset on the broker", () => {
  it.scopedLive.runIf(atLeast("3.13"))(
    "is the last that was handled, as other clients read it, and wins over `offset`",
    () =>
      Effect.gen(function* () {
        const stream = yield* streamWith(range(5))
        yield* readUpTo(stream, "4", { name: "reader" })
        const other = yield* streamWitness
        expect(yield* Effect.promise(() => other.queryOffset({ reference: "reader", stream: stream.name }))).toBe(4n)
        yield* append(stream, range(2, 5))
        expect(yield* readUpTo(stream, "6", { name: "reader" })).toEqual(["5", "6"])
      }).pipe(streaming())
  )

  it.scopedLive("is saved while the consumer runs, but never for a message whose handler has not ended", () =>
    Effect.gen(function* () {
      const stream = yield* streamWith(range(4))
      const gates = new Gates<number>()
      const options = { name: "reader", offset: new Date(0), concurrency: 4 }
      yield* StreamConsumer.start(stream, ({ offset }) => gates.pass(offset), options)
      yield* gates.open(0, 1, 3)
      const stored = StreamConsumer.storedOffset(stream, "reader")
      expect(yield* poll(stored, (offset) => offset !== undefined && offset > 0)).toBe(1)
      yield* gates.open(2)
      yield* poll(stored, (offset) => offset === 3)
    }).pipe(streaming())
  )

  it.scopedLive("stays before a message whose handler fails", () =>
    Effect.gen(function* () {
      const stream = yield* streamWith(range(4))
      const options = { name: "reader", offset: "first" } as const
      const run = StreamConsumer.run(
        stream,
        ({ offset }) => (offset === 2 ? Effect.fail("down") : Effect.void),
        options
      )
      expect(yield* Effect.flip(run)).toBe("down")
      expect(yield* readUpTo(stream, "3", options)).toEqual(["2", "3"])
    }).pipe(streaming())
  )

  for (const earlier of [[], ["earlier"]]) {
    it.scopedLive(`keeps a start at "next" where nothing has come yet, after ${earlier.length} messages`, () =>
      Effect.gen(function* () {
        const stream = yield* streamWith(earlier)
        const options = { name: "reader", offset: "next" } as const
        yield* Effect.scoped(collect(stream, options))
        yield* append(stream, ["meanwhile"])
        expect(yield* readUpTo(stream, "meanwhile", options)).toEqual(["meanwhile"])
      }).pipe(streaming())
    )
  }

  it.scopedLive("is not saved before a start in the future, which a restart would then ignore", () =>
    Effect.gen(function* () {
      const stream = yield* streamWith(["earlier"])
      yield* Effect.scoped(collect(stream, { name: "reader", offset: new Date(Date.now() + 3_600_000) }))
      expect(yield* StreamConsumer.storedOffset(stream, "reader")).toBeUndefined()
    }).pipe(streaming())
  )

  it.scopedLive("can be kept by hand, and set back", () =>
    Effect.gen(function* () {
      const stream = yield* streamWith(range(5))
      for (const offset of [3, 1]) yield* StreamConsumer.storeOffset(stream, "reader", offset)
      expect(yield* readUpTo(stream, "4", { name: "reader", saveEvery: "never" })).toEqual(["2", "3", "4"])
      expect(yield* StreamConsumer.storedOffset(stream, "reader")).toBe(1)
    }).pipe(streaming())
  )
})

describe.concurrent("an offset in a store", () => {
  it.scopedLive("passes from a consumer over AMQP 0-9-1 to one over the stream protocol, and back", () =>
    Effect.gen(function* () {
      const stream = yield* streamWith(range(3))
      const options = { offset: "first", offsetStore: { store: yield* memoryStore, name: "reader" } } as const
      const overAmqp = (last: string) =>
        Effect.gen(function* () {
          const seen: Array<string> = []
          yield* Streams.start(stream.name, ({ text }) => Effect.sync(() => seen.push(text)), options)
          return yield* Effect.as(
            eventually(() => seen.includes(last)),
            seen
          )
        }).pipe(connected())
      yield* overAmqp("2")
      yield* append(stream, [3, 4])
      expect(yield* readUpTo(stream, "4", options)).toEqual(["3", "4"])
      yield* append(stream, [5])
      expect(yield* overAmqp("5")).toEqual(["5"])
    }).pipe(streaming())
  )

  for (const count of [2, 20]) {
    it.scopedLive(`does not hide the ${count} messages of a stream that was made anew`, () =>
      Effect.gen(function* () {
        const lines: Array<string> = []
        const stream = yield* streamWith(range(10))
        const options = { offsetStore: { store: yield* memoryStore, name: "reader" } }
        yield* readUpTo(stream, "9", options)
        yield* stream.delete()
        yield* append(yield* StreamTopology.stream(stream.name), range(count))
        const texts = yield* readUpTo(stream, `${count - 1}`, options).pipe(streaming(), logged(lines))
        expect(texts).toEqual(textsOf(range(count)))
        expect(lines.join()).toContain("made anew")
      }).pipe(streaming())
    )
  }
})

describe.concurrent("a stream consumer in an outage", () => {
  it.scopedLive('that began at "next" gets what came meanwhile, though it had seen nothing', () =>
    streamingVia((proxy) =>
      Effect.gen(function* () {
        const stream = yield* streamWith(["earlier"])
        const reader = yield* collect(stream, { offset: "next" })
        proxy.blackHole()
        yield* streaming()(append(stream, ["meanwhile"]))
        proxy.cut()
        expect(yield* reader.got(1)).toEqual(["meanwhile"])
      })
    )
  )

  it.scopedLive("lets a running handler finish, and does not repeat its message", () =>
    streamingVia((proxy) =>
      Effect.gen(function* () {
        const stream = yield* streamWith(range(3))
        const gates = new Gates<number>()
        yield* StreamConsumer.start(stream, ({ offset }) => gates.pass(offset), { offset: "first" })
        yield* eventually(() => gates.entered.length === 1)
        proxy.cut()
        yield* append(stream, [3])
        yield* gates.open(...range(4))
        yield* eventually(() => gates.left.includes(3))
        expect(gates.entered).toEqual(range(4))
      })
    )
  )

  it.scopedLive("fails when its stream is deleted, while one of another stream goes on", () =>
    Effect.gen(function* () {
      const [doomed, other] = [yield* streamWith(), yield* streamWith()]
      const [first, second] = [yield* collect(doomed), yield* collect(other)]
      yield* doomed.delete()
      expect(yield* Effect.flip(first.join)).toMatchObject({ _tag: "StreamFailed", reason: "NotFound" })
      yield* append(other, ["fine"])
      expect(yield* second.got(1)).toEqual(["fine"])
    }).pipe(streaming())
  )
})
