/** The options of a stream consumer. */
import type { KeyValueStore } from "@effect/platform/KeyValueStore"
import type * as Duration from "effect/Duration"
import type { Received } from "../consuming/delivery.js"
import type { DispatchOptions, SubscriptionOptions } from "../consuming/options.js"
import { checkChoice, checkInteger, checkMillis, refuse } from "../shared/validate.js"
import { ageArgument } from "../topology/queueOptions.js"
import { type FieldValue, Typed } from "../wire/fieldValue.js"

/** A message of a stream. The consumer acks it by itself, and it stays in the stream. */
export interface StreamDelivery extends Received {
  /** The stream, which for a super stream is the partition. */
  readonly queue: string
  /** Its place in the stream. Offsets rise, but may have gaps. */
  readonly offset: number
}

/**
 * Where to start: at the oldest message, at the latest chunk, after the latest message, at an offset, or at a time.
 * The broker finds a time by chunks, so a few earlier messages may come too.
 */
export type Offset = "first" | "last" | "next" | number | Date | { readonly age: Duration.DurationInput }

/** Where a consumer keeps its offset, to go on from there after a restart. */
export interface OffsetStore {
  readonly store: KeyValueStore
  /** Tells this reader's offset from those of other readers of the stream. */
  readonly name: string
  /** It is also saved when the consumer stops. Default 1 second. */
  readonly saveEvery?: Duration.DurationInput | undefined
}

/** The options of a stream consumer. For a super stream they apply to each partition. */
export interface StreamConsumerOptions
  extends Pick<SubscriptionOptions, "arguments" | "consumerTag">, Omit<DispatchOptions<StreamDelivery>, "prefetch"> {
  /** Where to start if no offset is saved. Default `"next"`. */
  readonly offset?: Offset | undefined
  readonly offsetStore?: OffsetStore | undefined
  /** The most deliveries that are not yet handled. By default four for each handler, and at least 256. */
  readonly prefetch?: number | undefined
  /** Takes only messages with one of these filter values. From RabbitMQ 3.13 on that saves bandwidth too. */
  readonly filter?: string | ReadonlyArray<string> | undefined
  /** With `filter`, also takes messages that have no filter value. */
  readonly matchUnfiltered?: boolean | undefined
}

export const FILTER_VALUE = "x-stream-filter-value"

export const offsetArgument = (offset: number): FieldValue => new Typed("int64", offset)

export interface Start {
  readonly first: FieldValue
  /** For a place that moves with time: where to start again if the consumer ends before anything has come. */
  readonly since?: Date
}

/** Throws `InvalidInput`. */
export const startOf = (offset: Offset, now: number): Start => {
  const fixed = (first: FieldValue) => ({ first })
  if (typeof offset === "number")
    return fixed(offsetArgument(checkInteger("offset", offset, 0, Number.MAX_SAFE_INTEGER)))
  if (offset instanceof Date)
    return offset.getTime() >= 0 ? fixed(offset) : refuse("offset", "must be a date from 1970 on")
  if (typeof offset === "object" && offset !== null) {
    const since = new Date(Math.max(0, now - checkMillis("offset.age", offset.age)))
    return { first: ageArgument("offset.age", offset.age), since }
  }
  // "next" would then skip what was published during the outage, and the broker tells no offset until it delivers.
  return checkChoice("offset", offset, ["first", "last", "next"]) === "first"
    ? fixed(offset)
    : { first: offset, since: new Date(now) }
}
