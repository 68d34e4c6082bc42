/** The connection service, here so that the internal modules can ask for it. `src/Connection.ts` exports it. */
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import type * as Redacted from "effect/Redacted"
import type * as Stream from "effect/Stream"
import type { ConnectionClosed, InvalidInput, RequestTimeout } from "../../AmqpError.js"
import { describeEndpoint } from "../link/Pipe.js"
import { validate } from "../shared/validate.js"
import type { Table } from "../wire/fieldValue.js"
import type { Event, State } from "./events.js"
import { mayHaveCaused } from "./ManagedChannel.js"
import type { Session } from "./Session.js"
import { checkSecret } from "./settings.js"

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

const SessionKey: unique symbol = Symbol.for("effect-rabbitmq/Session")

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

/** Behind a function, so that inspecting the service shows nothing of the session. */
interface WithSession extends Connection {
  readonly [SessionKey]: () => Session
}

export const currentSession: Effect.Effect<Session, never, Connection> = Effect.map(Connection, (connection) =>
  (connection as WithSession)[SessionKey]()
)

const updateSecret = (session: Session, secret: Redacted.Redacted<string>): ReturnType<Connection["updateSecret"]> => {
  const { manualSecrets } = session
  const attempt: ReturnType<Connection["updateSecret"]> = Effect.flatMap(session.awaitLink, (link) =>
    Effect.catchAll(
      link.updateSecret(secret, "Updated by the application", () => manualSecrets.accept(secret)),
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
    return Effect.tapError(session.withDeadline("connection.update-secret", attempt), (error) =>
      Effect.sync(() => {
        if (error._tag !== "RequestTimeout") manualSecrets.withdraw(secret)
      })
    )
  })
}

export const connectionOf = (session: Session): Connection => {
  const connection: WithSession = {
    [SessionKey]: () => session,
    state: Effect.sync(() => session.state),
    events: session.events,
    info: Effect.sync(() => {
      const { channelMax, frameMax, heartbeatSeconds, serverProperties } = session.latest.agreement
      const endpoint = describeEndpoint(session.latest.settings.endpoint)
      return { endpoint, serverProperties, frameMax, channelMax, heartbeatSeconds }
    }),
    updateSecret: (secret) =>
      Effect.flatMap(
        validate(() => checkSecret("secret", secret)),
        (checked) => updateSecret(session, checked)
      ),
    close: session.close
  }
  return connection
}

/** One value for each session, made when it is first needed. */
export const perSession = <A extends object>(make: (session: Session) => A): ((session: Session) => A) => {
  const made = new WeakMap<Session, A>()
  return (session) => {
    if (!made.has(session)) made.set(session, make(session))
    return made.get(session)!
  }
}
