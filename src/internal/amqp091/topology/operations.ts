/** The topology methods as users call them, by handle or by name. `Topology` and `Channel` both stand on these. */
import * as Effect from "effect/Effect"
import type { RequestError } from "../../../AmqpError.js"
import { validate } from "../../errors/validate.js"
import type { Named } from "../../topology/named.js"
import type { Binding, QueueRef } from "../state/topologyRecord.js"
import {
  bindingOf,
  type BindingOptions,
  exchangeDeclaration,
  exchangeName,
  type ExchangeOptions
} from "./exchangeOptions.js"
import { type AnyQueueOptions, queueDeclaration, type QueueOptions } from "./queueOptions.js"
import { queueRef } from "./queueRef.js"
import type { DeleteExchangeOptions, DeleteQueueOptions, QueueStatus, TopologyChannel } from "./topologyChannel.js"

type Request<A = void> = Effect.Effect<A, RequestError>

/** The broker's answer to the declaration of a queue. */
export interface DeclaredQueue extends QueueStatus {
  /** For a server-named queue, it follows a recovery. */
  readonly name: string
}

/** The methods that declare, bind and delete. What they do is recorded, and comes back after an outage. */
export interface Operations {
  /** Makes an exchange, or checks that the existing one is the same. */
  readonly declareExchange: (name: string, options?: ExchangeOptions) => Request
  /** Fails with `ChannelClosed`, for the reason `"NotFound"`, unless the exchange exists. */
  readonly checkExchange: (exchange: Named) => Request
  /** Deletes an exchange and its bindings. One that does not exist is no failure. */
  readonly deleteExchange: (exchange: Named, options?: DeleteExchangeOptions) => Request
  /** Routes what matches from `source` on to `destination`. */
  readonly bindExchange: (destination: Named, source: Named, options?: BindingOptions) => Request
  /** Removes what `bindExchange` made. */
  readonly unbindExchange: (destination: Named, source: Named, options?: BindingOptions) => Request
  /** Makes a queue, or checks that the existing one is the same. With an empty name the broker names it. */
  readonly declareQueue: <const Type extends string = "classic">(
    name: string,
    options?: QueueOptions<Type>
  ) => Request<DeclaredQueue>
  /** Fails with `ChannelClosed`, for the reason `"NotFound"`, unless the queue exists. */
  readonly checkQueue: (queue: Named) => Request<QueueStatus>
  /** Removes the messages that are ready, and gives their number. */
  readonly purgeQueue: (queue: Named) => Request<number>
  /** Deletes a queue, and gives the number of messages that it held. One that does not exist is no failure. */
  readonly deleteQueue: (queue: Named, options?: DeleteQueueOptions) => Request<number>
  /** Routes what matches from the exchange to the queue. */
  readonly bindQueue: (queue: Named, exchange: Named, options?: BindingOptions) => Request
  /** Removes what `bindQueue` made. */
  readonly unbindQueue: (queue: Named, exchange: Named, options?: BindingOptions) => Request
}

const checked = <A, B>(check: () => A, request: (input: A) => Request<B>): Request<B> =>
  Effect.flatMap(validate(check), request)

export const declareQueueOn = (
  topologyChannel: TopologyChannel,
  name: string,
  options: object = {},
  onDeclared?: (queue: QueueRef) => void
): Request<QueueStatus & { readonly queue: QueueRef }> =>
  checked(
    () => queueDeclaration(name, options as AnyQueueOptions),
    (declaration) => topologyChannel.declareQueue(declaration, onDeclared)
  )

export const operationsOf = (topologyChannel: TopologyChannel): Operations => {
  const { connection } = topologyChannel
  const binder =
    (change: "bind" | "unbind", kind: Binding["destinationKind"]) =>
    (destination: Named, source: Named, options: BindingOptions = {}): Request =>
      checked(
        () => bindingOf(connection, kind, destination, source, options),
        (binding) => topologyChannel.changeBinding(change, binding)
      )
  const onQueue = <A>(queue: Named, request: (ref: QueueRef) => Request<A>) =>
    checked(() => queueRef(connection, queue), request)
  const onExchange = (exchange: Named, request: (name: string) => Request) =>
    checked(() => exchangeName(exchange), request)
  return {
    declareExchange: (name, options = {}) =>
      checked(
        () => exchangeDeclaration(name, options),
        (declaration) => topologyChannel.declareExchange(declaration)
      ),
    checkExchange: (exchange) => onExchange(exchange, (name) => topologyChannel.checkExchange(name)),
    deleteExchange: (exchange, options = {}) =>
      onExchange(exchange, (name) => topologyChannel.deleteExchange(name, options)),
    bindExchange: binder("bind", "exchange"),
    unbindExchange: binder("unbind", "exchange"),
    declareQueue: (name, options) =>
      Effect.map(declareQueueOn(topologyChannel, name, options), ({ queue, ...status }) => ({
        ...status,
        get name() {
          return queue.name
        }
      })),
    checkQueue: (queue) => onQueue(queue, (ref) => topologyChannel.checkQueue(ref)),
    purgeQueue: (queue) => onQueue(queue, (ref) => topologyChannel.purgeQueue(ref)),
    deleteQueue: (queue, options = {}) => onQueue(queue, (ref) => topologyChannel.deleteQueue(ref, options)),
    bindQueue: binder("bind", "queue"),
    unbindQueue: binder("unbind", "queue")
  }
}
