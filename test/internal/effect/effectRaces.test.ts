/**
 * The behaviour of Effect 3 that `src/internal/effect/` and its users work around. Each test shows it in Effect itself,
 * and then that the replacement is free of it. If the first half fails on a later Effect, the workaround can go.
 */
import { describe, expect, it } from "@effect/vitest"
import { Effect, Exit, Fiber, FiberRef, FiberRefs, Option, Scheduler, Scope } from "effect"
import { interruptLater, refsRestorer } from "#effect/fibers"
import { awaitOperation } from "#effect/steps"
import { Lock } from "../../../src/internal/effect/lock.js"
import { nextTurn, withTimeout } from "../../../src/internal/effect/time.js"
import { awaitCallback } from "../../../src/internal/effect/waiting.js"
import { EFFECT_VERSION } from "../../support/major.js"

/** Effect 4 is free of these faults, and only the replacements are tested on it. */
const isEffect3 = EFFECT_VERSION === 3

/** More steps than any effect below takes. */
const STEPS = Array.from({ length: 60 }, (_, index) => index + 1)

/**
 * Runs `effect` to its end or its interruption. Its fiber yields before the given step of the runtime, and is
 * interrupted there. That can happen at any step in production, where a fiber yields after every 2,048 of them.
 */
const interruptAt = (step: number, effect: Effect.Effect<unknown>) =>
  Effect.gen(function* () {
    let count = 0
    const scheduler = Scheduler.make(
      (task, priority) => Scheduler.defaultScheduler.scheduleTask(task, priority),
      (fiber) => {
        if (++count !== step) return false
        interruptLater(fiber)
        return 0
      }
    )
    const fiber = Effect.runFork(effect, { scheduler })
    yield* nextTurn
    yield* Fiber.interrupt(fiber)
  })

const endsAtOnce = (effect: Effect.Effect<unknown>) =>
  Effect.gen(function* () {
    const fiber = yield* Effect.fork(effect)
    yield* nextTurn
    return Exit.isSuccess(yield* Fiber.interrupt(fiber))
  })

describe("an interruption at any step", () => {
  const stepsThatJam = (make: () => (effect: Effect.Effect<void>) => Effect.Effect<void>) =>
    Effect.filter(STEPS, (step) => {
      const around = make()
      return Effect.zipRight(
        interruptAt(step, around(Effect.void)),
        Effect.map(endsAtOnce(around(Effect.void)), (isFree) => !isFree)
      )
    })

  it.live("can lose the permit of Effect's semaphore, but never jams a Lock", () =>
    Effect.gen(function* () {
      if (isEffect3) expect(yield* stepsThatJam(() => Effect.unsafeMakeSemaphore(1).withPermits(1))).not.toEqual([])
      expect(
        yield* stepsThatJam(() => {
          const lock = new Lock()
          return (effect) => lock.around(effect)
        })
      ).toEqual([])
    })
  )

  const stepsThatLeak = (wait: (start: () => void, cancel: () => void) => Effect.Effect<void>) =>
    Effect.filter(STEPS, (step) => {
      let isRunning = false
      const waiting = wait(
        () => void (isRunning = true),
        () => void (isRunning = false)
      )
      return Effect.map(interruptAt(step, waiting), () => isRunning)
    })

  it.live("can skip the canceller of Effect.async, but never that of awaitCallback", () =>
    Effect.gen(function* () {
      const plain = (start: () => void, cancel: () => void) =>
        Effect.async<void>((_resume) => {
          start()
          return Effect.sync(cancel)
        })
      if (isEffect3) expect(yield* stepsThatLeak(plain)).not.toEqual([])
      expect(yield* stepsThatLeak(awaitCallback)).toEqual([])
    })
  )

  it.live("never skips the cancel of awaitOperation, which no uninterruptible fiber gets", () =>
    Effect.gen(function* () {
      const wait = (start: () => void, cancel: () => void) =>
        awaitOperation<void, never>({ start: () => void start(), cancel })
      expect(yield* stepsThatLeak(wait)).toEqual([])

      const calls: Array<string> = []
      let finish!: (result: Effect.Effect<void>) => void
      const operation = { start: (resume: typeof finish) => void (finish = resume), cancel: () => calls.push("cancel") }
      const fiber = yield* Effect.fork(
        Effect.uninterruptible(Effect.map(awaitOperation(operation), () => calls.push("end")))
      )
      yield* nextTurn
      interruptLater(fiber)
      yield* nextTurn
      finish(Effect.void)
      yield* Fiber.await(fiber)
      expect(calls).toEqual(["end"])
    })
  )
})

describe("awaitOperation", () => {
  it.runIf(isEffect3)("finds Effect's runtime as it expects, and so needs no fallback", async () => {
    const { canSuspendInOneStep } = await import("../../../src/internal/effect/v3/steps.js")
    expect(canSuspendInOneStep()).toBe(true)
  })

  it.live("lets timers run during a loop of immediate results", () =>
    Effect.gen(function* () {
      let hasFired = false
      let rounds = 0
      setTimeout(() => (hasFired = true), 0)
      const once = () => awaitOperation({ start: () => Effect.void, cancel: () => {} })
      yield* Effect.whileLoop({ while: () => !hasFired && rounds++ < 5_000_000, body: once, step: () => {} })
      expect(hasFired).toBe(true)
    })
  )
})

describe("in an uninterruptible region", () => {
  const late = () => "late"

  it.live("Effect.timeoutFail waits for the effect's end, but withTimeout does not", () =>
    Effect.gen(function* () {
      const hasRunOn = (limit: (effect: Effect.Effect<void>) => Effect.Effect<void, string>) => {
        let hasEnded = false
        const slow = Effect.map(Effect.sleep(300), () => void (hasEnded = true))
        return Effect.map(Effect.either(Effect.uninterruptible(limit(slow))), () => hasEnded)
      }
      if (isEffect3) expect(yield* hasRunOn(Effect.timeoutFail({ duration: 1, onTimeout: late }))).toBe(true)
      expect(yield* hasRunOn((effect) => withTimeout(effect, 1, late))).toBe(false)
    })
  )

  it.live("the caller's interruption reaches an effect under Effect.timeoutFail, but not one under withTimeout", () =>
    Effect.gen(function* () {
      const isCutShort = (millis: number, limit: (effect: Effect.Effect<void>) => Effect.Effect<void, string>) =>
        Effect.gen(function* () {
          let hasEnded = false
          const step = Effect.interruptible(Effect.map(Effect.sleep(millis), () => void (hasEnded = true)))
          const caller = yield* Effect.fork(Effect.uninterruptible(limit(step)))
          yield* nextTurn
          yield* Fiber.interrupt(caller)
          return !hasEnded
        })
      if (isEffect3)
        expect(yield* isCutShort(5000, Effect.timeoutFail({ duration: 10_000, onTimeout: late }))).toBe(true)
      expect(yield* isCutShort(100, (effect) => withTimeout(effect, 10_000, late))).toBe(false)
    })
  )
})

describe.runIf(isEffect3)("fiber refs", () => {
  it.effect("Effect.setFiberRefs keeps a ref that was added, but refsRestorer removes it", () =>
    Effect.gen(function* () {
      const added = FiberRef.unsafeMake("initial")
      const restore = yield* Effect.withFiberRuntime<() => void>((fiber) => Effect.succeed(refsRestorer(fiber)))
      const before = yield* Effect.getFiberRefs
      yield* FiberRef.set(added, "changed")
      yield* Effect.setFiberRefs(before)
      expect(yield* FiberRef.get(added)).toBe("changed")
      restore()
      expect(FiberRefs.get(yield* Effect.getFiberRefs, added)).toEqual(Option.none())
    })
  )

  it.effect("Effect.addFinalizer hides those of the closing fiber, but Scope.addFinalizer shows them", () =>
    Effect.gen(function* () {
      const ref = FiberRef.unsafeMake("opener")
      const seen: Record<string, string> = {}
      const note = (name: string) => Effect.map(FiberRef.get(ref), (value) => (seen[name] = value))
      const scope = yield* Scope.make()
      yield* Scope.extend(
        Effect.addFinalizer(() => note("effect")),
        scope
      )
      yield* Scope.addFinalizer(scope, note("scope"))
      yield* Effect.locally(Scope.close(scope, Exit.void), ref, "closer")
      expect(seen).toEqual({ effect: "opener", scope: "closer" })
    })
  )
})
