/** Gives the connector and the supervisor what they need to know of AMQP 0-9-1. */
import * as Effect from "effect/Effect"
import type * as Scope from "effect/Scope"
import type { ConnectError } from "../../../AmqpError.js"
import { makeBackground } from "../../effect/time.js"
import { networkLost } from "../../errors/closed.js"
import { validate } from "../../errors/validate.js"
import { connect, type Opened } from "../../reconnect/connector.js"
import { describeEndpoint } from "../../transport/pipe.js"
import { openRawConnection } from "../raw/handshake.js"
import type { RawConnection } from "../raw/rawConnection.js"
import { ManagedConnection } from "./managedConnection.js"
import type { ConnectionOptions } from "./options.js"
import { Replay } from "./replay.js"
import { type Candidate, settingsOf } from "./settings.js"

/** After so long with no answer, a replay no longer holds up publishers and consumers. */
const STALL_MILLIS = 5000

interface Hosts {
  count: number
  /** Whether a host has been left, during this outage, for a replay that stalled. */
  hasMoved: boolean
}

const connectMain = (
  { background, manualSecrets, settings, sockets, suspects }: ManagedConnection,
  hosts: Hosts
): Effect.Effect<Opened<RawConnection>, ConnectError, Scope.Scope> =>
  connect({
    ...settings,
    manualSecrets,
    order: (listed) => {
      hosts.count = listed.length
      const isSuspect = ({ endpoint }: Candidate) => Number(describeEndpoint(endpoint) === suspects.host)
      return listed.toSorted((a, b) => isSuspect(a) - isSuspect(b))
    },
    open: (target, username, secret) =>
      Effect.tap(openRawConnection(target, username, secret, background), (raw) =>
        Effect.sync(() => sockets.follow(raw, { target, username, secret }))
      ),
    renew: (raw, secret) =>
      Effect.catchAll(raw.updateSecret(secret, "The secret was renewed"), (error) =>
        // A lost connection is reported anyway, and the next one logs in with the new secret.
        error._tag === "Discarded" || error._tag === "ConnectionClosed"
          ? Effect.void
          : Effect.logWarning(`Could not hand the renewed secret to the broker. ${error.message}`)
      )
  })

/** A node that cannot reach a majority of its cluster answers no declaration, though another node may. */
const onStall = (connection: ManagedConnection, raw: RawConnection, hosts: Hosts): void => {
  if (hosts.count === 1 || hosts.hasMoved) return connection.replayed()
  hosts.hasMoved = true
  connection.suspects.host = describeEndpoint(raw.settings.endpoint)
  raw.end(
    networkLost(new Error(`the broker answered no declaration for ${STALL_MILLIS} ms, so the next host is tried`))
  )
}

/** Consumers resume by themselves once the topology has been tried. The recovery is complete when all of them have. */
const restore = (connection: ManagedConnection, raw: RawConnection, hosts: Hosts): Effect.Effect<void> =>
  Effect.gen(function* () {
    connection.forgetExpiredQueues()
    const replay = new Replay(connection, raw)
    const stalled = Effect.map(replay.awaitStall(STALL_MILLIS), () => onStall(connection, raw, hosts))
    yield* Effect.raceFirst(replay.all, Effect.zipRight(stalled, Effect.never))
    connection.replayed()
    const complete = Effect.gen(function* () {
      yield* connection.changes.until(
        () => replay.isReported && [...connection.subscribers].every((each) => each.isRecoveredOn(raw))
      )
      // A shutdown ends that wait too, by stopping the consumers that were still missing.
      if (raw.closed !== undefined || connection.isClosing) return
      hosts.hasMoved = false
      connection.recovered()
    })
    yield* Effect.all([replay.remainder, complete], { concurrency: 2 })
  })

export const openManagedConnection = (
  options: ConnectionOptions
): Effect.Effect<ManagedConnection, ConnectError, Scope.Scope> =>
  Effect.gen(function* () {
    const connection = new ManagedConnection(yield* validate(() => settingsOf(options)), yield* makeBackground)
    const hosts: Hosts = { count: 0, hasMoved: false }
    yield* connection.open({
      connect: connectMain(connection, hosts),
      hasDoneWork: (raw) => raw.hasDoneWork,
      connected: (raw, isFirst) => {
        connection.connected(raw)
        if (isFirst) connection.replayed()
      },
      restore: (raw) => restore(connection, raw, hosts),
      disconnected: (cause) => connection.disconnected(cause)
    })
    return connection
  })
