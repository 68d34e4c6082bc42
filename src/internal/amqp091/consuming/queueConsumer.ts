/** A consumer of a queue: success acks, and failure goes by the user's policy. */
import type * as Cause from "effect/Cause"
import * as Effect from "effect/Effect"
import type * as Runtime from "effect/Runtime"
import type { ConsumeError, InvalidInput, RequestError } from "../../../AmqpError.js"
import { checkCount, checkMillis, refuse, validate } from "../../errors/validate.js"
import { type BatchHandlerOf, BatchKey, runBatch } from "../../handlers/batchHandler.js"
import { ByKey, InBatches, InOrder, type JobQueue } from "../../handlers/jobQueue.js"
import { failureMetricsOf, type HandlerSettings, handlerSettingsOf, MAX_PREFETCH } from "../../handlers/options.js"
import { earlyStopOf, stopTogether } from "../../handlers/stopping.js"
import type { Named } from "../../topology/named.js"
import type { ManagedConnection } from "../managed/managedConnection.js"
import { type Connection, currentConnection } from "../managed/service.js"
import { type QueueRef, queueType } from "../state/topologyRecord.js"
import { queueRef } from "../topology/queueRef.js"
import { checkPrefetchBytes } from "./byteLimit.js"
import { type Delivery, oversizeOf, QueueDelivery } from "./delivery.js"
import { FailureHandler } from "./failureHandler.js"
import { HandlerConsumer } from "./handlerConsumer.js"
import { MessageCounts } from "./messageCounts.js"
import { type ConsumerOptions, type SubscriptionOptions, subscriptionSettingsOf } from "./options.js"
import type { StartedConsumer } from "./startConsumer.js"

/** A handler of batches, from `Consumer.batched` or `Consumer.batchedAs`. */
export interface BatchHandler<E, R, D = Delivery> extends BatchHandlerOf<D, E, R> {}

/** What a consumer does with its deliveries. Success acks them. */
export type Handler<E, R> = ((delivery: Delivery) => Effect.Effect<unknown, E, R>) | BatchHandler<E, R>

/** A nack on a stream closes the connection on some brokers, and acts as an ack on the others. */
export const plainQueueRef = (connection: ManagedConnection, queue: Named, options: SubscriptionOptions): QueueRef => {
  const ref = queueRef(connection, queue)
  if (options.arguments?.["x-stream-offset"] !== undefined) {
    refuse("arguments.x-stream-offset", "is for a stream: consume it with Streams.consume")
  }
  return queueType(ref) === "stream" ? refuse("queue", "is a stream: consume it with Streams.consume") : ref
}

interface Context {
  readonly connection: ManagedConnection
  readonly runtime: Runtime.Runtime<never>
  readonly queue: QueueRef
  readonly options: ConsumerOptions
  readonly requeueCounts: MessageCounts
}

interface QueueConsumer extends StartedConsumer<RequestError, ConsumeError> {
  readonly wake: () => void
  readonly capacity: () => number
  readonly fail: (delivery: QueueDelivery, cause: Cause.Cause<unknown>) => Effect.Effect<void>
}

const consumerOf = <Job>(
  { options, queue, requeueCounts, runtime, connection }: Context,
  handlerSettings: HandlerSettings,
  jobQueue: JobQueue<QueueDelivery, Job>,
  handle: (job: Job) => Effect.Effect<unknown, unknown>,
  ack: (job: Job) => void
): QueueConsumer => {
  const failures = new FailureHandler(connection, queue, options, {
    metrics: failureMetricsOf(connection.background, queue.name, options),
    requeueCounts,
    handOver: (delivery) => handlerConsumer.enqueue(delivery),
    window: () => handlerConsumer.window
  })
  const prepare = (job: Job): void => {
    if (options.noAck) ack(job)
    else if (failures.mayCopy) preserveBodies(job)
  }
  const handlerConsumer: HandlerConsumer<QueueDelivery, Job> = new HandlerConsumer(
    connection,
    runtime,
    subscriptionSettingsOf(options),
    handlerSettings,
    {
      queue,
      isStream: false,
      jobQueue,
      prefetchBytes: checkPrefetchBytes(options.prefetchBytes, queue),
      beforeSubscribe: () => failures.beforeSubscribe,
      receive: (frame, ackState, rawChannel) => {
        const delivery = new QueueDelivery(frame, queue.name, ackState, failures.originOf(rawChannel))
        return delivery.redelivered && oversizeOf(frame) === undefined && failures.divert(delivery)
          ? undefined
          : delivery
      },
      handle: (job) => {
        prepare(job)
        return handle(job)
      },
      succeeded: ack,
      // A batch is empty once each of its deliveries has failed by itself.
      failed: (deliveries, cause) => (deliveries.length === 0 ? Effect.void : failures.handle(deliveries, cause)),
      oversized: (delivery, error) => failures.oversized(delivery, error),
      // They are stale, or the closing of the channel gives them back in their order.
      dropped: () => {},
      detached: () => failures.detached(),
      finish: failures.close
    }
  )
  return {
    start: Effect.zipRight(
      failures.prepare,
      Effect.map(handlerConsumer.start, () => failures.started())
    ),
    run: handlerConsumer.run,
    stop: (exit) => stopTogether([handlerConsumer], exit),
    early: earlyStopOf([handlerConsumer]),
    leave: () => handlerConsumer.leave(),
    source: { queue, retryQueues: failures.mover.watch },
    registry: connection.consumers,
    health: handlerConsumer.health,
    wake: () => handlerConsumer.workers.wake(),
    capacity: () => handlerConsumer.capacity,
    fail: (delivery, cause) => failures.handle([delivery], cause)
  }
}

const preserveBodies = (job: unknown): void => {
  if (Array.isArray(job)) job.forEach(preserveBodies)
  else (job as QueueDelivery).preserveBody()
}

const ackOne = (delivery: QueueDelivery): void => delivery.settle("basic.ack", false)

const batchConsumerOf = (context: Context, batch: BatchHandler<unknown, never>[typeof BatchKey]) => {
  const { options, connection } = context
  const size = checkCount("size", batch.size, MAX_PREFETCH)
  const handlerSettings = { ...handlerSettingsOf(options, 2 * size, 16), batchSize: size }
  if (handlerSettings.prefetch < size) refuse("prefetch", `must be at least the size of a batch, which is ${size}`)
  if (options.key !== undefined) refuse("key", "cannot be used with batches")
  const withinMillis = checkMillis("within", batch.within ?? 100)
  // A retried message gets a batch of its own. Otherwise a failed batch would form again after each delay, and one bad
  // message would get all of it parked.
  const isRetry = ({ attempt }: QueueDelivery) => attempt > 1
  const jobQueue = new InBatches<QueueDelivery>(size, withinMillis, connection.background, isRetry)
  const handle = (job: Array<QueueDelivery>) => runBatch(job, batch.handle, consumer.fail)
  const consumer: QueueConsumer = consumerOf(context, handlerSettings, jobQueue, handle, (job) => job.forEach(ackOne))
  jobQueue.onReady = consumer.wake
  jobQueue.capacity = consumer.capacity
  return consumer
}

export const makeQueueConsumer = <E, R>(
  queue: Named,
  handler: Handler<E, R>,
  options: ConsumerOptions<E>,
  requeueCounts?: MessageCounts
): Effect.Effect<StartedConsumer<RequestError, ConsumeError>, InvalidInput, R | Connection> =>
  Effect.flatMap(Effect.zip(currentConnection, Effect.runtime<R>()), ([connection, runtime]) =>
    validate(() => {
      // The runtime supplies `R` to every handler, and only the handler's errors reach `onFailure`.
      const supplied = handler as Handler<unknown, never>
      const context = {
        connection,
        runtime,
        queue: plainQueueRef(connection, queue, options),
        options,
        requeueCounts: requeueCounts ?? new MessageCounts()
      } as Context
      if (typeof supplied !== "function") {
        const batch = supplied?.[BatchKey] ?? refuse("handler", "must be a function, or come from Consumer.batched")
        return batchConsumerOf(context, batch)
      }
      const jobQueue = options.key === undefined ? new InOrder<QueueDelivery>() : new ByKey<QueueDelivery>(options.key)
      return consumerOf(context, handlerSettingsOf(options, 4, 16), jobQueue, supplied, ackOne)
    })
  )
