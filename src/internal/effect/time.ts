/** Timers and logging for synchronous code, on the clock and with the logger of the fiber that made its owner. */
import type * as Clock from "effect/Clock"
import * as Effect from "effect/Effect"
import * as Fiber from "effect/Fiber"
import * as Runtime from "effect/Runtime"
import { interruptLater, millisOf, monotonicNanosOf } from "#effect/fibers"

export type Cancel = () => void

const systemClock = Effect.runSync(Effect.clock)

export class Background {
  constructor(
    readonly runtime: Runtime.Runtime<never>,
    readonly clock: Clock.Clock
  ) {}

  /** Milliseconds for deadlines and durations. Setting the wall clock does not change them. */
  now(): number {
    // Effect's own nanoseconds are monotonic too, but a `bigint` for each message is costly.
    return this.clock === systemClock ? performance.now() : Number(monotonicNanosOf(this.clock) / 1000n) / 1000
  }

  /** The wall clock, for what is stored or shown. */
  date(): Date {
    return new Date(millisOf(this.clock))
  }

  /** The fiber has no parent: the effect must end by itself, or the caller must end it. */
  fork<A, E>(effect: Effect.Effect<A, E>): Fiber.RuntimeFiber<A, E> {
    return Runtime.runFork(this.runtime, Effect.interruptible(effect))
  }

  after(millis: number, action: () => void): Cancel {
    let isCancelled = false
    const fiber = this.fork(
      Effect.map(Effect.sleep(millis), () => {
        if (!isCancelled) action()
      })
    )
    return () => {
      isCancelled = true
      interruptLater(fiber)
    }
  }
}

export const makeBackground: Effect.Effect<Background> = Effect.zipWith(
  Effect.runtime<never>(),
  Effect.clock,
  (runtime, clock) => new Background(runtime, clock)
)

/** Forks an interruptible daemon. Its failure is for whoever reads `result`, so Effect does not log it as unhandled. */
export const forkForResult = <A, E>(
  effect: Effect.Effect<A, E>
): Effect.Effect<{ readonly fiber: Fiber.Fiber<unknown>; readonly result: Effect.Effect<A, E> }> =>
  Effect.map(Effect.forkDaemon(Effect.interruptible(Effect.exit(effect))), (fiber) => ({
    fiber,
    result: Effect.flatten(Effect.flatten(Fiber.await(fiber)))
  }))

/**
 * Like `Effect.timeoutFail`, also where the caller is uninterruptible: the deadline holds there, and the caller's own
 * interruption does not get through. The effect runs under a daemon, because interrupting a fiber always interrupts its
 * children.
 */
export const withTimeout = <A, E, Timeout>(
  effect: Effect.Effect<A, E>,
  duration: number,
  onTimeout: () => Timeout
): Effect.Effect<A, E | Timeout> =>
  Effect.uninterruptibleMask((restore) =>
    Effect.flatMap(forkForResult(Effect.timeoutFail(effect, { duration, onTimeout })), ({ fiber, result }) =>
      Effect.onInterrupt(restore(result), () => Fiber.interrupt(fiber))
    )
  )

const MAX_TIMER_MILLIS = 2 ** 31 - 1

const sleepInRealTime = (millis: number): Effect.Effect<void> =>
  Effect.async((resume) => {
    const timer = setTimeout(() => resume(Effect.void), Math.min(millis, MAX_TIMER_MILLIS))
    return Effect.sync(() => clearTimeout(timer))
  })

/**
 * Waits for a step of a shutdown, and tells whether it ended in time. It works inside a finalizer, and the limit
 * also runs out in real time, so that a scope closes under a test clock that nobody advances.
 * A fiber of its own runs the race, because the caller may have been interrupted already.
 */
export const waitAtMost = (step: Effect.Effect<unknown>, millis: number): Effect.Effect<boolean> =>
  Effect.race(Effect.sleep(millis), sleepInRealTime(millis)).pipe(
    Effect.as(false),
    Effect.race(Effect.as(step, true)),
    forkForResult,
    Effect.flatMap(({ result }) => result)
  )

/** Lets timers and I/O run. `Effect.yieldNow` only lets other fibers run. */
export const nextTurn: Effect.Effect<void> = Effect.async((resume) => {
  setImmediate(() => resume(Effect.void))
})
