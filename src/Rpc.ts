/**
 * Request and reply over RabbitMQ's direct reply-to. Either side may be any AMQP client that follows the usual
 * convention: the reply goes to `replyTo`, with the request's `correlationId`.
 *
 * @module
 */
import * as Effect from "effect/Effect"
import type * as Layer from "effect/Layer"
import type * as Scope from "effect/Scope"
import type { ConsumeError, DecodeFailed, InvalidInput, RequestError } from "./AmqpError.js"
import { consumerLayer } from "./internal/amqp091/consuming/consumerLayer.js"
import type { Delivery } from "./internal/amqp091/consuming/delivery.js"
import type { SubscriptionOptions } from "./internal/amqp091/consuming/options.js"
import { makeQueueConsumer } from "./internal/amqp091/consuming/queueConsumer.js"
import { startQueueConsumer } from "./internal/amqp091/consuming/startConsumer.js"
import { type Connection, currentConnection } from "./internal/amqp091/managed/service.js"
import { type Client, type ClientOptions, openClient } from "./internal/amqp091/rpc/client.js"
import { type Contract, typedHandler } from "./internal/amqp091/rpc/contract.js"
import { replying, type RpcHandler } from "./internal/amqp091/rpc/server.js"
import { runUntilInterrupted } from "./internal/handlers/lifecycle.js"
import type { HandlerOptions } from "./internal/handlers/options.js"
import type { Pausable } from "./internal/handlers/pausable.js"
import type { Named } from "./internal/topology/named.js"

export type {
  Client,
  ClientOptions,
  RpcCallOptions as CallOptions,
  RpcError as CallError
} from "./internal/amqp091/rpc/client.js"
export type { Contract } from "./internal/amqp091/rpc/contract.js"
export type { RpcHandler as Handler, RpcMessage as Message } from "./internal/amqp091/rpc/server.js"

/** The options of a server, which are those of a consumer. */
export interface ServerOptions extends SubscriptionOptions, HandlerOptions<Delivery> {}

/** A request whose handler was cut short is requeued. In a waiting queue it would outlive its caller. */
const makeServer = <E, R>(queue: Named, handler: RpcHandler<E, R>, options: ServerOptions) =>
  makeQueueConsumer(queue, replying(handler, options), { ...options, onFailure: "requeue" })

/** Opens a client, on a channel of its own. */
export const client = (options: ClientOptions = {}): Effect.Effect<Client, RequestError, Connection | Scope.Scope> =>
  Effect.flatMap(currentConnection, (connection) => openClient(connection, options))

/**
 * Answers the requests of a queue, until it is interrupted. A request is acked once its reply is confirmed.
 * A handler's failure is logged, and reaches the caller as `RpcFailed` with the error's tag and message, unless the
 * contract has a format for it. A defect's text stays in the log.
 */
export const serve = <E, R>(
  queue: Named,
  handler: RpcHandler<E, R>,
  options: ServerOptions = {}
): Effect.Effect<void, ConsumeError, Connection | R> => runUntilInterrupted(makeServer(queue, handler, options))

/** Like `serve`, in the background until the scope closes. It returns once the broker has accepted the consumer. */
export const start = <E, R>(
  queue: Named,
  handler: RpcHandler<E, R>,
  options: ServerOptions = {}
): Effect.Effect<Pausable<ConsumeError>, RequestError, Connection | Scope.Scope | R> =>
  startQueueConsumer(queue, (named) => makeServer(named, handler, options))

/** A server for the lifetime of the layer. A failure to start fails the layer, and after a later one it starts again. */
export const layer = <E, R>(
  queue: Named,
  handler: RpcHandler<E, R>,
  options?: ServerOptions
): Layer.Layer<never, RequestError, Connection | R> =>
  consumerLayer(queue, () => makeServer(queue, handler, options ?? {}))

/** A server's handler that takes and gives values, for a client's `callAs` with the same contract. */
export const typed = <Request, Response, RequestI, ResponseI, FormatR, E, R, Failure = never, FailureI = never>(
  contract: Contract<Request, Response, RequestI, ResponseI, FormatR, Failure, FailureI>,
  handler: (request: Request, delivery: Delivery) => Effect.Effect<NoInfer<Response>, E, R>
): RpcHandler<E | DecodeFailed | InvalidInput, R | FormatR> => typedHandler(contract, handler)
