/**
 * RabbitMQ streams: logs that are read from an offset, and that reading does not empty.
 * Declare one with `Topology.queue(name, { type: "stream" })`, and publish to it like any queue.
 *
 * @module
 */
import * as Effect from "effect/Effect"
import type * as Layer from "effect/Layer"
import type * as Scope from "effect/Scope"
import type { ConsumeError, DecodeFailed, InvalidInput, OffsetStoreFailed, RequestError } from "./AmqpError.js"
import { consumerLayer } from "./internal/amqp091/consuming/consumerLayer.js"
import { startConsumer } from "./internal/amqp091/consuming/startConsumer.js"
import { sharedOperations } from "./internal/amqp091/handles.js"
import { type Connection, currentConnection } from "./internal/amqp091/managed/service.js"
import type { StreamConsumerOptions, StreamDelivery } from "./internal/amqp091/streams/options.js"
import { makeStreamConsumer, type StreamConsumer } from "./internal/amqp091/streams/streamConsumer.js"
import {
  declareSuperStream as declare,
  type SuperStream,
  superStreamOf
} from "./internal/amqp091/streams/superStream.js"
import type { StreamSettings } from "./internal/amqp091/topology/queueOptions.js"
import { mergeTables } from "./internal/data/table.js"
import { validate } from "./internal/errors/validate.js"
import { type Running as RunningConsumer, runUntilInterrupted } from "./internal/handlers/lifecycle.js"
import type { Pausable } from "./internal/handlers/pausable.js"
import { FILTER_VALUE } from "./internal/message/filterValue.js"
import type { Envelope } from "./internal/message/message.js"
import type { Named } from "./internal/topology/named.js"
import type { Partitioning } from "./internal/topology/streams.js"

export type { Offset, OffsetStore } from "./internal/handlers/streamOptions.js"
export type { StreamConsumerOptions as Options, StreamDelivery } from "./internal/amqp091/streams/options.js"
export type { Partitioning } from "./internal/topology/streams.js"
export type { SuperStream } from "./internal/amqp091/streams/superStream.js"

/** A stream consumer that runs in the background, until its scope closes. */
export interface Running<E> extends RunningConsumer<E> {
  /** For each stream that has delivered, or has a saved offset: the highest offset up to which all is handled. */
  readonly offsets: Effect.Effect<Readonly<Record<string, number>>>
}

/**
 * Runs a handler for each message of a stream, or of all partitions of a super stream, until it is interrupted.
 * After an outage it goes on where it was. If a handler fails, so does this, and the offset stays before its message.
 */
export const consume = <E, R>(
  stream: Named | SuperStream,
  handler: (delivery: StreamDelivery) => Effect.Effect<unknown, E, R>,
  options: StreamConsumerOptions = {}
): Effect.Effect<void, E | ConsumeError | DecodeFailed | OffsetStoreFailed, Connection | R> =>
  runUntilInterrupted(makeStreamConsumer(stream, handler, options))

/** Like `consume`, in the background until the scope closes. It returns once the broker has accepted the consumer. */
export const start = <E, R>(
  stream: Named | SuperStream,
  handler: (delivery: StreamDelivery) => Effect.Effect<unknown, E, R>,
  options: StreamConsumerOptions = {}
): Effect.Effect<
  Running<E | ConsumeError | DecodeFailed> & Pausable<E | ConsumeError | DecodeFailed>,
  RequestError | OffsetStoreFailed,
  Connection | Scope.Scope | R
> =>
  Effect.map(
    startConsumer<RequestError | OffsetStoreFailed, E | DecodeFailed, R | Connection, StreamConsumer<E>>((previous) =>
      makeStreamConsumer(stream, handler, options, previous)
    ),
    ({ current, ...pausable }) => ({ ...pausable, offsets: Effect.suspend(() => current().offsets) })
  )

/** A stream consumer for the lifetime of the layer. A failure to start fails the layer, and after a later one it starts again where it was. */
export const layer = <E, R>(
  stream: Named | SuperStream,
  handler: (delivery: StreamDelivery) => Effect.Effect<unknown, E, R>,
  options?: StreamConsumerOptions
): Layer.Layer<never, RequestError | OffsetStoreFailed, Connection | R> =>
  consumerLayer(stream, (previous?: StreamConsumer<E>) => makeStreamConsumer(stream, handler, options ?? {}, previous))

/** Gives a message the value that a consumer's `filter` looks for. */
export const withFilterValue = <M extends Envelope & { readonly body: unknown }>(message: M, value: string): M => ({
  ...message,
  headers: mergeTables(message.headers, { [FILTER_VALUE]: value })
})

/** Describes a super stream that was declared elsewhere. It asks the broker nothing. */
export const superStream = (name: string, options: Partitioning): Effect.Effect<SuperStream, InvalidInput> =>
  validate(() => superStreamOf(name, options))

/** Declares a super stream: its exchange, its partitions with these settings, and their bindings. */
export const declareSuperStream = (
  name: string,
  options: Partitioning & StreamSettings
): Effect.Effect<SuperStream, RequestError, Connection> =>
  Effect.tap(superStream(name, options), (described) =>
    Effect.flatMap(currentConnection, (connection) => declare(sharedOperations(connection), described, options))
  )
