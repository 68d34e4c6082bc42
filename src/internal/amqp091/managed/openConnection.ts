/** Gives the connector and the supervisor what they need to know of AMQP 0-9-1. */
import * as Deferred from "effect/Deferred"
import * as Effect from "effect/Effect"
import * as Scope from "effect/Scope"
import type { ConnectError } from "../../../AmqpError.js"
import { makeBackground } from "../../effect/time.js"
import { closedByApplication } from "../../errors/closed.js"
import { validate } from "../../errors/validate.js"
import { connect, type Opened } from "../../reconnect/connector.js"
import { supervise, type SupervisorPlan } from "../../reconnect/supervisor.js"
import { openRawConnection } from "../raw/handshake.js"
import type { RawConnection } from "../raw/rawConnection.js"
import { ManagedConnection } from "./managedConnection.js"
import type { ConnectionOptions } from "./options.js"
import { Replay } from "./replay.js"
import { settingsOf } from "./settings.js"

/** Opens a raw connection to the first host that takes it. */
export const connectRaw = ({
  background,
  manualSecrets,
  settings
}: ManagedConnection): Effect.Effect<Opened<RawConnection>, ConnectError, Scope.Scope> =>
  connect({
    ...settings,
    manualSecrets,
    open: (target, username, secret) => openRawConnection(target, username, secret, background),
    renew: (raw, secret) =>
      Effect.catchAll(raw.updateSecret(secret, "The secret was renewed"), (error) =>
        // A lost connection is reported anyway, and the next one logs in with the new secret.
        error._tag === "Discarded" || error._tag === "ConnectionClosed"
          ? Effect.void
          : Effect.logWarning(`Could not hand the renewed secret to the broker. ${error.message}`)
      )
  })

/** Consumers resume by themselves once the topology has been tried. The recovery is complete when all of them have. */
const restore = (connection: ManagedConnection, raw: RawConnection): Effect.Effect<void> =>
  Effect.gen(function* () {
    const replay = new Replay(connection, raw)
    yield* replay.all
    connection.replayed()
    yield* replay.remainder
    yield* connection.changes.until(() => [...connection.subscribers].every((each) => each.attachedTo === raw))
    // A shutdown ends that wait too, by stopping the consumers that were still missing.
    if (raw.closed === undefined && !connection.isClosing) connection.recovered()
  })

const planOf = (connection: ManagedConnection): SupervisorPlan<RawConnection> => ({
  policy: connection.settings,
  background: connection.background,
  connect: connectRaw(connection),
  isClosing: () => connection.isClosing,
  connected: (raw, isFirst) => {
    connection.connected(raw)
    if (isFirst) connection.replayed()
  },
  restore: (raw) => restore(connection, raw),
  disconnected: (cause, attempt) => {
    connection.attempt = attempt
    connection.disconnected(cause)
  },
  reconnecting: (attempt, cause) =>
    connection.emit({ _tag: "Reconnecting", attempt: (connection.attempt = attempt), cause }),
  ended: (cause) => {
    connection.end(cause ?? connection.latest?.closed ?? closedByApplication())
    if (!connection.isClosing) connection.finish()
  }
})

export const openManagedConnection = (
  options: ConnectionOptions
): Effect.Effect<ManagedConnection, ConnectError, Scope.Scope> =>
  Effect.uninterruptibleMask((restoreInterruption) =>
    Effect.gen(function* () {
      const connection = new ManagedConnection(yield* validate(() => settingsOf(options)), yield* makeBackground)
      const ready = yield* Deferred.make<void, ConnectError>()
      connection.supervisor = connection.background.fork(supervise(planOf(connection), ready))
      // `Effect.addFinalizer` would hide the fiber refs that tell whether a handler is closing the scope.
      yield* Scope.addFinalizer(yield* Effect.scope, Effect.uninterruptible(connection.close))
      // The scope may stay open after a failure or an interruption, and must not keep a connection that nobody can use.
      yield* Effect.onError(restoreInterruption(Deferred.await(ready)), () => connection.close)
      return connection
    })
  )
