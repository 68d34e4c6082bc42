/** A consumer for the lifetime of a layer. */
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import { type Startable, startInScope } from "../../handlers/lifecycle.js"
import { restarting } from "../../handlers/restarting.js"
import { type Named, nameOf } from "../../topology/named.js"
import type { ManagedConnection } from "../managed/managedConnection.js"
import { Replay } from "../managed/replay.js"
import { type Connection, currentConnection } from "../managed/service.js"
import { queueRef } from "../topology/queueRef.js"
import { mayRestart } from "./consumerRecovery.js"

/** Declares a queue again if this connection had declared it. The consume that follows reports what is wrong. */
export const restoreQueue = (connection: ManagedConnection, queue: Named): Effect.Effect<void> =>
  Effect.suspend(() => {
    const main = connection.rawConnection
    return main === undefined ? Effect.void : Effect.ignore(new Replay(connection, main).restore(nameOf(queue)))
  })

/** `make` gets the consumer that it replaces, if there is one. */
export const consumerLayer = <StartError, MakeError, R, Consumer extends Startable<StartError, unknown>>(
  queue: Named,
  make: (previous?: Consumer) => Effect.Effect<Consumer & Startable<StartError, unknown>, MakeError, R>
): Layer.Layer<never, StartError | MakeError, Connection | R> =>
  Layer.scopedDiscard(
    Effect.gen(function* () {
      const connection = yield* currentConnection
      const context = yield* Effect.context<R>()
      const consumer = restarting<StartError, unknown, Consumer>(yield* make(), {
        name: nameOf(queue),
        background: connection.background,
        successorOf: (previous) =>
          Effect.zipRight(restoreQueue(connection, queue), Effect.provide(make(previous), context)),
        hold: () => connection.holdQueue(queueRef(connection, queue)),
        mayRestart: (error) => mayRestart(connection, error)
      })
      yield* startInScope(consumer)
    })
  ) as Layer.Layer<never, StartError | MakeError, Connection | R>
