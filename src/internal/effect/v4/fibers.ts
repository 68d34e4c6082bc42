/** Fibers and clocks, as synchronous code uses them. */
import * as Cause from "effect4/Cause"
import type * as Clock from "effect4/Clock"
import * as Context from "effect4/Context"
import * as Deferred from "effect4/Deferred"
import * as Effect from "effect4/Effect"
import type * as Fiber from "effect4/Fiber"
import * as Scope from "effect4/Scope"
import { later } from "./later.js"

type AnyFiber = Fiber.Fiber<unknown, unknown>

/** The fiber does not run within this call. */
export const interruptLater = (fiber: AnyFiber | undefined): void => fiber && later(() => fiber.interruptUnsafe())

export const isRunning = (fiber: AnyFiber | undefined): boolean => fiber !== undefined && !fiber.pollUnsafe()

export const isInterruptedBy = (cause: Cause.Cause<unknown>, fiber: AnyFiber): boolean =>
  Cause.interruptors(cause).has(fiber.id)

/** An interruption that no fiber has caused. */
export const interruption = (): Cause.Cause<never> => Cause.interrupt()

export const makeDeferred = <A, E>(): Deferred.Deferred<A, E> => Deferred.makeUnsafe()

/** A scope that closes with its parent, or earlier. */
export const forkScope = (parent: Scope.Scope): Effect.Effect<Scope.Closeable> => Scope.fork(parent, "sequential")

export const millisOf = (clock: Clock.Clock): number => clock.currentTimeMillisUnsafe()

export const nanosOf = (clock: Clock.Clock): bigint => clock.currentTimeNanosUnsafe()

export const monotonicNanosOf = (clock: Clock.Clock): bigint => clock.monotonicTimeNanosUnsafe()

/**
 * A change to a fiber's context is undone when an enclosing `provide` or `scoped` ends. So a mark that must outlast
 * those is kept here too, while the one in the context is for children to inherit.
 */
const lasting = new WeakMap<AnyFiber, ReadonlyArray<{ readonly list: object; readonly mark: unknown }>>()

let lists = 0

/** A list that each fiber has for itself. A child starts with its parent's, and gives nothing back. */
export class FiberMarks<A> {
  private readonly ref = Context.Reference<ReadonlyArray<A>>(`effect-rabbitmq/FiberMarks/${lists++}`, {
    defaultValue: () => []
  })

  readonly get: Effect.Effect<ReadonlyArray<A>> = Effect.withFiber((fiber) => Effect.succeed(this.of(fiber)))

  during<B, E, R>(self: Effect.Effect<B, E, R>, marks: ReadonlyArray<A>): Effect.Effect<B, E, R> {
    return Effect.flatMap(this.get, (all) => Effect.provideService(self, this.ref, [...all, ...marks]))
  }

  /** For the rest of the fiber's life. */
  add(marks: ReadonlyArray<A>): Effect.Effect<void> {
    return Effect.withFiber((fiber) => {
      lasting.set(fiber, [...(lasting.get(fiber) ?? []), ...marks.map((mark) => ({ list: this, mark }))])
      fiber.setContext(Context.add(fiber.context, this.ref, this.of(fiber)))
      return Effect.void
    })
  }

  addScoped(mark: A): Effect.Effect<void, never, Scope.Scope> {
    return Effect.withFiber((fiber) => {
      const remove = Effect.sync(() => {
        lasting.set(fiber, lasting.get(fiber)?.filter((each) => each.mark !== mark) ?? [])
        const others = fiber.getRef(this.ref).filter((each) => each !== mark)
        fiber.setContext(Context.add(fiber.context, this.ref, others))
      })
      return Effect.acquireRelease(this.add([mark]), () => remove)
    })
  }

  private of(fiber: AnyFiber): ReadonlyArray<A> {
    const inherited = fiber.getRef(this.ref)
    const own = lasting.get(fiber)?.flatMap(({ list, mark }) => (list === this ? [mark as A] : []))
    return own === undefined ? inherited : [...new Set([...inherited, ...own])]
  }
}

/** Gives a function, for the fiber itself to call, that puts its context back as it is now and drops added marks. */
export const refsRestorer = (fiber: AnyFiber): (() => void) => {
  const { context } = fiber
  return () => {
    lasting.delete(fiber)
    if (fiber.context !== context) fiber.setContext(context)
  }
}
