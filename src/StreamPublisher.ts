/**
 * Publishing to a stream or a super stream over the stream protocol, with confirms and within limits on what is in flight.
 *
 * @module
 */
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import type * as Scope from "effect/Scope"
import type { StreamRequestError } from "./AmqpError.js"
import { currentConnection, type StreamConnection } from "./internal/stream/managed/service.js"
import type { StreamPublisherOptions } from "./internal/stream/publishing/options.js"
import { openPublisher, type StreamPublisher as Operations } from "./internal/stream/publishing/publisher.js"
import type { Named } from "./internal/topology/named.js"

export type { CallOptions } from "./internal/publishing/options.js"
export type { Compression } from "./internal/stream/message/compression.js"
export type { StreamEnvelope as Envelope, StreamMessage as Message } from "./internal/stream/message/streamMessage.js"
export type { StreamPublisherOptions as Options } from "./internal/stream/publishing/options.js"
export type { Receipt } from "./internal/stream/publishing/publisher.js"

/** Publishes to one stream or super stream. Its messages reach each stream in the order of the calls. */
export interface StreamPublisher extends Operations {}

/** The tag of the publisher that `layer` provides. */
export const StreamPublisher: Context.Tag<StreamPublisher, StreamPublisher> = Context.GenericTag(
  "effect-rabbitmq/StreamPublisher"
)

/**
 * Opens a publisher for a handle or a name. Closing the scope waits for outstanding confirms up to `closeTimeout`, then
 * fails the rest.
 */
export const make = (
  stream: Named,
  options: StreamPublisherOptions = {}
): Effect.Effect<StreamPublisher, StreamRequestError, StreamConnection | Scope.Scope> =>
  Effect.flatMap(currentConnection, (connection) => openPublisher(connection, stream, options))

/** A publisher for the lifetime of the layer. */
export const layer = (
  stream: Named,
  options?: StreamPublisherOptions
): Layer.Layer<StreamPublisher, StreamRequestError, StreamConnection> =>
  Layer.scoped(StreamPublisher, make(stream, options))
