/** The connection service, here so that the internal modules can ask for it. `src/StreamConnection.ts` exports it. */
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import type * as Redacted from "effect/Redacted"
import type * as Stream from "effect/Stream"
import type { StreamRequestError } from "../../../AmqpError.js"
import { validate } from "../../errors/validate.js"
import type { Event, State } from "../../reconnect/events.js"
import { checkSecret } from "../../reconnect/hosts.js"
import { describeEndpoint } from "../../transport/pipe.js"
import { requireFeature } from "../raw/failures.js"
import type { ManagedConnection } from "./managedConnection.js"

/** What was agreed with the broker, on the latest connect of the main socket. */
export interface Info {
  /** Scheme, host and port. */
  readonly endpoint: string
  /** What the broker says of itself, such as `product` and `version`. */
  readonly serverProperties: Readonly<Record<string, string>>
  readonly frameMax: number
  /** 0 if heartbeats are off. */
  readonly heartbeatSeconds: number
}

/** Something that happened to a stream connection. It is never `Blocked`, as the protocol does not tell of alarms. */
export type StreamEvent = Event<StreamRequestError>

const ManagedKey: unique symbol = Symbol.for("effect-rabbitmq/ManagedStreamConnection")

/** A connection to a broker or a cluster over the stream protocol. It opens and replaces its sockets by itself. */
export interface StreamConnection {
  /** Where the connection stands now. */
  readonly state: Effect.Effect<State>
  /**
   * What happens from now on. It opens with the event that tells where things stand, and ends after `Closed`.
   * A subscriber that falls more than 1,024 events behind loses the oldest.
   */
  readonly events: Stream.Stream<StreamEvent>
  /** What was agreed with the broker. */
  readonly info: Effect.Effect<Info>
  /** Hands the broker a new secret on every socket. Later sockets log in with it. It needs RabbitMQ 3.13. */
  readonly updateSecret: (secret: string | Redacted.Redacted<string>) => Effect.Effect<void, StreamRequestError>
  /**
   * Stops the consumers, waits for outstanding confirms, and closes. Closing the scope does the same.
   * From inside a handler it only starts the shutdown, because that waits for the handler.
   */
  readonly close: Effect.Effect<void>
}

/** The tag of the stream connection service. */
export const StreamConnection: Context.Tag<StreamConnection, StreamConnection> = Context.GenericTag(
  "effect-rabbitmq/StreamConnection"
)

/** Behind a function, so that inspecting the service shows nothing of the connection. */
interface WithManaged extends StreamConnection {
  readonly [ManagedKey]: () => ManagedConnection
}

export const currentConnection: Effect.Effect<ManagedConnection, never, StreamConnection> = Effect.map(
  StreamConnection,
  (service) => (service as WithManaged)[ManagedKey]()
)

/** The main socket goes first, so that a secret that is refused ends no other. */
const updateSecret = (
  connection: ManagedConnection,
  secret: Redacted.Redacted<string>
): Effect.Effect<void, StreamRequestError> =>
  Effect.gen(function* () {
    const { manualSecrets } = connection
    yield* requireFeature(connection.main.version, "updating a secret", "")
    // Set first: during an outage the old secret may be what keeps the connection from coming back.
    manualSecrets.offer(secret)
    yield* Effect.tapError(
      connection.request("SaslAuthenticate", (main) => main.updateSecret(secret)),
      (error) => Effect.sync(() => error._tag !== "RequestTimeout" && manualSecrets.withdraw(secret))
    )
    manualSecrets.accept(secret)
    yield* Effect.forEach(
      connection.sockets.all,
      (raw) => Effect.catchTag(raw.updateSecret(secret), "ConnectionClosed", () => Effect.void),
      {
        concurrency: "unbounded",
        discard: true
      }
    )
  })

export const connectionOf = (connection: ManagedConnection): StreamConnection => {
  const service: WithManaged = {
    [ManagedKey]: () => connection,
    state: Effect.sync(() => connection.state),
    events: connection.events,
    info: Effect.sync(() => {
      const { frameMax, heartbeatSeconds, serverProperties } = connection.main.negotiated
      return { endpoint: describeEndpoint(connection.endpoint), serverProperties, frameMax, heartbeatSeconds }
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
