/** The interface of a low-level channel. */
import type * as Effect from "effect/Effect"
import type * as Scope from "effect/Scope"
import type * as Stream from "effect/Stream"
import type { BatchFailed, ConsumeError, InvalidInput, PublishError, RequestError } from "../../../AmqpError.js"
import type { Message } from "../../message/message.js"
import type { CallOptions } from "../../publishing/options.js"
import type { Named } from "../../topology/named.js"
import type { Delivery, RequeueOptions } from "../consuming/delivery.js"
import type { GetOptions, GetResult } from "../consuming/get.js"
import type { SubscriptionOptions } from "../consuming/options.js"
import type { PublisherOptions } from "../publishing/options.js"
import type { Operations } from "../topology/operations.js"
import type { Returned } from "./returnedMessages.js"

/** The settings of a channel. The limits on publishing are those of a `Publisher`. */
export interface ChannelOptions extends Omit<PublisherOptions, "confirm"> {
  /** Turns confirm mode on, for `waitForConfirms`. It rules out transactions. Default `false`. */
  readonly confirm?: boolean | undefined
  /** The most unsettled deliveries of each consumer, or 0 for no limit. Default 1,000. */
  readonly prefetch?: number | undefined
}

/** The options of a consumer on a channel. */
export interface ConsumeOptions extends Omit<SubscriptionOptions, "onCancel"> {
  /**
   * The broker forgets each message as it sends it, and ignores the prefetch. If the reader falls behind, the whole
   * connection stops reading until it has caught up; so does a prefetch of 0.
   */
  readonly noAck?: boolean | undefined
  /** What to do when the broker ends the consumer. Default `"fail"`. */
  readonly onCancel?: "resume" | "fail" | undefined
}

/**
 * A consumer on a channel. It comes back after an outage, with the arguments that it was given. One that started a
 * stream at `"next"`, `"last"` or an age comes back at the first delivery that was read and not settled.
 */
export interface Subscription {
  readonly consumerTag: string
  /** It ends after `cancel`. Each delivery goes to one reader. */
  readonly deliveries: Stream.Stream<Delivery, ConsumeError>
  /** Deliveries that were not read go back to the queue. Those that were can still be settled. */
  readonly cancel: Effect.Effect<void>
}

/** Whether a settlement also covers every earlier delivery of the channel, whichever consumer got it. */
export interface MultipleOptions {
  readonly multiple?: boolean | undefined
}

/**
 * Every AMQP method on one channel. When the broker closes it, the call that caused that fails with `ChannelClosed`,
 * unsettled deliveries go back, and the next call gets a fresh channel with the same settings and consumers.
 */
export interface Channel extends Operations {
  /** Returns once the socket has taken the message. In confirm mode `waitForConfirms` tells the rest. */
  readonly publish: (message: Message, options?: CallOptions) => Effect.Effect<void, PublishError>
  /** Waits for the confirms of all that was published so far. An index counts this channel's publishes from 0. */
  readonly waitForConfirms: Effect.Effect<void, BatchFailed | InvalidInput>
  /** The mandatory messages that came back. The latest 1,024 wait for a reader, up to 16 MiB. */
  readonly returns: Stream.Stream<Returned>
  /** Starts a consumer, which the scope cancels. */
  readonly consume: (queue: Named, options?: ConsumeOptions) => Effect.Effect<Subscription, RequestError, Scope.Scope>
  /** Fetches one message, if there is one. */
  readonly get: (queue: Named, options?: GetOptions) => GetResult
  /** Like `delivery.ack`. */
  readonly ack: (delivery: Delivery, options?: MultipleOptions) => Effect.Effect<void>
  /** Like `delivery.nack`. */
  readonly nack: (delivery: Delivery, options?: MultipleOptions & RequeueOptions) => Effect.Effect<void>
  /** Like `delivery.reject`. */
  readonly reject: (delivery: Delivery, options?: RequeueOptions) => Effect.Effect<void>
  /** Has the broker take back every unsettled delivery of this channel, and deliver it again. Not in a transaction. */
  readonly recover: Effect.Effect<void, RequestError>
  /**
   * Limits the unsettled deliveries of each consumer that starts after this, or with `global` of the whole channel.
   * 0 is no limit. Only classic queues have a global limit, and RabbitMQ 4.3 applies it to each consumer.
   */
  readonly prefetch: (
    count: number,
    options?: { readonly global?: boolean | undefined }
  ) => Effect.Effect<void, RequestError>
  /**
   * Commits the publishes and settlements that the effect makes on this channel if it succeeds, and rolls them back if
   * not. If the channel or the connection is lost meanwhile it fails, and nothing of it is sent again. It also fails if
   * it settles a delivery whose channel has been lost, because the broker has taken that one back.
   */
  readonly transaction: <A, E, R>(effect: Effect.Effect<A, E, R>) => Effect.Effect<A, E | RequestError, R>
}
