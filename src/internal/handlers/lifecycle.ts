/** The two ways to own a consumer: an effect that runs it, or a scope. */
import * as Effect from "effect/Effect"
import type * as Exit from "effect/Exit"
import * as Scope from "effect/Scope"
import { forkForResult } from "../effect/time.js"
import type { ConsumerRegistry, ReadHealth } from "../reconnect/health.js"
import { type EarlyStop, ScopeGroup } from "./scopeGroup.js"

/** Nothing has happened on the broker until `start`. Whatever comes of that, `stop` must follow. */
export interface Startable<StartError, E> {
  readonly start: Effect.Effect<void, StartError>
  readonly run: Effect.Effect<void, E>
  stop(exit: Exit.Exit<unknown, unknown>): Effect.Effect<void>
  readonly early: EarlyStop
  /** That of its connection. The functions below enter it there. */
  readonly registry: ConsumerRegistry
  readonly health: ReadHealth
}

/** A consumer that runs in the background, until its scope closes. */
export interface Running<E> {
  /** Waits for its end: success if the application stopped it, and failure if it could not go on. */
  readonly join: Effect.Effect<void, E>
}

export const runUntilInterrupted = <StartError, E, MakeError, R>(
  make: Effect.Effect<Startable<StartError, E>, MakeError, R>
): Effect.Effect<void, MakeError | StartError | E, R> =>
  Effect.acquireUseRelease(
    Effect.zipWith(make, ScopeGroup.current, (consumer, group) => {
      group?.running.add(consumer)
      return { consumer, group, entry: consumer.registry.add(consumer.health) }
    }),
    // `run` uses a race, which never ends in an uninterruptible region because it cannot interrupt the loser.
    ({ consumer }) => Effect.zipRight(consumer.start, Effect.interruptible(consumer.run)),
    ({ consumer, entry, group }, exit) => {
      if (exit._tag === "Failure") entry.fail(exit.cause)
      return Effect.zipRight(
        Effect.flatMap(Effect.serviceOption(Scope.Scope), entry.removeUnlessFailed),
        group === undefined ? consumer.stop(exit) : group.stop(consumer, exit)
      )
    }
  )

/** A later failure is logged, as nobody may be joining. */
export const startInScope = <StartError, E>(
  consumer: Startable<StartError, E>
): Effect.Effect<Running<E>, StartError, Scope.Scope> =>
  Effect.uninterruptibleMask((restore) =>
    Effect.gen(function* () {
      const entry = consumer.registry.add(consumer.health)
      const remove = Effect.sync(entry.remove)
      yield* Effect.onExit(restore(consumer.start), (exit) =>
        exit._tag === "Failure" ? Effect.zipRight(remove, consumer.stop(exit)) : Effect.void
      )
      const scope = yield* Effect.scope
      const group = ScopeGroup.of(scope)
      group.started.add(consumer)
      const { result } = yield* consumer.run.pipe(
        Effect.tapErrorCause((cause) => {
          entry.fail(cause)
          return Effect.logFatal("A consumer has stopped for good", cause)
        }),
        Effect.onExit((exit) => consumer.stop(exit)),
        forkForResult
      )
      // `Effect.addFinalizer` would hide the fiber refs that tell whether a handler is closing the scope.
      yield* Scope.addFinalizerExit(scope, (exit) =>
        Effect.uninterruptible(Effect.zipRight(remove, group.stop(consumer, exit)))
      )
      return { join: result }
    })
  )
