/** The options of a stream consumer. */
import type * as Duration from "effect/Duration"
import type { KeyValueStore } from "#effect/platform"
import { type FieldValue, Typed } from "../../data/table.js"
import { checkChoice, checkInteger, checkMillis, refuse } from "../../errors/validate.js"
import type { Received } from "../../message/received.js"
import type { HandlerOptions, SubscriptionOptions } from "../consuming/options.js"
import { ageArgument } from "../topology/queueOptions.js"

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
  extends Pick<SubscriptionOptions, "arguments" | "consumerTag">, Omit<HandlerOptions<StreamDelivery>, "prefetch"> {
  /** Where to start if no offset is saved. Default `"next"`. */
  readonly offset?: Offset | undefined
  readonly offsetStore?: OffsetStore | undefined
  /** The most deliveries that are not yet handled. By default four for each handler, and at least 256. */
  readonly prefetch?: number | undefined
  /** Takes only messages with one of these filter values. From RabbitMQ 3.13 on that saves bandwidth too. */
  readonly filter?: string | ReadonlyArray<string> | undefined
  /** With `filter`, also takes messages that have no filter value. If unset, they are left out with one warning. */
  readonly matchUnfiltered?: boolean | undefined
  /**
   * With `filter`, finds the filter value in a message from a stream-protocol client, as the broker does not deliver
   * that value. Where it returns `undefined`, the `x-stream-filter-value` header counts.
   */
  readonly filterValue?: ((delivery: StreamDelivery) => string | undefined) | undefined
}

export const FILTER_VALUE = "x-stream-filter-value"

export const offsetArgument = (offset: number): FieldValue => new Typed("int64", offset)

/** An offset, or an `x-stream-offset` that only the broker can turn into one. */
export type Start = number | { readonly argument: FieldValue }

/** Throws `InvalidInput`. */
export const startOf = (offset: Offset): Start => {
  if (typeof offset === "number") return checkInteger("offset", offset, 0, Number.MAX_SAFE_INTEGER)
  if (offset instanceof Date) {
    return offset.getTime() >= 0 ? { argument: offset } : refuse("offset", "must be a date from 1970 on")
  }
  if (typeof offset === "object" && offset !== null) {
    checkMillis("offset.age", offset.age)
    return { argument: ageArgument("offset.age", offset.age) }
  }
  return { argument: checkChoice("offset", offset, ["first", "last", "next"]) }
}
