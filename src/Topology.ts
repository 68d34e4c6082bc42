/**
 * Exchanges, queues and bindings. What is declared here is recorded, and comes back after an outage.
 * Wherever a queue or an exchange is asked for, a handle or a name will do. Only a message's own fields take names alone.
 *
 * @module
 */
import * as Effect from "effect/Effect"
import type * as Scope from "effect/Scope"
import type { RequestError } from "./AmqpError.js"
import { type Exchange, exchangeHandle, type Queue, queueHandle, sharedOperations } from "./internal/amqp091/handles.js"
import { type Connection, currentConnection } from "./internal/amqp091/managed/service.js"
import type { QueueRef } from "./internal/amqp091/state/topologyRecord.js"
import type { BindingOptions, ExchangeOptions } from "./internal/amqp091/topology/exchangeOptions.js"
import { declareQueueOn, type Operations } from "./internal/amqp091/topology/operations.js"
import type { QueueOptions, TemporaryQueueOptions } from "./internal/amqp091/topology/queueOptions.js"
import { queueRef } from "./internal/amqp091/topology/queueRef.js"
import {
  type DeleteExchangeOptions,
  type DeleteQueueOptions,
  sharedTopologyChannel
} from "./internal/amqp091/topology/topologyChannel.js"
import { type Named, nameOf } from "./internal/topology/named.js"

export type { GetOptions, GetResult } from "./internal/amqp091/consuming/get.js"
export type {
  DeleteExchangeOptions,
  DeleteQueueOptions,
  QueueStatus
} from "./internal/amqp091/topology/topologyChannel.js"
export type { Named } from "./internal/topology/named.js"
export type { BindingOptions, ExchangeOptions } from "./internal/amqp091/topology/exchangeOptions.js"
export type { Exchange, Queue } from "./internal/amqp091/handles.js"
export type { QueueOptions, QueueType, TemporaryQueueOptions } from "./internal/amqp091/topology/queueOptions.js"

type Request<A = void> = Effect.Effect<A, RequestError, Connection>

const operate = <A>(request: (operations: Operations) => Effect.Effect<A, RequestError>): Request<A> =>
  Effect.flatMap(currentConnection, (connection) => request(sharedOperations(connection)))

const thenExchange = (request: Request, name: string): Request<Exchange> =>
  Effect.zipWith(request, currentConnection, (_, connection) => exchangeHandle(connection, name))

/** Makes an exchange, durable by default, or checks that the existing one is the same. */
export const exchange = (name: string, options?: ExchangeOptions): Request<Exchange> =>
  thenExchange(
    operate((operations) => operations.declareExchange(name, options)),
    name
  )

/** Makes a queue, durable by default, or checks that the existing one is the same. The broker names one that has no name. */
export const queue = <const Type extends string = "classic">(
  name: string,
  options?: QueueOptions<Type>
): Request<Queue> =>
  Effect.flatMap(currentConnection, (connection) =>
    Effect.map(declareQueueOn(sharedTopologyChannel(connection), name, options), (declared) =>
      queueHandle(connection, declared.queue)
    )
  )

/** An exclusive, server-named queue, which the scope deletes. After an outage it is empty, and has a new name. */
export const temporaryQueue = (
  options?: TemporaryQueueOptions
): Effect.Effect<Queue, RequestError, Connection | Scope.Scope> =>
  Effect.flatMap(currentConnection, (connection) => {
    const topologyChannel = sharedTopologyChannel(connection)
    let made: QueueRef | undefined
    const discard = () =>
      made && connection.record.queues.has(made.name) ? topologyChannel.discardQueue(made) : Effect.void
    const declare = declareQueueOn(topologyChannel, "", { ...options, exclusive: true }, (queue) => (made = queue))
    // The finalizer comes first, so that no interruption can fall between the broker's answer and it.
    return Effect.zipWith(Effect.addFinalizer(discard), declare, (_, { queue }) => queueHandle(connection, queue))
  })

/** The handle of an exchange that exists. Otherwise it fails with `ChannelClosed`, for the reason `"NotFound"`. */
export const checkExchange = (exchange: Named): Request<Exchange> =>
  thenExchange(
    operate((operations) => operations.checkExchange(exchange)),
    nameOf(exchange)
  )

/** The handle of a queue that exists. Otherwise it fails with `ChannelClosed`, for the reason `"NotFound"`. */
export const checkQueue = (queue: Named): Request<Queue> =>
  Effect.flatMap(currentConnection, (connection) =>
    Effect.map(sharedOperations(connection).checkQueue(queue), () =>
      queueHandle(connection, queueRef(connection, queue))
    )
  )

/** Routes what matches from the exchange to the queue. */
export const bindQueue = (queue: Named, exchange: Named, options?: BindingOptions): Request =>
  operate((operations) => operations.bindQueue(queue, exchange, options))

/** Removes what `bindQueue` made. */
export const unbindQueue = (queue: Named, exchange: Named, options?: BindingOptions): Request =>
  operate((operations) => operations.unbindQueue(queue, exchange, options))

/** Routes what matches from `source` on to `destination`. */
export const bindExchange = (destination: Named, source: Named, options?: BindingOptions): Request =>
  operate((operations) => operations.bindExchange(destination, source, options))

/** Removes what `bindExchange` made. */
export const unbindExchange = (destination: Named, source: Named, options?: BindingOptions): Request =>
  operate((operations) => operations.unbindExchange(destination, source, options))

/** Removes the messages of a queue that are ready, and gives their number. */
export const purgeQueue = (queue: Named): Request<number> => operate((operations) => operations.purgeQueue(queue))

/** Deletes a queue, and gives the number of messages that it held. One that does not exist is no failure. */
export const deleteQueue = (queue: Named, options?: DeleteQueueOptions): Request<number> =>
  operate((operations) => operations.deleteQueue(queue, options))

/** Deletes an exchange and its bindings. One that does not exist is no failure. */
export const deleteExchange = (exchange: Named, options?: DeleteExchangeOptions): Request =>
  operate((operations) => operations.deleteExchange(exchange, options))
