/** One reader for a stream, or one for each partition of a super stream. They start, fail and stop together. */
import * as Effect from "effect/Effect"
import * as Fiber from "effect/Fiber"
import type * as Runtime from "effect/Runtime"
import type { DecodeFailed, InvalidInput, StreamRequestError } from "../../../AmqpError.js"
import { validate } from "../../errors/validate.js"
import type { Replaceable } from "../../handlers/pausable.js"
import { earlyStopOf, stopTogether } from "../../handlers/stopping.js"
import type { Named } from "../../topology/named.js"
import type { ManagedConnection } from "../managed/managedConnection.js"
import { currentConnection, type StreamConnection } from "../managed/service.js"
import { resolveStreams, type Streams } from "../topology/operations.js"
import { type Handler, type Handling, handlingOf } from "./jobs.js"
import { readSettingsOf, type StreamConsumerOptions } from "./options.js"
import { Reader, type StartError } from "./reader.js"

/** Why a stream consumer can fail to start, or end by itself, beside its handler's errors. */
export type ReadError = StartError | DecodeFailed

export interface StreamConsumer<E> extends Replaceable<StartError, ReadError | E> {
  readonly readers: ReadonlyArray<Reader>
}

export interface ConsumerPlan<E> {
  readonly connection: ManagedConnection
  readonly streams: Streams
  /** Makes a consumer, which goes on where the one before it was. */
  make(previous?: StreamConsumer<E>): Effect.Effect<StreamConsumer<E>, InvalidInput>
}

const STARTING_AT_ONCE = 16

const consumerOf = <E>(connection: ManagedConnection, readers: ReadonlyArray<Reader>): StreamConsumer<E> => ({
  readers,
  start: Effect.forEach(readers, (reader) => reader.start, { concurrency: STARTING_AT_ONCE, discard: true }),
  run: Effect.forEach(readers, (reader) => reader.run as Effect.Effect<void, ReadError | E>, {
    concurrency: "unbounded",
    discard: true
  }),
  stop: (exit) => stopTogether(readers, exit),
  leave: () => Effect.asVoid(Fiber.awaitAll(readers.map((reader) => reader.beginShutdown(true)))),
  early: earlyStopOf(readers),
  registry: connection.consumers,
  health: () => readers.flatMap((reader) => reader.health())
})

/** Finds the streams. `handlingFor` throws `InvalidInput`, and its handlers get the services `R`. */
export const planConsumer = <E, R>(
  stream: Named,
  options: StreamConsumerOptions,
  handlingFor: (connection: ManagedConnection) => Handling
): Effect.Effect<ConsumerPlan<E>, StreamRequestError, StreamConnection | R> =>
  Effect.gen(function* () {
    const connection = yield* currentConnection
    const context = yield* Effect.context<R>()
    const { batchSize, makeJobs, stopMillis } = yield* validate(() => handlingFor(connection))
    const settings = yield* validate(() => readSettingsOf(options, batchSize, connection.background.date()))
    const streams = yield* resolveStreams(connection, stream)
    const common = {
      connection,
      options,
      settings,
      makeJobs,
      stopMillis: stopMillis ?? settings.drainMillis,
      superStream: streams.isSuper ? streams.name : undefined
    }
    const make = (previous?: StreamConsumer<E>) =>
      Effect.flatMap(Effect.provide(Effect.runtime<R>(), context), (runtime) =>
        validate(() => {
          const readerOf = (each: string, index: number) =>
            new Reader({
              ...common,
              runtime: runtime as Runtime.Runtime<never>,
              stream: each,
              position: previous?.readers[index]?.position
            })
          return consumerOf<E>(connection, streams.partitions.map(readerOf))
        })
      )
    return { connection, streams, make }
  })

export const planWithHandler = <E, R>(
  stream: Named,
  handler: Handler<E, R>,
  options: StreamConsumerOptions
): Effect.Effect<ConsumerPlan<E>, StreamRequestError, StreamConnection | R> =>
  planConsumer<E, R>(stream, options, ({ background }) =>
    handlingOf(handler as Handler<unknown, never>, options, background)
  )
