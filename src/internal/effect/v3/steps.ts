/** What the per-message path asks of the runtime, in as few of its steps as possible. Each step allocates. */
import * as effect from "effect"
import * as Effect from "effect/Effect"
import * as Fiber from "effect/Fiber"
import * as Option from "effect/Option"
import { awaitCallback, type Operation, type Resume } from "../waiting.js"

/** Whether an effect is a finished success, as a synchronous schema gives. Then `valueOf` reads it with no step. */
export const hasSucceeded = (self: Effect.Effect<unknown, unknown, unknown>): boolean =>
  effect.Either.isEither(self) && effect.Either.isRight(self)

export const valueOf = <A>(self: Effect.Effect<A, unknown, unknown>): A => (self as effect.Either.Right<never, A>).right

/** What the runtime calls if the fiber is interrupted while it is suspended. Effect does not make it public. */
interface Interruptible {
  _asyncInterruptor?: unknown
}

const currentFiber = (): Interruptible => Option.getOrThrow(Fiber.getCurrentFiber()) as Interruptible

/** The instruction with which the runtime suspends a fiber. `Effect.async` wraps it in several more. */
class Suspension {
  readonly _op = "Async"
  readonly effect_instruction_i1 = effect.FiberId.none

  constructor(readonly effect_instruction_i0: (resume: Resume<unknown, unknown>) => void) {}
}

Object.setPrototypeOf(Suspension.prototype, effect.Effectable.EffectPrototype)

const inOneStep = <A, E>(operation: Operation<A, E>): Effect.Effect<A, E> =>
  new Suspension((resume) => {
    const fiber = currentFiber()
    const result = operation.start(resume)
    // A suspension resets the fiber's count of steps, so a loop of immediate results would never yield.
    if (result !== undefined) return resume(Effect.zipRight(Effect.yieldNow(), result))
    if (fiber._asyncInterruptor !== resume) return
    fiber._asyncInterruptor = (interruption: Effect.Effect<never>) => {
      operation.cancel()
      resume(interruption)
    }
  }) as unknown as Effect.Effect<A, E>

const inPublicSteps = <A, E>(operation: Operation<A, E>): Effect.Effect<A, E> =>
  awaitCallback<A, E>(
    (resume) => {
      const result = operation.start(resume)
      if (result !== undefined) resume(result)
    },
    () => operation.cancel()
  )

/** Whether this release of Effect is as `inOneStep` expects. */
export const canSuspendInOneStep = (): boolean => {
  let isCancelled = false
  const operation = { start: () => undefined, cancel: () => void (isCancelled = true) }
  const scheduler = new effect.Scheduler.SyncScheduler()
  Effect.runFork(inOneStep(operation), { scheduler }).unsafeInterruptAsFork(effect.FiberId.none)
  scheduler.flush()
  return isCancelled
}

let suspend: typeof inOneStep | undefined

/** Starts an operation and waits for its result. If the fiber is interrupted after the start, it is cancelled. */
export const awaitOperation = <A, E>(operation: Operation<A, E>): Effect.Effect<A, E> =>
  (suspend ??= canSuspendInOneStep() ? inOneStep : inPublicSteps)(operation)
