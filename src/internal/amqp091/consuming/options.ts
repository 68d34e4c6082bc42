/** The options of consumers. */
import { randomBytes } from "node:crypto"
import type * as Duration from "effect/Duration"
import type * as Schedule from "effect/Schedule"
import { mergeTables, type Table } from "../../data/table.js"
import type { Background } from "../../effect/time.js"
import { checkChoice, checkCount, checkGivenName, checkInteger, checkMillis, refuse } from "../../errors/validate.js"
import { FailureMetrics } from "../../telemetry/metrics.js"
import { type Tracing, TRACING_CHOICES } from "../../telemetry/tracing.js"
import type { Delivery } from "./delivery.js"
import type { RetryQueueType } from "./retryFormat.js"

/** What every consumer tells the broker. */
export interface SubscriptionOptions {
  /** The name of the consumer in the broker's tools. By default a random one. */
  readonly consumerTag?: string | undefined
  /** Refuses to share a classic queue with another consumer. A quorum queue needs `singleActiveConsumer` instead. */
  readonly exclusive?: boolean | undefined
  /** Consumers of a higher priority get deliveries first. Default 0. */
  readonly priority?: number | undefined
  /** For a Tanzu JMS queue: an SQL-like filter. Open-source RabbitMQ ignores it. */
  readonly jmsSelector?: string | undefined
  /** Raw arguments of `basic.consume`. A typed option wins over the same argument here. */
  readonly arguments?: Table | undefined
  /**
   * What to do when the broker ends the consumer. `"resume"` declares the queue again if this connection declared it,
   * and goes on. `"fail"` fails with `ConsumerCancelled`. Default `"resume"`.
   */
  readonly onCancel?: "resume" | "fail" | undefined
}

/** How a consumer shows in the metrics. */
export interface MetricOptions {
  /** Gives its counts of failures, retries and parked messages the label `queue`. Default `false`. */
  readonly metricsByQueue?: boolean | undefined
}

/** Throws `InvalidInput`. */
export const failureMetricsOf = (background: Background, queue: string, options: MetricOptions): FailureMetrics =>
  new FailureMetrics(
    background,
    checkChoice("metricsByQueue", options.metricsByQueue ?? false, [true, false]) ? queue : undefined
  )

/** How deliveries are handed to a handler. */
export interface HandlerOptions<D> extends MetricOptions {
  /** The most handlers at a time. Default 1, which keeps the order of delivery. */
  readonly concurrency?: number | undefined
  /** The most deliveries that are not yet settled. By default four for each handler, and at least 16. */
  readonly prefetch?: number | undefined
  /** Deliveries with the same key run one at a time, in order. One whose key is `undefined` waits for no other. */
  readonly key?: ((delivery: D) => string | number | bigint | undefined) | undefined
  /** How long running handlers get to finish when the consumer stops. Default 10 seconds. */
  readonly drainTimeout?: Duration.DurationInput | undefined
  /** Default `"auto"`. */
  readonly tracing?: Tracing | undefined
}

/** Waits on the broker between attempts, and parks the message after the last. */
export interface RetryPolicy {
  /** The waits between attempts: a list, or a finite `Schedule`. An empty list parks at once. */
  readonly retry: ReadonlyArray<Duration.DurationInput> | Schedule.Schedule<unknown>
  /** The type of the waiting and parking queues. Only `"quorum"`, the default, never loses a message on its way back. */
  readonly queueType?: RetryQueueType | undefined
}

/**
 * What becomes of a delivery whose handler failed. `"requeue"` puts it back after `requeueDelay`, until the queue's
 * delivery limit is reached. `"reject"` has it dead-lettered, or dropped if the queue has no dead-letter exchange.
 */
export type FailurePolicy = "requeue" | "reject" | RetryPolicy

/** The options of a consumer with a handler. */
export interface ConsumerOptions<E = unknown> extends SubscriptionOptions, HandlerOptions<Delivery> {
  /**
   * By default a delivery is requeued up to three times, then waits on the broker for growing delays, and is parked
   * after about a day. A function picks by the typed error; a defect has none, and goes the default way.
   */
  readonly onFailure?: FailurePolicy | ((error: E, delivery: Delivery) => FailurePolicy) | undefined
  /** How long a delivery is held before it is requeued. Default 1 second. */
  readonly requeueDelay?: Duration.DurationInput | undefined
  /** The most bytes in the bodies of deliveries that are not yet settled. A larger body comes alone. No limit by default. */
  readonly prefetchBytes?: number | undefined
  /** Acks each delivery before its handler runs, so a failure or a crash loses it. */
  readonly noAck?: boolean | undefined
}

/** The options of a consumer whose deliveries are settled by hand. */
export interface StreamOptions extends SubscriptionOptions, MetricOptions {
  /** The most deliveries that are not yet settled. Default 100. */
  readonly prefetch?: number | undefined
  /** The most bytes in the bodies of deliveries that are not yet settled. A larger body comes alone. No limit by default. */
  readonly prefetchBytes?: number | undefined
  /** Acks each chunk as the stream hands it over, so a crash loses it. */
  readonly noAck?: boolean | undefined
}

export const MAX_PREFETCH = 0xffff

export interface SubscriptionSettings {
  readonly consumerTag: string
  readonly exclusive: boolean
  readonly arguments: Table
  readonly resumes: boolean
}

/** Throws `InvalidInput`. */
export const subscriptionSettingsOf = (options: SubscriptionOptions): SubscriptionSettings => {
  // Short, because every delivery carries it.
  const { consumerTag = `effect-${randomBytes(6).toString("hex")}`, jmsSelector, priority } = options
  return {
    consumerTag: checkGivenName("consumerTag", consumerTag),
    exclusive: options.exclusive ?? false,
    arguments: mergeTables(options.arguments, {
      ...(priority !== undefined && { "x-priority": checkInteger("priority", priority, -(2 ** 31), 2 ** 31 - 1) }),
      ...(jmsSelector !== undefined && { "x-jms-selector": jmsSelector })
    }),
    resumes: checkChoice("onCancel", options.onCancel ?? "resume", ["resume", "fail"]) === "resume"
  }
}

export interface HandlerSettings {
  readonly concurrency: number
  readonly prefetch: number
  /** The most deliveries in one call of the handler. */
  readonly batchSize: number
  readonly drainMillis: number
  readonly tracing: Tracing
}

/** Throws `InvalidInput`. */
export const handlerSettingsOf = (
  options: HandlerOptions<never>,
  perHandler: number,
  atLeast: number
): HandlerSettings => {
  if (options.key !== undefined && typeof options.key !== "function") refuse("key", "must be a function of a delivery")
  const concurrency = checkCount("concurrency", options.concurrency ?? 1, MAX_PREFETCH)
  const usual = Math.min(Math.max(atLeast, perHandler * concurrency), MAX_PREFETCH)
  return {
    concurrency,
    batchSize: 1,
    prefetch: checkCount("prefetch", options.prefetch ?? usual, MAX_PREFETCH),
    drainMillis: checkMillis("drainTimeout", options.drainTimeout ?? 10_000),
    tracing: checkChoice("tracing", options.tracing ?? "auto", TRACING_CHOICES)
  }
}
