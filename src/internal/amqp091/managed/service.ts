/** The connection service, here so that the internal modules can ask for it. `src/Connection.ts` exports it. */
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import type * as Redacted from "effect/Redacted"
import type * as Stream from "effect/Stream"
import type { ConnectionClosed, InvalidInput, RequestTimeout } from "../../../AmqpError.js"
import type { Table } from "../../data/table.js"
import { validate } from "../../errors/validate.js"
import type { Event, State } from "../../reconnect/events.js"
import { checkSecret } from "../../reconnect/hosts.js"
import { describeEndpoint } from "../../transport/pipe.js"
import type { ManagedConnection } from "./managedConnection.js"
import { mayHaveCaused } from "./refusals.js"

/** What was agreed with the broker, on the latest connect. */
export interface Info {
  /** Scheme, host and port. */
  readonly endpoint: string
  /** What the broker says of itself, such as `product`, `version` and `capabilities`. */
  readonly serverProperties: Table
  readonly frameMax: number
  readonly channelMax: number
  /** 0 if heartbeats are off. */
  readonly heartbeatSeconds: number
}

const ManagedKey: unique symbol = Symbol.for("effect-rabbitmq/Session")

/** A connection to a broker, which replaces its socket by itself after an outage. */
export interface Connection {
  /** Where the connection stands now, as for a health check. */
  readonly state: Effect.Effect<State>
  /**
   * What happens from now on. It opens with the event that tells where things stand, and ends after `Closed`.
   * A subscriber that falls more than 1,024 events behind loses the oldest.
   */
  readonly events: Stream.Stream<Event>
  /** What was agreed with the broker. */
  readonly info: Effect.Effect<Info>
  /** Hands the broker a new secret, such as a fresh token. Later reconnects log in with it. */
  readonly updateSecret: (
    secret: string | Redacted.Redacted<string>
  ) => Effect.Effect<void, ConnectionClosed | RequestTimeout | InvalidInput>
  /**
   * Stops the consumers, waits for outstanding confirms, and closes. Closing the scope does the same.
   * From inside a handler it only starts the shutdown, because that waits for the handler.
   */
  readonly close: Effect.Effect<void>
}

/** The tag of the connection service. */
export const Connection: Context.Tag<Connection, Connection> = Context.GenericTag("effect-rabbitmq/Connection")

/** Behind a function, so that inspecting the service shows nothing of the connection. */
interface WithManaged extends Connection {
  readonly [ManagedKey]: () => ManagedConnection
}

export const currentConnection: Effect.Effect<ManagedConnection, never, Connection> = Effect.map(
  Connection,
  (service) => (service as WithManaged)[ManagedKey]()
)

const updateSecret = (
  connection: ManagedConnection,
  secret: Redacted.Redacted<string>
): ReturnType<Connection["updateSecret"]> => {
  const { manualSecrets } = connection
  const attempt: ReturnType<Connection["updateSecret"]> = Effect.flatMap(
    connection.awaitRawConnection,
    (rawConnection) =>
      Effect.catchAll(
        rawConnection.updateSecret(secret, "Updated by the application", () => manualSecrets.accept(secret)),
        (error) => {
          if (error._tag === "Discarded" || error._tag === "ChannelClosed") return attempt
          const isLost = error._tag === "ConnectionClosed" && !mayHaveCaused(error, "connection.update-secret")
          return isLost ? attempt : Effect.fail(error)
        }
      )
  )
  return Effect.suspend(() => {
    // Set first: during an outage the old secret may be what keeps the connection from coming back.
    manualSecrets.offer(secret)
    return Effect.tapError(connection.withDeadline("connection.update-secret", attempt), (error) =>
      Effect.sync(() => {
        if (error._tag !== "RequestTimeout") manualSecrets.withdraw(secret)
      })
    )
  })
}

export const connectionOf = (connection: ManagedConnection): Connection => {
  const service: WithManaged = {
    [ManagedKey]: () => connection,
    state: Effect.sync(() => connection.state),
    events: connection.events,
    info: Effect.sync(() => {
      const { channelMax, frameMax, heartbeatSeconds, serverProperties } = connection.latest.negotiated
      const endpoint = describeEndpoint(connection.latest.settings.endpoint)
      return { endpoint, serverProperties, frameMax, channelMax, heartbeatSeconds }
    }),
    updateSecret: (secret) =>
      Effect.flatMap(
        validate(() => checkSecret("secret", secret)),
        (checked) => updateSecret(connection, checked)
      ),
    close: connection.close
  }
  return service
}

/** One value for each connection, made when it is first needed. */
export const perConnection = <A extends object>(
  make: (connection: ManagedConnection) => A
): ((connection: ManagedConnection) => A) => {
  const made = new WeakMap<ManagedConnection, A>()
  return (connection) => {
    if (!made.has(connection)) made.set(connection, make(connection))
    return made.get(connection)!
  }
}
