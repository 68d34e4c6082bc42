/** `Consumer.stream`: a feed on a channel of its own, which lasts as long as the stream runs. */
import * as Chunk from "effect/Chunk"
import * as Deferred from "effect/Deferred"
import * as Effect from "effect/Effect"
import * as Stream from "effect/Stream"
import type { ConsumeError } from "../../AmqpError.js"
import { ManagedChannel } from "../recovery/ManagedChannel.js"
import type { Named } from "../recovery/queueRef.js"
import { type Connection, currentSession } from "../recovery/service.js"
import { awaitedBy } from "../recovery/Session.js"
import { waitAtMost } from "../shared/time.js"
import { checkCount, validate } from "../shared/validate.js"
import { closeConsumerChannel, setPrefetch } from "./Consumption.js"
import type { Delivery, QueueDelivery } from "./delivery.js"
import { Feed } from "./Feed.js"
import { MAX_PREFETCH, type StreamOptions, termsOf } from "./options.js"
import { plainQueueRef } from "./queueConsumer.js"

const ackAll = (chunk: Chunk.Chunk<QueueDelivery>): Chunk.Chunk<QueueDelivery> => {
  Chunk.forEach(chunk, (delivery) => delivery.settle("basic.ack", false))
  return chunk
}

export const deliveryStream = (
  queue: Named,
  options: StreamOptions
): Stream.Stream<Delivery, ConsumeError, Connection> =>
  Stream.unwrapScoped(
    Effect.gen(function* () {
      const session = yield* currentSession
      const channel = new ManagedChannel(session)
      const prefetch = yield* validate(() => checkCount("prefetch", options.prefetch ?? 100, MAX_PREFETCH))
      const feed = yield* validate(
        () =>
          new Feed(channel, {
            ...termsOf(options),
            queue: plainQueueRef(session, queue, options),
            isStream: false,
            // The broker's own no-ack mode has no limit on what it sends, so the prefetch stays in force.
            noAck: false,
            prefetch,
            sharesChannel: false,
            chunkSize: MAX_PREFETCH,
            withPrefetch: setPrefetch(prefetch),
            originOf: (life) => life
          })
      )
      const ended = yield* Deferred.make<void>()
      // A closing connection ends the stream, and gives its reader time to settle the chunk in hand.
      const stopForSession = Effect.zipLeft(
        feed.stop,
        waitAtMost(Deferred.await(ended), session.settings.closeTimeoutMillis)
      )
      yield* Effect.acquireRelease(
        Effect.sync(() => session.consumerStops.add(stopForSession)),
        () =>
          feed.stop.pipe(
            Effect.zipRight(closeConsumerChannel(channel, false)),
            Effect.zipRight(Deferred.succeed(ended, undefined)),
            Effect.map(() => session.consumerStops.delete(stopForSession))
          )
      )
      // Overlapping pulls can leave this set on the reader's fiber, so it must stop counting when the stream ends.
      yield* Effect.locallyScopedWith(awaitedBy, (owners) => [...owners, stopForSession])
      yield* feed.start
      return options.noAck ? Stream.mapChunks(feed.stream, ackAll) : feed.stream
    })
  )
