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
import type { Delivery, QueueDelivery } from "./delivery.js"
import { LimitGuard } from "./deliveryLimit.js"
import { Feed } from "./Feed.js"
import { leaveQueue } from "./leaveQueue.js"
import { MessageMover } from "./messageMover.js"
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
      const ref = yield* validate(() => plainQueueRef(session, queue, options))
      const mover = new MessageMover(session, ref, { handOver: (delivery) => feed.enqueue(delivery) })
      const guard = new LimitGuard(ref, mover)
      const feed: Feed = yield* validate(
        () =>
          new Feed(channel, {
            ...termsOf(options),
            queue: ref,
            isStream: false,
            // The broker's own no-ack mode has no limit on what it sends, so the prefetch stays in force.
            noAck: false,
            prefetch,
            sharesChannel: false,
            chunkSize: MAX_PREFETCH,
            withPrefetch: (life, consume) =>
              Effect.zipRight(life.call("basic.qos", { prefetchCount: prefetch }), consume),
            originOf: mover.origins((delivery) => guard.requeuedOnPurpose(delivery)),
            divert: (delivery) => guard.divert(delivery),
            onDetached: () => mover.abandonAll()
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
            Effect.zipRight(mover.close),
            Effect.zipRight(leaveQueue(feed.subscription, channel)),
            Effect.zipRight(Deferred.succeed(ended, undefined)),
            Effect.map(() => session.consumerStops.delete(stopForSession))
          )
      )
      // Overlapping pulls can leave this set on the reader's fiber, so it must stop counting when the stream ends.
      yield* Effect.locallyScopedWith(awaitedBy, (owners) => [...owners, stopForSession])
      yield* feed.start
      mover.watchQueues()
      return options.noAck ? Stream.mapChunks(feed.stream, ackAll) : feed.stream
    })
  )
