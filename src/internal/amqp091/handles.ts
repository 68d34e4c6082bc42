/** Handles for queues and exchanges. They hold no resource, and last as long as their connection. */
import * as Effect from "effect/Effect"
import type { PublishError, RequestError } from "../../AmqpError.js"
import { withEncoded, type EncodingFormat, type TypedMessage } from "../message/codec.js"
import { type Completed, completed, type Message, withBody } from "../message/message.js"
import type { CallOptions } from "../publishing/options.js"
import type { Named } from "../topology/named.js"
import { getOne, type GetOptions, type GetResult } from "./consuming/get.js"
import { ManagedChannel } from "./managed/managedChannel.js"
import type { ManagedConnection } from "./managed/managedConnection.js"
import { perConnection } from "./managed/service.js"
import { publishShared } from "./publishing/publisher.js"
import { type QueueRef, queueType } from "./state/topologyRecord.js"
import type { BindingOptions } from "./topology/exchangeOptions.js"
import { type Operations, operationsOf } from "./topology/operations.js"
import {
  type DeleteExchangeOptions,
  type DeleteQueueOptions,
  type QueueStatus,
  sharedTopologyChannel
} from "./topology/topologyChannel.js"

/** A queue on the broker. */
export interface Queue {
  /** For a server-named queue, it follows a recovery. */
  readonly name: string
  /** Asks the broker how full and how busy it is. */
  readonly status: Effect.Effect<QueueStatus, RequestError>
  /** Routes what matches from the exchange to this queue. */
  readonly bind: (exchange: Named, options?: BindingOptions) => Effect.Effect<void, RequestError>
  /** Removes what `bind` made. */
  readonly unbind: (exchange: Named, options?: BindingOptions) => Effect.Effect<void, RequestError>
  /** Removes the messages that are ready, and gives their number. */
  readonly purge: () => Effect.Effect<number, RequestError>
  /** Deletes it, and gives the number of messages that it held. */
  readonly delete: (options?: DeleteQueueOptions) => Effect.Effect<number, RequestError>
  /** Fetches one message, if there is one, to be settled by hand. To take many, use a `Consumer`. */
  readonly get: (options?: GetOptions) => GetResult
  /** Publishes straight to this queue with a confirm, through a publisher that the connection's handles share. */
  readonly publish: (
    message: Omit<Message, "exchange" | "routingKey">,
    options?: CallOptions
  ) => Effect.Effect<void, PublishError>
  /** Like `publish`, for a value that a `Schema` encodes as JSON, or a codec in its own way. */
  readonly publishAs: <A, I, R>(
    format: EncodingFormat<A, I, R>,
    message: Omit<TypedMessage<NoInfer<A>>, "exchange" | "routingKey">,
    options?: CallOptions
  ) => Effect.Effect<void, PublishError, R>
}

/** An exchange on the broker. */
export interface Exchange {
  readonly name: string
  /** Routes what matches from `source` on to this exchange. */
  readonly bind: (source: Named, options?: BindingOptions) => Effect.Effect<void, RequestError>
  /** Removes what `bind` made. */
  readonly unbind: (source: Named, options?: BindingOptions) => Effect.Effect<void, RequestError>
  /** Deletes it, with its bindings. */
  readonly delete: (options?: DeleteExchangeOptions) => Effect.Effect<void, RequestError>
  /** Publishes to this exchange with a confirm, through a publisher that the connection's handles share. */
  readonly publish: (message: Omit<Message, "exchange">, options?: CallOptions) => Effect.Effect<void, PublishError>
  /** Like `publish`, for a value that a `Schema` encodes as JSON, or a codec in its own way. */
  readonly publishAs: <A, I, R>(
    format: EncodingFormat<A, I, R>,
    message: Omit<TypedMessage<NoInfer<A>>, "exchange">,
    options?: CallOptions
  ) => Effect.Effect<void, PublishError, R>
}

export const sharedOperations: (connection: ManagedConnection) => Operations = perConnection((connection) =>
  operationsOf(sharedTopologyChannel(connection))
)

/** Not the channel of declarations: a refused declaration closes that, which would requeue what was fetched. */
const getChannel = perConnection((connection) => new ManagedChannel(connection))

const get = (connection: ManagedConnection, queue: QueueRef, options: GetOptions): GetResult =>
  Effect.suspend(() => {
    const channel = getChannel(connection)
    const fetch = getOne(channel, queue, options, (rawChannel) => rawChannel)
    // A get from a missing queue closes this channel and requeues earlier gets, so check first.
    const hasUnsettled = (channel.current?.deliveries.ledger.size ?? 0) > 0 && queueType(queue) !== "stream"
    return hasUnsettled ? Effect.zipRight(sharedTopologyChannel(connection).checkQueue(queue), fetch) : fetch
  })

/** `address` sets where a message goes, on the handle's own copy of it. */
const publishing = (
  connection: ManagedConnection,
  address: (message: Completed) => void
): Pick<Exchange, "publish" | "publishAs"> => {
  const publish = (copy: Completed, options: CallOptions | undefined) => {
    address(copy)
    return publishShared(connection, copy, options)
  }
  return {
    publish: (message, options) => Effect.suspend(() => publish(completed(message), options)),
    publishAs: (format, message, options) =>
      withEncoded(format, message.body, message, (body, contentType) =>
        publish(withBody(completed(message as Message), body, contentType), options)
      )
  }
}

export const queueHandle = (connection: ManagedConnection, queue: QueueRef): Queue => {
  const operations = sharedOperations(connection)
  return {
    get name() {
      return queue.name
    },
    status: operations.checkQueue(queue),
    bind: (exchange, options) => operations.bindQueue(queue, exchange, options),
    unbind: (exchange, options) => operations.unbindQueue(queue, exchange, options),
    purge: () => operations.purgeQueue(queue),
    delete: (options) => operations.deleteQueue(queue, options),
    get: (options = {}) => get(connection, queue, options),
    ...publishing(connection, (message) => {
      message.exchange = ""
      message.routingKey = queue.name
    })
  }
}

export const exchangeHandle = (connection: ManagedConnection, name: string): Exchange => {
  const operations = sharedOperations(connection)
  return {
    name,
    bind: (source, options) => operations.bindExchange(name, source, options),
    unbind: (source, options) => operations.unbindExchange(name, source, options),
    delete: (options) => operations.deleteExchange(name, options),
    ...publishing(connection, (message) => (message.exchange = name))
  }
}
