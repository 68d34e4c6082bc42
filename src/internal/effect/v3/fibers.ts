/** Fibers and clocks, as synchronous code uses them. */
// Effect 4 has no module of these names, and importing one by its path would fail before `checkMajor.ts` has run.
import * as effect from "effect"
import * as Cause from "effect/Cause"
import type * as Clock from "effect/Clock"
import * as Deferred from "effect/Deferred"
import * as Effect from "effect/Effect"
import type * as Fiber from "effect/Fiber"
import * as HashSet from "effect/HashSet"
import * as Scope from "effect/Scope"

type AnyFiber = Fiber.RuntimeFiber<unknown, unknown>

/** The fiber does not run within this call. */
export const interruptLater = (fiber: AnyFiber | undefined): void => fiber?.unsafeInterruptAsFork(effect.FiberId.none)

export const isRunning = (fiber: AnyFiber | undefined): boolean => fiber?.unsafePoll() === null

export const isInterruptedBy = (cause: Cause.Cause<unknown>, fiber: AnyFiber): boolean =>
  HashSet.has(HashSet.flatMap(Cause.interruptors(cause), effect.FiberId.ids), fiber.id().id)

/** An interruption that no fiber has caused. */
export const interruption = (): Cause.Cause<never> => Cause.interrupt(effect.FiberId.none)

export const makeDeferred = <A, E>(): Deferred.Deferred<A, E> => Deferred.unsafeMake(effect.FiberId.none)

/** A scope that closes with its parent, or earlier. */
export const forkScope = (parent: Scope.Scope): Effect.Effect<Scope.CloseableScope> =>
  Scope.fork(parent, effect.ExecutionStrategy.sequential)

export const millisOf = (clock: Clock.Clock): number => clock.unsafeCurrentTimeMillis()

export const nanosOf = (clock: Clock.Clock): bigint => clock.unsafeCurrentTimeNanos()

export const monotonicNanosOf: (clock: Clock.Clock) => bigint = nanosOf

/** A list that each fiber has for itself. A child starts with its parent's, and gives nothing back. */
export class FiberMarks<A> {
  private readonly ref = effect.FiberRef.unsafeMake<ReadonlyArray<A>>([], { join: (parent) => parent })

  readonly get: Effect.Effect<ReadonlyArray<A>> = effect.FiberRef.get(this.ref)

  during<B, E, R>(self: Effect.Effect<B, E, R>, marks: ReadonlyArray<A>): Effect.Effect<B, E, R> {
    return Effect.locallyWith(self, this.ref, (all) => [...all, ...marks])
  }

  /** For the rest of the fiber's life. */
  add(marks: ReadonlyArray<A>): Effect.Effect<void> {
    return effect.FiberRef.update(this.ref, (all) => [...all, ...marks])
  }

  addScoped(mark: A): Effect.Effect<void, never, Scope.Scope> {
    return Effect.locallyScopedWith(this.ref, (all) => [...all, mark])
  }
}

interface WithSetter {
  readonly _fiberRefs?: unknown
  setFiberRefs(refs: effect.FiberRefs.FiberRefs): void
}

/**
 * Gives a function, for the fiber itself to call, that puts its refs back as they are now.
 * It uses a method that Effect does not make public, as `Effect.setFiberRefs` cannot remove a ref that was added.
 */
export const refsRestorer = (fiber: AnyFiber): (() => void) => {
  const refs = fiber.getFiberRefs()
  const runtime = fiber as unknown as WithSetter
  return () => {
    // `getFiberRefs` copies them all, which would double the cost of a delivery.
    if (runtime._fiberRefs !== refs) runtime.setFiberRefs(refs)
  }
}
