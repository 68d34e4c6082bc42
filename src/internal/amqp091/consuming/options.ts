/** The options of consumers. */
import { randomBytes } from "node:crypto"
import type * as Duration from "effect/Duration"
import type * as Schedule from "effect/Schedule"
import { mergeTables, type Table } from "../../data/table.js"
import { checkChoice, checkGivenName, checkInteger } from "../../errors/validate.js"
import type { HandlerOptions, MetricOptions } from "../../handlers/options.js"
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
