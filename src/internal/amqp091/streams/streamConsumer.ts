/** One reader for a stream, or one for each partition of a super stream. They start, fail and stop together. */
import * as Effect from "effect/Effect"
import type * as Runtime from "effect/Runtime"
import type { ConsumeError, DecodeFailed, InvalidInput, OffsetStoreFailed, RequestError } from "../../../AmqpError.js"
import { validate } from "../../errors/validate.js"
import type { Replaceable } from "../../handlers/pausable.js"
import type { Named } from "../../topology/named.js"
import { type Connection, currentConnection } from "../managed/service.js"
import { queueRef } from "../topology/queueRef.js"
import type { StreamConsumerOptions, StreamDelivery } from "./options.js"
import { StreamReader } from "./streamReader.js"
import type { SuperStream } from "./superStream.js"

export interface StreamConsumer<E> extends Replaceable<
  RequestError | OffsetStoreFailed,
  ConsumeError | DecodeFailed | E
> {
  readonly readers: ReadonlyArray<StreamReader>
  readonly offsets: Effect.Effect<Readonly<Record<string, number>>>
}

/** An empty partition takes a moment to probe, and each probe takes a channel. */
const STARTING_AT_ONCE = 16

export const makeStreamConsumer = <E, R>(
  stream: Named | SuperStream,
  handler: (delivery: StreamDelivery) => Effect.Effect<unknown, E, R>,
  options: StreamConsumerOptions,
  previous?: StreamConsumer<E>
): Effect.Effect<StreamConsumer<E>, InvalidInput, R | Connection> =>
  Effect.gen(function* () {
    const connection = yield* currentConnection
    // The runtime supplies `R` to every handler.
    const runtime = (yield* Effect.runtime<R>()) as Runtime.Runtime<never>
    const handle = handler as (delivery: StreamDelivery) => Effect.Effect<unknown, E>
    const streams = typeof stream === "object" && "partitions" in stream ? stream.partitions : [stream]
    const readers = yield* validate(() =>
      streams.map((each) => new StreamReader(connection, runtime, queueRef(connection, each), handle, options))
    )
    readers.forEach((reader, index) => (reader.inherited = previous?.readers[index]?.progress))
    return {
      readers,
      start: Effect.forEach(readers, (reader) => reader.start, { concurrency: STARTING_AT_ONCE, discard: true }),
      run: Effect.forEach(readers, (reader) => reader.run, { concurrency: "unbounded", discard: true }),
      stop: (exit) => StreamReader.stop(readers, exit),
      early: StreamReader.earlyStop(readers),
      leave: () =>
        Effect.all(
          readers.map((reader) => reader.leave()),
          { discard: true }
        ),
      registry: connection.consumers,
      health: () => readers.flatMap((reader) => reader.health()),
      offsets: Effect.sync(() =>
        Object.fromEntries(
          readers.flatMap(({ handledUpTo, queue }) => (handledUpTo === undefined ? [] : [[queue.name, handledUpTo]]))
        )
      )
    }
  })
