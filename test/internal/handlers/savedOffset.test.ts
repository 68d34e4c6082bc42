import { KeyValueStore } from "@effect/platform"
import { SystemError } from "@effect/platform/Error"
import { describe, expect, it } from "@effect/vitest"
import { Effect, Option } from "effect"
import type { Progress } from "../../../src/internal/handlers/progress.js"
import { SavedOffset } from "../../../src/internal/handlers/savedOffset.js"
import { stored } from "../../support/stored.js"
import { logged, range } from "../../support/consuming.js"
import { quietly } from "../../support/live.js"

type Store = KeyValueStore.KeyValueStore

const KEY = "rabbitmq-offset:r:s"
const memoryStore = Effect.provide(KeyValueStore.KeyValueStore, KeyValueStore.layerMemory)
const diskFull = new SystemError({ reason: "Unknown", module: "KeyValueStore", method: "set" })

const at = (offset: number): Progress => ({ offset, landmark: { offset, digest: `d${offset}` }, passed: 3 })
const open = (store: Store, timeoutMillis = 10_000) => new SavedOffset(store, "r", "s", timeoutMillis)

/** One run of a program. */
const save = (store: Store, ...offsets: Array<number>) =>
  Effect.gen(function* () {
    const saved = open(store)
    yield* saved.load
    for (const offset of offsets) yield* saved.save(() => at(offset))
  })

/** After `good` writes, each fails, and leaves `kept` characters or else the old value. */
const failing = (store: Store, good: number, kept: number | undefined): Store => ({
  ...store,
  set: (key, value) => {
    if (good-- > 0) return store.set(key, value)
    return Effect.zipRight(kept === undefined ? Effect.void : store.set(key, value.slice(0, kept)), diskFull)
  }
})

describe("SavedOffset", () => {
  it.live("gives the old progress or the new one, whole, wherever saves are cut short in two runs on end", () =>
    Effect.gen(function* () {
      const faults = range(4).flatMap((good) => [undefined, 0, 1, 2, 30].map((kept) => [good, kept] as const))
      for (const [first, second] of faults.flatMap((one) => faults.map((other) => [one, other] as const))) {
        const store = yield* memoryStore
        yield* save(store, 950)
        yield* save(failing(store, ...first), 1234, 1235)
        yield* save(failing(store, ...second), 2345, 2346)
        const loaded = yield* open(store).load
        const latest = second[0] > 0 ? [2345, 2346] : first[0] > 0 ? [1234, 1235] : [950]
        expect(latest.map(at), JSON.stringify([first, second])).toContainEqual(loaded)
      }
    }).pipe(quietly)
  )

  it.live("keeps a value that has no copy yet when the disk is full", () =>
    Effect.gen(function* () {
      const store = yield* memoryStore
      yield* store.set(KEY, "950")
      yield* save(failing(store, 0, 0), 1234)
      expect(yield* open(store).load).toEqual({ offset: 950 })
    }).pipe(quietly)
  )

  it.live("takes the copy, says so and mends the value, if only the start of that has reached the disk", () =>
    Effect.gen(function* () {
      for (const torn of ["", "1", "123", "12\0\0"]) {
        const [store, logs] = [yield* memoryStore, Array<string>()]
        yield* save(store, 1234)
        yield* store.set(KEY, torn)
        expect(yield* logged(logs)(open(store).load)).toEqual(at(1234))
        expect(logs).toEqual([expect.stringMatching(/^WARN .*not saved in full/)])
        yield* save(store, 1234)
        expect(yield* stored(store, KEY)).toEqual(Option.some("1234"))
      }
    }).pipe(quietly)
  )

  it.live("lets a value that somebody else has set or removed win over the copies", () =>
    Effect.gen(function* () {
      const store = yield* memoryStore
      yield* save(store, 1234)
      for (const text of ["7", "2000", "012", "12\n"]) {
        yield* store.set(KEY, text)
        expect(yield* open(store).load).toEqual({ offset: Number(text) })
      }
      yield* store.remove(KEY)
      expect(yield* open(store).load).toBeUndefined()
    })
  )

  it.live("reads a copy in the stored format", () =>
    Effect.gen(function* () {
      const store = yield* memoryStore
      const copy = '{"serial":4,"complete":false,"offset":9,"landmark":{"offset":9,"digest":"d9"},"passed":3}'
      yield* store.set("rabbitmq-copy-0:r:s", copy)
      expect(yield* open(store).load).toEqual(at(9))
    }).pipe(quietly)
  )

  it.live("gives up on a write that hangs, even one that cannot be interrupted, and saves the next time", () =>
    Effect.gen(function* () {
      const [store, logs, stuck] = [yield* memoryStore, Array<string>(), yield* Effect.makeLatch()]
      let writes = 0
      const set: Store["set"] = (key, value) =>
        writes++ === 0 ? Effect.uninterruptible(stuck.await) : store.set(key, value)
      const saved = open({ ...store, set }, 3000)
      yield* logged(logs)(
        Effect.repeatN(
          saved.save(() => at(5)),
          1
        )
      )
      yield* stuck.open
      expect(logs).toEqual([expect.stringContaining("did not answer")])
      expect(yield* open(store).load).toEqual(at(5))
    }).pipe(quietly)
  )

  it.live("fails to load from a store that hangs", () =>
    Effect.gen(function* () {
      const store = { ...(yield* memoryStore), get: () => Effect.never }
      expect(yield* Effect.flip(open(store, 20).load)).toMatchObject({ _tag: "OffsetStoreFailed", key: KEY })
    })
  )
})
