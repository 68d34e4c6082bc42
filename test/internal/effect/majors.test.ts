/** What `v3/` and `v4/` must do alike. Each test fails if Effect changes something that one of them leans on. */
import { FileSystem } from "@effect/platform"
import { describe, expect, it } from "@effect/vitest"
import { Effect, Fiber, Option, Schedule, Schema, TestClock } from "effect"
import * as Deferred from "effect/Deferred"
import * as LibraryEffect from "effect/Effect"
import { FiberMarks, interruptLater, makeDeferred } from "#effect/fibers"
import { jsonDecoder, jsonEncoder } from "#effect/json"
import { findFileSystem } from "#effect/platform"
import { delaysOf } from "#effect/schedules"
import { holdTestClock } from "#effect/testClock"
import { nextTurn } from "../../../src/internal/effect/time.js"
import { Latch, type Resume } from "../../../src/internal/effect/waiting.js"
import { checkMillis } from "../../../src/internal/errors/validate.js"
import { EFFECT_VERSION } from "../../support/major.js"

describe("a fiber does not run within the call that", () => {
  type Waiting = readonly [wait: Effect.Effect<void>, wake: (fiber: Fiber.RuntimeFiber<void>) => void]
  const ways: Record<string, () => Waiting> = {
    "resumes it": () => {
      let wake: Resume<void>
      return [LibraryEffect.async<void>((resume) => void (wake = resume)), () => wake(Effect.void)]
    },
    "completes its Deferred": () => {
      const deferred = makeDeferred<void, never>()
      return [Deferred.await(deferred), () => Deferred.unsafeDone(deferred, Effect.void)]
    },
    "opens its latch": () => {
      const latch = new Latch()
      return [latch.await, () => latch.open()]
    },
    "interrupts it": () => [Effect.never, interruptLater]
  }

  it.live.each(Object.keys(ways))("%s", (way) =>
    Effect.gen(function* () {
      const [wait, wake] = ways[way]!()
      const order: Array<string> = []
      const fiber = yield* Effect.fork(
        Effect.ensuring(
          wait,
          Effect.sync(() => order.push("fiber"))
        )
      )
      yield* nextTurn
      wake(fiber)
      order.push("caller")
      yield* Fiber.await(fiber)
      expect(order).toEqual(["caller", "fiber"])
    })
  )
})

it.live("a child of an uninterruptible fiber runs to its end, although it is interrupted before it starts", () =>
  Effect.gen(function* () {
    let hasRun = false
    const child = yield* Effect.uninterruptible(LibraryEffect.forkDaemon(Effect.map(nextTurn, () => (hasRun = true))))
    yield* Fiber.interrupt(child)
    expect(hasRun).toBe(true)
  })
)

it.live("a fiber's marks outlast an inner scope, reach its children, and do not come back from them", () =>
  Effect.gen(function* () {
    const marks = new FiberMarks<string>()
    const inChild = <A>(effect: Effect.Effect<A>) => Effect.flatMap(Effect.fork(effect), Fiber.join)
    const scoped = Effect.zipRight(marks.addScoped("scoped"), inChild(marks.get))
    expect(yield* Effect.scoped(scoped)).toEqual(["scoped"])
    expect(yield* marks.during(inChild(marks.get), ["during"])).toEqual(["during"])
    yield* inChild(marks.add(["child"]))
    yield* Effect.scoped(marks.add(["lasting"]))
    expect(yield* marks.get).toEqual(["lasting"])
  })
)

it.effect("a held TestClock takes no step, neither its first nor one after a sleep has ended", () =>
  Effect.gen(function* () {
    const hold = yield* holdTestClock
    const work = Effect.zipRight(
      Effect.forEach(Array<void>(20).fill(), () => Effect.map(nextTurn, hold)),
      Effect.clock
    ).pipe(Effect.flatMap((clock) => clock.currentTimeMillis))
    const held = Effect.zipRight(Effect.sync(hold), work)
    const fiber = yield* Effect.fork(Effect.all([held, Effect.delay(held, 10)]))
    yield* TestClock.adjust(1000)
    expect(yield* Fiber.join(fiber)).toEqual([0, 10])
  })
)

it.effect("jitter has the first release's numbers", () =>
  Effect.gen(function* () {
    const schedule = Schedule.intersect(Schedule.jittered(Schedule.spaced("1 hour")), Schedule.recurs(64))
    const delays = (yield* delaysOf(schedule, 64))!.map(Math.round)
    expect([delays.length, delays[0], delays.reduce((sum, delay) => sum + delay)]).toEqual([64, 4234078, 229730419])
    expect(yield* delaysOf(schedule, 63)).toBeUndefined()
  })
)

it.effect("the FileSystem service is found by its key", () =>
  Effect.gen(function* () {
    expect(Option.isNone(yield* findFileSystem)).toBe(true)
    expect(Option.isSome(yield* Effect.provide(findFileSystem, FileSystem.layerNoop({})))).toBe(true)
  })
)

it.each([{}, { second: 5 }, { seconds: NaN }, { minutes: 1, seconds: -1 }, null, "-5 seconds", -1])(
  "%j is no duration",
  (input) => expect(() => checkMillis("timeout", input as never)).toThrow(/must be a duration/)
)

it.runIf(EFFECT_VERSION === 4)("Effect 4's durations by unit are taken", () => {
  expect(checkMillis("timeout", { minutes: 1, milliseconds: 5 } as never)).toBe(60_005)
})

describe("JSON", () => {
  interface Tree {
    readonly label: string | undefined
    readonly left?: Tree | undefined
  }
  const Tree: Schema.Schema<Tree> = Schema.Struct({
    label: Schema.UndefinedOr(Schema.String),
    left: Schema.optional(Schema.suspend(() => Tree))
  })

  it.effect("leaves out what is undefined at any depth, and reads it back", () =>
    Effect.gen(function* () {
      const text = JSON.stringify(yield* jsonEncoder(Tree)({ label: "a", left: { label: undefined, left: undefined } }))
      expect(text).toBe('{"label":"a","left":{}}')
      expect(yield* jsonDecoder(Tree)(JSON.parse(text))).toStrictEqual({ label: "a", left: { label: undefined } })
      for (const wrong of [{ label: 1 }, [], "a", { left: 1 }]) yield* Effect.flip(jsonDecoder(Tree)(wrong))
    })
  )

  const maybe = Schema.UndefinedOr(Schema.Number)
  const roundTrip = (schema: any, value: unknown) =>
    Effect.flatMap(jsonEncoder(schema)(value), (json) => jsonDecoder(schema)(JSON.parse(JSON.stringify(json))))

  it.effect.runIf(EFFECT_VERSION === 4)("picks the member of a union that has all its keys", () =>
    Effect.gen(function* () {
      const members = [Schema.Struct({ refund: maybe }), Schema.Struct({ charge: Schema.Number })]
      const Payment = Schema.Struct({ note: maybe, kind: Schema.optional(Schema.Union(members as never)) })
      for (const kind of [{ charge: 5 }, { refund: 1 }, { refund: undefined }]) {
        expect(yield* roundTrip(Payment, { note: undefined, kind })).toStrictEqual({ note: undefined, kind })
      }
      expect(yield* roundTrip(Payment, { note: 1 })).toStrictEqual({ note: 1 })
    })
  )

  it.effect.runIf(EFFECT_VERSION === 4)("reads an undefined element beside a missing key", () =>
    Effect.gen(function* () {
      const value = { list: [undefined], key: undefined }
      expect(yield* roundTrip(Schema.Struct({ list: Schema.Array(maybe), key: maybe }), value)).toStrictEqual(value)
    })
  )

  it.effect.runIf(EFFECT_VERSION === 4)("reads the null that Effect 4's own codec writes for undefined", () =>
    Effect.gen(function* () {
      expect(yield* jsonDecoder(Tree)({ label: null, left: null })).toEqual({})
    })
  )
})
