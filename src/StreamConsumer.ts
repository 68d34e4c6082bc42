/**
 * Reading a stream, or all partitions of a super stream, over the stream protocol. After an outage a consumer goes on
 * where it was. `Consumer.decoded` and `Consumer.batched` make handlers for it too.
 *
 * @module
 */
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import type * as Scope from "effect/Scope"
import type * as Stream from "effect/Stream"
import type { OffsetStoreFailed, StreamRequestError } from "./AmqpError.js"
import { checkInteger } from "./internal/bytes/codecErrors.js"
import { checkGivenName, validate } from "./internal/errors/validate.js"
import { runUntilInterrupted } from "./internal/handlers/lifecycle.js"
import { readOffset, writeOffset } from "./internal/stream/consuming/brokerOffset.js"
import { planWithHandler, type ReadError } from "./internal/stream/consuming/consumer.js"
import { deliveryStream } from "./internal/stream/consuming/deliveryStream.js"
import type { Handler } from "./internal/stream/consuming/jobs.js"
import type { ReadOptions, StreamConsumerOptions } from "./internal/stream/consuming/options.js"
import { type Running, startConsumer, startRestarting } from "./internal/stream/consuming/owners.js"
import { currentConnection, type StreamConnection } from "./internal/stream/managed/service.js"
import type { StreamDelivery } from "./internal/stream/message/streamMessage.js"
import { checkedName } from "./internal/stream/topology/operations.js"
import type { Named } from "./internal/topology/named.js"

export type { Offset, OffsetStore } from "./internal/handlers/streamOptions.js"
export type { ReadError } from "./internal/stream/consuming/consumer.js"
export type { Handler } from "./internal/stream/consuming/jobs.js"
export type {
  ReadOptions as StreamOptions,
  StreamConsumerOptions as Options
} from "./internal/stream/consuming/options.js"
export type { Running } from "./internal/stream/consuming/owners.js"
export type { StreamDelivery as Delivery } from "./internal/stream/message/streamMessage.js"

/**
 * Runs a handler for each message, until it is interrupted or the connection is closed. Then it lets running handlers
 * finish, and saves its offset. If a handler fails, so does this, and the offset stays before its message.
 */
export const run = <E, R>(
  stream: Named,
  handler: Handler<E, R>,
  options: StreamConsumerOptions = {}
): Effect.Effect<void, E | ReadError, StreamConnection | R> =>
  Effect.flatMap(planWithHandler(stream, handler, options), (plan) => runUntilInterrupted(plan.make()))

/** Like `run`, in the background until the scope closes. It returns once the broker has accepted the consumer. */
export const start = <E, R>(
  stream: Named,
  handler: Handler<E, R>,
  options: StreamConsumerOptions = {}
): Effect.Effect<Running<E | ReadError>, StreamRequestError | OffsetStoreFailed, StreamConnection | Scope.Scope | R> =>
  Effect.flatMap(planWithHandler(stream, handler, options), startConsumer)

/** A consumer for the lifetime of the layer. A failure to start fails the layer, and after a later one it starts again where it was. */
export const layer = <E, R>(
  stream: Named,
  handler: Handler<E, R>,
  options: StreamConsumerOptions = {}
): Layer.Layer<never, StreamRequestError | OffsetStoreFailed, StreamConnection | R> =>
  Layer.scopedDiscard(Effect.flatMap(planWithHandler(stream, handler, options), startRestarting)) as Layer.Layer<
    never,
    StreamRequestError | OffsetStoreFailed,
    StreamConnection | R
  >

/**
 * The messages as a `Stream`. For a saved offset, a message counts as handled when the next is asked for. So if you buffer,
 * group or run them side by side, set `saveEvery: "never"` and call `storeOffset`, or use `run`.
 */
export const stream = (
  stream: Named,
  options: ReadOptions = {}
): Stream.Stream<StreamDelivery, ReadError, StreamConnection> => deliveryStream(stream, options)

/** The last handled offset that the broker keeps under a name, for a stream or one partition. */
export const storedOffset = (
  stream: Named,
  name: string
): Effect.Effect<number | undefined, StreamRequestError, StreamConnection> =>
  Effect.gen(function* () {
    const [checked] = yield* Effect.zip(
      checkedName(stream),
      validate(() => checkGivenName("name", name))
    )
    return yield* (yield* currentConnection).request("QueryOffset", (main) => readOffset(main, name, checked))
  })

/** Sets it, also to a lower one. A consumer with that name then starts at the message after it. */
export const storeOffset = (
  stream: Named,
  name: string,
  offset: number
): Effect.Effect<void, StreamRequestError, StreamConnection> =>
  Effect.gen(function* () {
    const [checked] = yield* Effect.zip(
      checkedName(stream),
      validate(() => checkGivenName("name", name))
    )
    yield* validate(() => checkInteger("offset", offset, 0, Number.MAX_SAFE_INTEGER))
    yield* (yield* currentConnection).request("StoreOffset", (main) => writeOffset(main, name, checked, offset))
  })
