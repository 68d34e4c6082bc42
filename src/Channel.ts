/**
 * The low level: every AMQP method on one channel. `Topology`, `Publisher` and `Consumer` serve most needs better.
 *
 * @module
 */
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import type * as Scope from "effect/Scope"
import type { RequestError } from "./AmqpError.js"
import type * as api from "./internal/amqp091/channel/api.js"
import { openChannel } from "./internal/amqp091/channel/openChannel.js"
import { type Connection, currentConnection } from "./internal/amqp091/managed/service.js"

export type {
  ChannelOptions as Options,
  ConsumeOptions,
  MultipleOptions,
  Subscription
} from "./internal/amqp091/channel/api.js"
export type { Returned } from "./internal/amqp091/channel/returnedMessages.js"
export type { DeclaredQueue } from "./internal/amqp091/topology/operations.js"

/** Every AMQP method on one channel, which is replaced when the broker closes it. */
export interface Channel extends api.Channel {}

/** The tag of the channel that `layer` provides. */
export const Channel: Context.Tag<Channel, Channel> = Context.GenericTag("effect-rabbitmq/Channel")

/** Opens a channel. Closing the scope sends what is due, and gives unsettled deliveries back. */
export const make = (
  options: api.ChannelOptions = {}
): Effect.Effect<Channel, RequestError, Connection | Scope.Scope> =>
  Effect.flatMap(currentConnection, (connection) => openChannel(connection, options))

/** A channel for the lifetime of the layer. */
export const layer = (options?: api.ChannelOptions): Layer.Layer<Channel, RequestError, Connection> =>
  Layer.scoped(Channel, make(options))
