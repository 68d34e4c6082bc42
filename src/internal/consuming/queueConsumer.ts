/** A consumer of a queue: success acks, and failure goes by the user's policy. */
import type * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import type * as Runtime from "effect/Runtime"
import type { ConsumeError, InvalidInput, RequestError } from "../../AmqpError.js"
import { type Named, queueRef } from "../recovery/queueRef.js"
import { type Connection, currentSession } from "../recovery/service.js"
import type { Session } from "../recovery/Session.js"
import { checkCount, checkMillis, refuse, validate } from "../shared/validate.js"
import { type QueueRef, queueType } from "../state/TopologyRecord.js"
import { Consumption } from "./Consumption.js"
import { type Delivery, oversizeOf, QueueDelivery } from "./delivery.js"
import { Failures } from "./Failures.js"
import type { Startable } from "./lifecycle.js"
import { ByKey, InBatches, InOrder, type Lineup } from "./Lineup.js"
import {
  type ConsumerOptions,
  type Dispatch,
  dispatchOf,
  MAX_PREFETCH,
  type SubscriptionOptions,
  termsOf
} from "./options.js"

/** When a batch is handed over. */
export interface BatchOptions {
  /** The most deliveries in a batch. */
  readonly size: number
  /** How long the first delivery of a batch waits for it to fill. Default 100 milliseconds. */
  readonly within?: Duration.DurationInput | undefined
}

export const BatchKey: unique symbol = Symbol.for("effect-rabbitmq/BatchHandler")

/** A handler of batches, from `Consumer.batched`. */
export interface BatchHandler<E, R> {
  readonly [BatchKey]: BatchOptions & {
    readonly handle: (deliveries: ReadonlyArray<Delivery>) => Effect.Effect<unknown, E, R>
  }
}

/** What a consumer does with its deliveries. Success acks them. */
export type Handler<E, R> = ((delivery: Delivery) => Effect.Effect<unknown, E, R>) | BatchHandler<E, R>

/** A nack on a stream closes the connection on some brokers, and acts as an ack on the others. */
export const plainQueueRef = (session: Session, queue: Named, options: SubscriptionOptions): QueueRef => {
  const ref = queueRef(session, queue)
  if (options.arguments?.["x-stream-offset"] !== undefined) {
    refuse("arguments.x-stream-offset", "is for a stream: consume it with Streams.consume")
  }
  return queueType(ref) === "stream" ? refuse("queue", "is a stream: consume it with Streams.consume") : ref
}

interface Context {
  readonly session: Session
  readonly runtime: Runtime.Runtime<never>
  readonly queue: QueueRef
  readonly options: ConsumerOptions
}

const consumerOf = <Job>(
  { options, queue, runtime, session }: Context,
  dispatch: Dispatch,
  lineup: Lineup<QueueDelivery, Job>,
  handle: (job: Job) => Effect.Effect<unknown, unknown>,
  ack: (job: Job) => void
): Startable<RequestError, ConsumeError> & { readonly wake: () => void } => {
  const failures = new Failures(session, queue, options, {
    handOver: (delivery) => consumption.enqueue(delivery),
    window: () => consumption.window
  })
  const prepare = (job: Job): void => {
    if (options.noAck) ack(job)
    else if (failures.mayCopy) preserveBodies(job)
  }
  const consumption: Consumption<QueueDelivery, Job> = new Consumption(session, runtime, termsOf(options), dispatch, {
    queue,
    isStream: false,
    lineup,
    receive: (frame, ticket, life) => {
      const delivery = new QueueDelivery(frame, queue.name, ticket, failures.originOf(life))
      return delivery.redelivered && oversizeOf(frame) === undefined && failures.divert(delivery) ? undefined : delivery
    },
    handle: (job) => {
      prepare(job)
      return handle(job)
    },
    succeeded: ack,
    failed: (deliveries, cause) => failures.handle(deliveries, cause),
    oversized: (delivery, error) => failures.oversized(delivery, error),
    // They are stale, or the closing of the channel gives them back in their order.
    dropped: () => {},
    detached: () => failures.detached(),
    finish: failures.close
  })
  return {
    start: Effect.zipRight(
      failures.prepare,
      Effect.map(consumption.start, () => failures.started())
    ),
    keep: consumption.keep,
    stop: (exit) => Consumption.stop([consumption], exit),
    early: Consumption.earlyStop([consumption]),
    wake: () => consumption.workers.wake()
  }
}

const preserveBodies = (job: unknown): void => {
  if (Array.isArray(job)) job.forEach(preserveBodies)
  else (job as QueueDelivery).preserveBody()
}

const ackOne = (delivery: QueueDelivery): void => delivery.settle("basic.ack", false)

const batchConsumerOf = (context: Context, batch: BatchHandler<unknown, never>[typeof BatchKey]) => {
  const { options, session } = context
  const size = checkCount("size", batch.size, MAX_PREFETCH)
  const dispatch = { ...dispatchOf(options, 2 * size, 16), batchSize: size }
  if (dispatch.prefetch < size) refuse("prefetch", `must be at least the size of a batch, which is ${size}`)
  if (options.key !== undefined) refuse("key", "cannot be used with batches")
  const lineup = new InBatches<QueueDelivery>(size, checkMillis("within", batch.within ?? 100), session.background)
  // The handler gets a copy, so that nothing it does to the array changes what is acked.
  const handle = (job: ReadonlyArray<QueueDelivery>) => batch.handle([...job])
  const consumer = consumerOf(context, dispatch, lineup, handle, (job) => job.forEach(ackOne))
  lineup.onReady = consumer.wake
  return consumer
}

export const makeQueueConsumer = <E, R>(
  queue: Named,
  handler: Handler<E, R>,
  options: ConsumerOptions<E>
): Effect.Effect<Startable<RequestError, ConsumeError>, InvalidInput, R | Connection> =>
  Effect.flatMap(Effect.zip(currentSession, Effect.runtime<R>()), ([session, runtime]) =>
    validate(() => {
      // The runtime supplies `R` to every handler, and only the handler's errors reach `onFailure`.
      const supplied = handler as Handler<unknown, never>
      const context = { session, runtime, queue: plainQueueRef(session, queue, options), options } as Context
      if (typeof supplied !== "function") {
        const batch = supplied?.[BatchKey] ?? refuse("handler", "must be a function, or come from Consumer.batched")
        return batchConsumerOf(context, batch)
      }
      const lineup = options.key === undefined ? new InOrder<QueueDelivery>() : new ByKey<QueueDelivery>(options.key)
      return consumerOf(context, dispatchOf(options, 4, 16), lineup, supplied, ackOne)
    })
  )
