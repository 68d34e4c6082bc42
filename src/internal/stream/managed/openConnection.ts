/** Gives the supervisor what it needs to know of the stream protocol. */
import * as Effect from "effect/Effect"
import type * as Scope from "effect/Scope"
import type { ConnectError } from "../../../AmqpError.js"
import { makeBackground } from "../../effect/time.js"
import { validate } from "../../errors/validate.js"
import { pauseAfter } from "../../reconnect/backoff.js"
import { hasReason } from "../raw/failures.js"
import type { RawConnection } from "../raw/rawConnection.js"
import { queryMetadata, queryPartitions, type Request } from "../wire/commands.js"
import { CODE } from "../wire/protocol.js"
import { canPass, ManagedConnection } from "./managedConnection.js"
import { settingsOf, type StreamConnectionOptions } from "./options.js"

/** After so long, a declaration that gets no answer no longer holds up publishers and consumers. */
const STALL_MILLIS = 5000
const DECLARED_AT_ONCE = 64

/** Declares a stream of the record again. Streams are durable, so it is missing only if the broker has lost its data. */
export const redeclare = (connection: ManagedConnection, name: string): Effect.Effect<void> =>
  Effect.gen(function* () {
    const { main, record, settings } = connection
    for (let failures = 0; settings.recoversTopology && record.has(name) && main.closed === undefined;) {
      const request = record.get(name)!
      // A declaration needs a majority of the cluster, and a lookup does not.
      const lookUp: Request<unknown> = request.name === "Create" ? queryMetadata(name) : queryPartitions(name)
      const result = yield* Effect.either(
        Effect.catchIf(
          main.call(lookUp, CODE.StreamNotAvailable),
          (error) => hasReason(error, "NotFound"),
          () => (record.has(name) ? main.call(request, CODE.StreamAlreadyExists) : Effect.void)
        )
      )
      if (result._tag === "Right") return
      if (!canPass(result.left))
        return connection.emit({ _tag: "RecoveryFailed", entity: "queue", name, cause: result.left })
      yield* pauseAfter(++failures)
    }
  })

const restore = (connection: ManagedConnection, main: RawConnection): Effect.Effect<void> => {
  const replayed = Effect.sync(() => main.closed === undefined && connection.replayed())
  return Effect.forEach([...connection.record.keys()], (name) => redeclare(connection, name), {
    concurrency: DECLARED_AT_ONCE,
    discard: true
  }).pipe(
    Effect.raceFirst(Effect.zipRight(Effect.delay(replayed, STALL_MILLIS), Effect.never)),
    Effect.zipRight(replayed),
    Effect.asVoid
  )
}

export const openManagedConnection = (
  options: StreamConnectionOptions
): Effect.Effect<ManagedConnection, ConnectError, Scope.Scope> =>
  Effect.gen(function* () {
    const connection = new ManagedConnection(yield* validate(() => settingsOf(options)), yield* makeBackground)
    yield* connection.open({
      connect: connection.connect(connection.settings.candidates, true),
      hasDoneWork: () => connection.hasDoneWork,
      connected: (main, isFirst) => {
        connection.connected(main)
        if (isFirst) connection.replayed()
      },
      restore: (main) => restore(connection, main),
      // The connection has heard of it from the socket.
      disconnected: () => {}
    })
    return connection
  })
