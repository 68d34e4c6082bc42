/**
 * Publishing with confirms, within limits on what is in flight.
 *
 * @module
 */
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import type * as Scope from "effect/Scope"
import type { RequestError } from "./AmqpError.js"
import { type Connection, currentConnection } from "./internal/amqp091/managed/service.js"
import { type PublisherOptions, publisherSettings } from "./internal/amqp091/publishing/options.js"
import * as internal from "./internal/amqp091/publishing/publisher.js"
import { validate } from "./internal/errors/validate.js"

export type { CallOptions } from "./internal/publishing/options.js"
export type { PublisherOptions as Options } from "./internal/amqp091/publishing/options.js"
export type { Receipt } from "./internal/amqp091/publishing/publisher.js"

/** Publishes on a channel of its own. Its messages reach the wire in the order of the calls. */
export interface Publisher extends internal.Publisher {}

/** The tag of the publisher that `layer` provides. */
export const Publisher: Context.Tag<Publisher, Publisher> = Context.GenericTag("effect-rabbitmq/Publisher")

/** Opens a publisher. Closing the scope waits for outstanding confirms up to `closeTimeout`, then fails the rest. */
export const make = (
  options: PublisherOptions = {}
): Effect.Effect<Publisher, RequestError, Connection | Scope.Scope> =>
  Effect.gen(function* () {
    const connection = yield* currentConnection
    const settings = yield* validate(() => publisherSettings(connection, options))
    const { window } = yield* internal.openPublishing(connection, settings)
    return internal.publisherOf(window)
  })

/** A publisher for the lifetime of the layer. */
export const layer = (options?: PublisherOptions): Layer.Layer<Publisher, RequestError, Connection> =>
  Layer.scoped(Publisher, make(options))
