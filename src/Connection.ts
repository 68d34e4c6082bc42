/**
 * A connection to RabbitMQ. Everything else in this library asks for one.
 *
 * @module
 */
import type * as Config from "effect/Config"
import type { ConfigError } from "effect/ConfigError"
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import type * as Scope from "effect/Scope"
import type { ConnectError } from "./AmqpError.js"
import { openManagedConnection } from "./internal/amqp091/managed/openConnection.js"
import type { ConnectionOptions } from "./internal/amqp091/managed/options.js"
import { Connection, connectionOf, currentConnection } from "./internal/amqp091/managed/service.js"
import { loadOptions, type WithConfig } from "./internal/reconnect/config.js"
import type { Health } from "./internal/reconnect/health.js"

export type { Event, State } from "./internal/reconnect/events.js"
export type { ConsumerHealth, Health } from "./internal/reconnect/health.js"
export type { ConnectionOptions as Options } from "./internal/amqp091/managed/options.js"
export { Connection, type Info } from "./internal/amqp091/managed/service.js"

/** Connects, and closes in good order with the scope. It tries each host once, unless `connectSchedule` is given. */
export const make = (options: ConnectionOptions = {}): Effect.Effect<Connection, ConnectError, Scope.Scope> =>
  Effect.map(openManagedConnection(options), connectionOf)

/** A connection for the lifetime of the layer. */
export const layer = (options?: ConnectionOptions): Layer.Layer<Connection, ConnectError> =>
  Layer.scoped(Connection, make(options))

/** Where the connection and each of its consumers stand now, as for a readiness probe. It asks the broker nothing. */
export const health: Effect.Effect<Health, never, Connection> = Effect.map(currentConnection, ({ consumers, state }) =>
  consumers.health(state)
)

/** The options of a connection, where each one, and each TLS option, may be a `Config`. */
export type ConfigOptions = WithConfig<ConnectionOptions>

/** Like `layer`, with options from the application's configuration: `{ url: Config.redacted("AMQP_URL") }`. */
export const layerConfig = (
  options: ConfigOptions | Config.Config<ConnectionOptions>
): Layer.Layer<Connection, ConnectError | ConfigError> =>
  Layer.scoped(Connection, Effect.flatMap(loadOptions<ConnectionOptions>(options), make))
