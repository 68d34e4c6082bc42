/**
 * A connection to RabbitMQ over its stream protocol, which needs the plugin `rabbitmq_stream`. `StreamTopology`,
 * `StreamPublisher` and `StreamConsumer` ask for one.
 *
 * @module
 */
import type * as Config from "effect/Config"
import type { ConfigError } from "effect/ConfigError"
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import type * as Scope from "effect/Scope"
import type { ConnectError } from "./AmqpError.js"
import { loadOptions, type WithConfig } from "./internal/reconnect/config.js"
import type { Health } from "./internal/reconnect/health.js"
import { openManagedConnection } from "./internal/stream/managed/openConnection.js"
import type { StreamConnectionOptions } from "./internal/stream/managed/options.js"
import { connectionOf, currentConnection, StreamConnection } from "./internal/stream/managed/service.js"

export type { State } from "./internal/reconnect/events.js"
export type { ConsumerHealth, Health } from "./internal/reconnect/health.js"
export type { StreamConnectionOptions as Options } from "./internal/stream/managed/options.js"
export { type Info, StreamConnection, type StreamEvent as Event } from "./internal/stream/managed/service.js"
export type { NodeAddress } from "./internal/stream/wire/commands.js"

/**
 * Connects to a `rabbitmq-stream://` or `rabbitmq-stream+tls://` URL, and closes in good order with the scope.
 * It tries each host once, unless `connectSchedule` is given.
 */
export const make = (
  options: StreamConnectionOptions = {}
): Effect.Effect<StreamConnection, ConnectError, Scope.Scope> =>
  Effect.map(openManagedConnection(options), connectionOf)

/** A connection for the lifetime of the layer. */
export const layer = (options?: StreamConnectionOptions): Layer.Layer<StreamConnection, ConnectError> =>
  Layer.scoped(StreamConnection, make(options))

/** The options of a connection, where each one, and each TLS option, may be a `Config`. */
export type ConfigOptions = WithConfig<StreamConnectionOptions>

/** Like `layer`, with options from the application's configuration: `{ url: Config.redacted("STREAM_URL") }`. */
export const layerConfig = (
  options: ConfigOptions | Config.Config<StreamConnectionOptions>
): Layer.Layer<StreamConnection, ConnectError | ConfigError> =>
  Layer.scoped(StreamConnection, Effect.flatMap(loadOptions<StreamConnectionOptions>(options), make))

/** Where the connection and each of its consumers stand now, as for a readiness probe. It asks the broker nothing. */
export const health: Effect.Effect<Health, never, StreamConnection> = Effect.map(
  currentConnection,
  ({ consumers, state }) => consumers.health(state)
)
