/**
 * Consuming a queue. Each consumer has a channel of its own, and comes back by itself after an outage.
 *
 * @module
 */
import * as Effect from "effect/Effect"
import type * as Layer from "effect/Layer"
import type * as Scope from "effect/Scope"
import type * as Stream from "effect/Stream"
import type { ConsumeError, DecodeFailed, RequestError } from "./AmqpError.js"
import { consumerLayer } from "./internal/amqp091/consuming/consumerLayer.js"
import type { Delivery } from "./internal/amqp091/consuming/delivery.js"
import { deliveryStream } from "./internal/amqp091/consuming/deliveryStream.js"
import type { ConsumerOptions, StreamOptions } from "./internal/amqp091/consuming/options.js"
import { type BatchHandler, type Handler, makeQueueConsumer } from "./internal/amqp091/consuming/queueConsumer.js"
import { startQueueConsumer } from "./internal/amqp091/consuming/startConsumer.js"
import type { Connection } from "./internal/amqp091/managed/service.js"
import { BatchKey, type BatchOptions } from "./internal/handlers/batchHandler.js"
import { runUntilInterrupted } from "./internal/handlers/lifecycle.js"
import type { Pausable } from "./internal/handlers/pausable.js"
import { decodingBatch, decodingKey } from "./internal/handlers/typedBodies.js"
import { withDecoded, type DecodingFormat, type Encoded } from "./internal/message/codec.js"
import type { Named } from "./internal/topology/named.js"

export type { BatchOptions } from "./internal/handlers/batchHandler.js"
export type { Running } from "./internal/handlers/lifecycle.js"
export type { Pausable } from "./internal/handlers/pausable.js"
export type {
  ConsumerOptions as Options,
  FailurePolicy,
  RetryPolicy,
  StreamOptions
} from "./internal/amqp091/consuming/options.js"
export type { BatchHandler, Handler } from "./internal/amqp091/consuming/queueConsumer.js"

/**
 * Runs a handler for each delivery of a queue, until it is interrupted or the connection is closed. Then it lets running
 * handlers finish, and gives the rest back. A handler's failure is logged, goes by `onFailure`, and stops nothing.
 */
export const run = <E, R>(
  queue: Named,
  handler: Handler<E, R>,
  options: ConsumerOptions<NoInfer<E>> = {}
): Effect.Effect<void, ConsumeError, Connection | R> => runUntilInterrupted(makeQueueConsumer(queue, handler, options))

/** Like `run`, in the background until the scope closes. It returns once the broker has accepted the consumer. */
export const start = <E, R>(
  queue: Named,
  handler: Handler<E, R>,
  options: ConsumerOptions<NoInfer<E>> = {}
): Effect.Effect<Pausable<ConsumeError>, RequestError, Connection | Scope.Scope | R> =>
  startQueueConsumer(queue, (named, requeueCounts) => makeQueueConsumer(named, handler, options, requeueCounts))

/** A consumer for the lifetime of the layer. A failure to start fails the layer, and after a later one it starts again. */
export const layer = <E, R>(
  queue: Named,
  handler: Handler<E, R>,
  options?: ConsumerOptions<NoInfer<E>>
): Layer.Layer<never, RequestError, Connection | R> =>
  consumerLayer(queue, () => makeQueueConsumer(queue, handler, options ?? {}))

/** The deliveries of a queue, to be settled by hand while the stream runs. Those that are not go back when it ends. */
export const stream = (queue: Named, options: StreamOptions = {}): Stream.Stream<Delivery, ConsumeError, Connection> =>
  deliveryStream(queue, options)

/**
 * A handler that gets the body decoded, by a `Schema` as JSON or by a codec.
 * A body that does not decode fails with `DecodeFailed`, and by default or under a retry policy is parked at once.
 */
export const decoded =
  <A, I, FormatR, E, R, D extends Encoded = Delivery>(
    format: DecodingFormat<A, I, FormatR>,
    handler: (value: A, delivery: D) => Effect.Effect<unknown, E, R>
  ): ((delivery: D) => Effect.Effect<unknown, E | DecodeFailed, R | FormatR>) =>
  (delivery) =>
    withDecoded(format, delivery, (value: A) => handler(value, delivery))

/** A handler that gets deliveries in batches. Its result counts for each one that it has not settled by hand. */
export const batched = <E, R, D = Delivery>(
  options: BatchOptions,
  handler: (deliveries: ReadonlyArray<D>) => Effect.Effect<unknown, E, R>
): BatchHandler<E, R, D> => ({ [BatchKey]: { ...options, handle: (deliveries) => handler(deliveries) } })

/**
 * Like `batched`, with the bodies decoded. Each value has the index of its delivery. A body that does not decode is left
 * out, and fails by itself as it would with `decoded`.
 */
export const batchedAs = <A, I, FormatR, E, R, D extends Encoded = Delivery>(
  format: DecodingFormat<A, I, FormatR>,
  options: BatchOptions,
  handler: (values: ReadonlyArray<A>, deliveries: ReadonlyArray<D>) => Effect.Effect<unknown, E, R>
): BatchHandler<E | DecodeFailed, R | FormatR, D> => ({
  [BatchKey]: { ...options, handle: decodingBatch(format, handler) }
})

/**
 * A `key` option that reads the decoded body. The format must decode without waiting, and need cover only the fields of
 * the key. A body that does not decode has no key, and goes to the handler all the same.
 */
export const keyAs = <A, I, D extends Encoded = Delivery>(
  format: DecodingFormat<A, I, never>,
  keyOf: (value: A, delivery: D) => string | number | bigint | undefined
): ((delivery: D) => string | number | bigint | undefined) => decodingKey(format, keyOf)
