import { KeyValueStore } from "@effect/platform"
import { SystemError } from "@effect/platform/Error"
import { describe, expect, it } from "@effect/vitest"
import { Effect, Option } from "effect"
import { Connection, Streams, Topology } from "effect-rabbitmq"
import { stored } from "../support/stored.js"
import { fill, logged, poll, queueWith, range } from "../support/consuming.js"
import { connected, uniqueName } from "../support/live.js"
import { eventually } from "../support/loopback.js"

const memoryStore = Effect.provide(KeyValueStore.KeyValueStore, KeyValueStore.layerMemory)
const diskFull = new SystemError({
  reason: "Unknown",
  module: "KeyValueStore",
  method: "set",
  description: "disk full"
})
const keyOf = (stream: Topology.Queue) => `rabbitmq-offset:reader:${stream.name}`

const setUp = Effect.gen(function* () {
  const stream = yield* queueWith(range(10), { type: "stream" })
  const store = yield* memoryStore
  const options = { offset: "first", offsetStore: { store, name: "reader", saveEvery: "1 hour" } } as const
  /** Runs a consumer until it has handled `last`, and gives the offsets that it saw. */
  const readUpTo = (last: number) =>
    Effect.suspend(() => {
      const seen: Array<number> = []
      const consumer = Streams.consume(stream, ({ offset }) => Effect.sync(() => seen.push(offset)), options)
      return Effect.as(
        Effect.raceFirst(
          consumer,
          eventually(() => seen.includes(last))
        ),
        seen
      )
    })
  return { stream, store, options, readUpTo, saved: Effect.map(stored(store, keyOf(stream)), Option.getOrUndefined) }
})

describe.concurrent("a saved offset", () => {
  it.scopedLive("is stored under this key, as the decimal offset of the last handled message", () =>
    Effect.gen(function* () {
      const id = uniqueName()
      const stream = yield* Topology.queue(`${id}/é:1`, { type: "stream" })
      yield* fill(stream, range(12))
      const store = yield* memoryStore
      yield* Streams.start(stream, () => Effect.void, {
        offset: 0,
        offsetStore: { store, name: "a b:c", saveEvery: 5 }
      })
      yield* poll(stored(store, `rabbitmq-offset:a%20b%3Ac:${id}%2F%C3%A9%3A1`), Option.contains("11"))
      const copies = [0, 1].map((n) => stored(store, `rabbitmq-copy-${n}:a%20b%3Ac:${id}%2F%C3%A9%3A1`))
      const [, complete] = yield* poll(Effect.all(copies), ([, text]) =>
        Option.exists(text!, (copy) => copy.includes('"offset":11,"landmark"'))
      )
      expect(JSON.parse(Option.getOrThrow(complete!))).toMatchObject({
        complete: true,
        landmark: { offset: 11, digest: "2-1315954211-1325158985" }
      })
      expect(yield* store.size).toBe(3)
    }).pipe(connected())
  )

  it.scopedLive("is written when the consumer stops, and wins over the option at the next start", () =>
    Effect.gen(function* () {
      const { readUpTo, stream } = yield* setUp
      expect(yield* readUpTo(9)).toEqual(range(10))
      yield* fill(stream, range(2))
      expect(yield* readUpTo(11)).toEqual([10, 11])
    }).pipe(connected())
  )

  it.scopedLive("is the offset before the start until something has come, so that a restart skips nothing", () =>
    Effect.gen(function* () {
      const [stream, store] = [yield* queueWith([], { type: "stream" }), yield* memoryStore]
      const seen: Array<string> = []
      const start = Streams.start(stream, ({ text }) => Effect.sync(() => seen.push(text)), {
        offsetStore: { store, name: "reader", saveEvery: "1 hour" }
      })
      const saved = yield* Effect.scoped(Effect.zipRight(start, Effect.flatten(stored(store, keyOf(stream)))))
      expect(saved).toBe("-1")
      yield* fill(stream, ["in between"])
      yield* Effect.zipRight(start, fill(stream, ["after"]))
      yield* eventually(() => seen.includes("after"))
      expect(seen).toEqual(["in between", "after"])
    }).pipe(connected())
  )

  it.scopedLive("is written when the connection closes", () =>
    Effect.gen(function* () {
      const { options, saved, stream } = yield* setUp
      const { offsets } = yield* Streams.start(stream, () => Effect.void, options)
      yield* poll(offsets, (all) => all[stream.name] === 9)
      yield* (yield* Connection.Connection).close
      expect(yield* saved).toBe("9")
    }).pipe(connected())
  )

  it.scopedLive("stays before a message that failed, even the very first", () =>
    Effect.gen(function* () {
      const { options, readUpTo, saved, stream } = yield* setUp
      for (const failing of [0, 4]) {
        const handler = ({ offset }: Streams.StreamDelivery) => (offset === failing ? Effect.fail("no") : Effect.void)
        yield* Effect.flip(Streams.consume(stream, handler, { ...options, concurrency: 3 }))
        expect(yield* saved).toBe(String(failing - 1))
      }
      expect(yield* readUpTo(9)).toEqual(range(6, 4))
    }).pipe(connected())
  )

  it.scopedLive("is read as an editor may have saved it", () =>
    Effect.gen(function* () {
      const { readUpTo, store, stream } = yield* setUp
      for (const value of ["7\n", "\ufeff7\r\n", " 007 "]) {
        yield* store.set(keyOf(stream), value)
        expect(yield* readUpTo(9)).toEqual([8, 9])
      }
    }).pipe(connected())
  )

  it.scopedLive("fails the start if it is no offset, shows the value, and is left as it is", () =>
    Effect.gen(function* () {
      const { readUpTo, saved, store, stream } = yield* setUp
      for (const value of ["", "1,234", "1.5", "1e3", "-2", "NaN", "9".repeat(20)]) {
        yield* store.set(keyOf(stream), value)
        const error = yield* Effect.flip(readUpTo(9))
        expect(error).toMatchObject({ _tag: "OffsetStoreFailed", key: keyOf(stream) })
        expect(error.message).toContain(`"${value}"`)
        expect(yield* saved).toBe(value)
      }
    }).pipe(connected())
  )

  it.scopedLive("fails the start if the store cannot be read", () =>
    Effect.gen(function* () {
      const { store, stream } = yield* setUp
      const offsetStore = { store: { ...store, get: () => Effect.fail(diskFull) }, name: "reader" }
      const error = yield* Effect.flip(Streams.consume(stream, () => Effect.void, { offsetStore }))
      expect(error).toMatchObject({ _tag: "OffsetStoreFailed", cause: diskFull })
    }).pipe(connected())
  )

  it.scopedLive("is written again after a failure, which is logged", () => {
    const logs: Array<string> = []
    return Effect.gen(function* () {
      const { saved, store, stream } = yield* setUp
      let writes = 0
      const set: typeof store.set = (key, value) => (writes++ === 0 ? Effect.fail(diskFull) : store.set(key, value))
      const offsetStore = { store: { ...store, set }, name: "reader", saveEvery: 5 }
      yield* Streams.start(stream, () => Effect.void, { offset: 0, offsetStore })
      yield* poll(saved, (value) => value === "9")
      expect(logs.join()).toContain("disk full")
    }).pipe(connected(), logged(logs))
  })

  it.scopedLive("survives a disk that fills up, so that the next start goes on from the last good offset", () =>
    Effect.gen(function* () {
      const { options, readUpTo, store, stream } = yield* setUp
      yield* readUpTo(9)
      yield* fill(stream, range(2))
      const set: typeof store.set = (key) => Effect.zipRight(store.set(key, ""), Effect.fail(diskFull))
      const offsetStore = { ...options.offsetStore, store: { ...store, set } }
      const consumer = Streams.start(stream, () => Effect.void, { offsetStore })
      yield* Effect.scoped(Effect.flatMap(consumer, ({ offsets }) => poll(offsets, (all) => all[stream.name] === 11)))
      expect(yield* readUpTo(11)).toEqual([10, 11])
    }).pipe(connected())
  )

  it.scopedLive("is written at the end although an earlier save still hangs", () =>
    Effect.gen(function* () {
      const { saved, store, stream } = yield* setUp
      let writes = 0
      const set: typeof store.set = (key, value) => (writes++ === 0 ? Effect.never : store.set(key, value))
      const offsetStore = { store: { ...store, set }, name: "reader", saveEvery: 5 }
      yield* Effect.scoped(
        Effect.flatMap(
          Streams.start(stream, () => Effect.void, { offset: 0, offsetStore }),
          ({ offsets }) => poll(offsets, (all) => all[stream.name] === 9 && writes > 0)
        )
      )
      expect(yield* saved).toBe("9")
    }).pipe(connected({ closeTimeout: "4 seconds" }))
  )

  it.scopedLive("does not hold up the start when the store hangs", () =>
    Effect.gen(function* () {
      const { store, stream } = yield* setUp
      const offsetStore = { store: { ...store, set: () => Effect.never }, name: "reader" }
      const start = Streams.start(stream, () => Effect.void, { offsetStore })
      expect(Option.isSome(yield* Effect.timeoutOption(start, "10 seconds"))).toBe(true)
    }).pipe(connected({ closeTimeout: "200 millis" }))
  )

  it.scopedLive("does not hold up a shutdown for ever when the store hangs", () =>
    Effect.gen(function* () {
      const { store, stream } = yield* setUp
      let [writes, ended] = [0, 0]
      const hang = Effect.ensuring(
        Effect.suspend(() => (writes++, Effect.never)),
        Effect.sync(() => ended++)
      )
      const offsetStore = { store: { ...store, set: () => hang }, name: "reader", saveEvery: 5 }
      yield* Effect.raceFirst(
        Streams.consume(stream, () => Effect.void, { offset: 0, offsetStore }),
        eventually(() => writes > 0)
      )
      yield* eventually(() => ended === writes)
    }).pipe(connected({ closeTimeout: "200 millis" }))
  )
})
