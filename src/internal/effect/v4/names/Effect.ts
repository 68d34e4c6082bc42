/**
 * In the build for Effect 4, each file of this folder takes the place of Effect's module of the same name. It adds what
 * the source uses of Effect 3's names, with Effect 3's behaviour.
 */
import type * as Clock from "effect4/Clock"
import type * as Duration from "effect4/Duration"
import * as Effect from "effect4/Effect"
import * as Fiber from "effect4/Fiber"
import { dual } from "effect4/Function"
import type * as Scope from "effect4/Scope"
import { later } from "../later.js"

export * from "effect4/Effect"
export {
  andThen as zipRight,
  catch as catchAll,
  catchCause as catchAllCause,
  catchDefect as catchAllDefect,
  context as runtime,
  tap as zipLeft,
  tapCause as tapErrorCause,
  withFiber as withFiberRuntime
} from "effect4/Effect"

type Yielded = Effect.Effect<unknown, unknown, unknown>
type Generated<Y extends Yielded, A> = Effect.Effect<A, Effect.Error<Y>, Effect.Services<Y>>

export function gen<Y extends Yielded, A>(body: () => Generator<Y, A, never>): Generated<Y, A>
export function gen<Self, Y extends Yielded, A>(
  self: Self,
  body: (this: Self) => Generator<Y, A, never>
): Generated<Y, A>
export function gen(first: unknown, body?: () => Generator<Yielded, unknown, never>): Yielded {
  return Effect.gen(body === undefined ? (first as NonNullable<typeof body>) : () => body.call(first))
}

/** The fiber does not run within a call of `resume`. */
export const async = <A, E = never>(
  register: (resume: (result: Effect.Effect<A, E>) => void) => void | Effect.Effect<void>
): Effect.Effect<A, E> =>
  Effect.callback<A, E>((resume) => {
    let isWaiting = false
    const cancel = register((result) => (isWaiting ? later(resume, result) : resume(result)))
    isWaiting = true
    return cancel
  })

const nextMicrotask = Effect.callback<void>((resume) => later(() => resume(Effect.void)))

/** Effect 4's own waits for the next turn of the event loop. */
export const yieldNow = (): Effect.Effect<void> => nextMicrotask

/** With these a child starts in the next microtask, and is interruptible only if its parent is. */
const FORK = { startImmediately: true, uninterruptible: "inherit" } as const

type Forked<A, E, R> = Effect.Effect<Fiber.Fiber<A, E>, never, R>

export const fork = <A, E, R>(self: Effect.Effect<A, E, R>): Forked<A, E, R> =>
  Effect.forkChild(Effect.andThen(nextMicrotask, self), FORK)

export const forkDaemon = <A, E, R>(self: Effect.Effect<A, E, R>): Forked<A, E, R> =>
  Effect.forkDetach(Effect.andThen(nextMicrotask, self), FORK)

export const forkScoped = <A, E, R>(self: Effect.Effect<A, E, R>): Forked<A, E, R | Scope.Scope> =>
  Effect.forkScoped(Effect.andThen(nextMicrotask, self), FORK)

/** An interruption does not wait for the effect to end. */
export const disconnect = <A, E, R>(self: Effect.Effect<A, E, R>): Effect.Effect<A, E, R> =>
  Effect.uninterruptibleMask((restore) =>
    Effect.flatMap(forkDaemon(restore(self)), (fiber) =>
      Effect.onInterrupt(restore(Fiber.join(fiber)), () => Effect.sync(() => later(() => fiber.interruptUnsafe())))
    )
  )

type Either<A, E> = { readonly _tag: "Right"; readonly right: A } | { readonly _tag: "Left"; readonly left: E }

export const either = <A, E, R>(self: Effect.Effect<A, E, R>): Effect.Effect<Either<A, E>, never, R> =>
  Effect.match(self, {
    onSuccess: (right) => ({ _tag: "Right", right }) as const,
    onFailure: (left) => ({ _tag: "Left", left }) as const
  })

interface Deadline<E> {
  readonly duration: Duration.Input
  readonly onTimeout: () => E
}

export const timeoutFail: {
  <E2>(deadline: Deadline<E2>): <A, E, R>(self: Effect.Effect<A, E, R>) => Effect.Effect<A, E | E2, R>
  <A, E, R, E2>(self: Effect.Effect<A, E, R>, deadline: Deadline<E2>): Effect.Effect<A, E | E2, R>
} = dual(2, (self: Yielded, { duration, onTimeout }: Deadline<unknown>) =>
  Effect.timeoutOrElse(self, { duration, orElse: () => Effect.fail(onTimeout()) })
)

export const clock: Effect.Effect<Clock.Clock> = Effect.clockWith(Effect.succeed)
