/** `Consumer.stream`: a pull consumer on a channel of its own, which lasts as long as the stream runs. */
import * as Chunk from "effect/Chunk"
import * as Deferred from "effect/Deferred"
import * as Effect from "effect/Effect"
import type * as Option from "effect/Option"
import * as Scope from "effect/Scope"
import * as Stream from "effect/Stream"
import type { ConsumeError } from "../../../AmqpError.js"
import { waitAtMost } from "../../effect/time.js"
import { checkCount, validate } from "../../errors/validate.js"
import { failureMetricsOf, MAX_PREFETCH } from "../../handlers/options.js"
import { awaitedBy } from "../../reconnect/shutdown.js"
import type { Named } from "../../topology/named.js"
import { ManagedChannel } from "../managed/managedChannel.js"
import { type Connection, currentConnection } from "../managed/service.js"
import { checkPrefetchBytes } from "./byteLimit.js"
import type { Delivery, QueueDelivery } from "./delivery.js"
import { LimitGuard } from "./deliveryLimit.js"
import { leaveQueue } from "./leaveQueue.js"
import { MessageMover } from "./messageMover.js"
import { type StreamOptions, subscriptionSettingsOf } from "./options.js"
import { PullConsumer } from "./pullConsumer.js"
import { plainQueueRef } from "./queueConsumer.js"

const ackAll = (chunk: Chunk.Chunk<QueueDelivery>): Chunk.Chunk<QueueDelivery> => {
  for (const delivery of Chunk.toReadonlyArray(chunk)) delivery.settle("basic.ack", false)
  return chunk
}

const deliveriesOf = (
  queue: Named,
  options: StreamOptions,
  outerScope: Option.Option<Scope.Scope>
): Stream.Stream<Delivery, ConsumeError, Connection> =>
  Stream.unwrapScoped(
    Effect.gen(function* () {
      const connection = yield* currentConnection
      const channel = new ManagedChannel(connection)
      const prefetch = yield* validate(() => checkCount("prefetch", options.prefetch ?? 100, MAX_PREFETCH))
      const ref = yield* validate(() => plainQueueRef(connection, queue, options))
      const bytes = yield* validate(() => checkPrefetchBytes(options.prefetchBytes, ref))
      const metrics = yield* validate(() => failureMetricsOf(connection.background, ref.name, options))
      const mover = new MessageMover(connection, ref, {
        metrics,
        handOver: (delivery) => pullConsumer.enqueue(delivery)
      })
      const guard = new LimitGuard(ref, mover)
      const pullConsumer: PullConsumer = yield* validate(
        () =>
          new PullConsumer(channel, {
            ...subscriptionSettingsOf(options),
            queue: ref,
            isStream: false,
            // The broker's own no-ack mode has no limit on what it sends, so the prefetch stays in force.
            noAck: false,
            prefetch,
            byteLimit: bytes === undefined ? undefined : { bytes, keptCount: () => 0, isSettledByHand: true },
            sharesChannel: false,
            chunkSize: MAX_PREFETCH,
            withPrefetch: (rawChannel, consume) =>
              guard.beforeSubscribe.pipe(
                Effect.zipRight(
                  rawChannel.call("basic.qos", { prefetchCount: pullConsumer.subscription.prefetchFor(prefetch) })
                ),
                Effect.zipRight(consume)
              ),
            originOf: mover.origins((delivery) => guard.requeuedOnPurpose(delivery)),
            divert: (delivery) => guard.divert(delivery),
            onDetached: () => mover.abandonAll()
          })
      )
      const ended = yield* Deferred.make<void>()
      // A closing connection ends the stream, and gives its reader time to settle the chunk in hand.
      const stopForConnection = Effect.zipLeft(
        pullConsumer.stop,
        waitAtMost(Deferred.await(ended), connection.settings.closeTimeoutMillis)
      )
      const registration = yield* Effect.acquireRelease(
        Effect.sync(() => connection.shutdowns.register("consumers", stopForConnection)),
        (registration) =>
          pullConsumer.stop.pipe(
            Effect.zipRight(mover.close),
            Effect.zipRight(leaveQueue(pullConsumer.subscription, channel)),
            Effect.zipRight(Deferred.succeed(ended, undefined)),
            Effect.map(() => registration.remove())
          )
      )
      // Overlapping pulls can leave this ref set after the stream ends. It holds the registration, which is removed by
      // then, so a later `close` from that fiber still waits for the shutdown.
      yield* awaitedBy.addScoped(registration)
      const entry = yield* Effect.acquireRelease(
        Effect.sync(() => connection.consumers.add(pullConsumer.subscription.health)),
        (entry) => entry.removeUnlessFailed(outerScope)
      )
      yield* pullConsumer.start(entry)
      mover.watchQueues()
      return options.noAck ? Stream.mapChunks(pullConsumer.stream, ackAll) : pullConsumer.stream
    })
  )

export const deliveryStream = (
  queue: Named,
  options: StreamOptions
): Stream.Stream<Delivery, ConsumeError, Connection> =>
  Stream.flatMap(Stream.fromEffect(Effect.serviceOption(Scope.Scope)), (scope) => deliveriesOf(queue, options, scope))
