/** The options of a stream consumer. */
import { type FieldValue, Typed } from "../../data/table.js"
import { checkChoice, checkInteger, checkMillis, refuse } from "../../errors/validate.js"
import type { HandlerOptions } from "../../handlers/options.js"
import type { FilterOptions, Offset, OffsetStore } from "../../handlers/streamOptions.js"
import type { Received } from "../../message/received.js"
import { ageArgument } from "../../topology/streams.js"
import type { SubscriptionOptions } from "../consuming/options.js"

/** A message of a stream. The consumer acks it by itself, and it stays in the stream. */
export interface StreamDelivery extends Received {
  /** The stream, which for a super stream is the partition. */
  readonly queue: string
  /** Its place in the stream. Offsets rise, but may have gaps. */
  readonly offset: number
}

/** The options of a stream consumer. For a super stream they apply to each partition. */
export interface StreamConsumerOptions
  extends
    Pick<SubscriptionOptions, "arguments" | "consumerTag">,
    Omit<HandlerOptions<StreamDelivery>, "prefetch">,
    FilterOptions<StreamDelivery> {
  /** Where to start if no offset is saved. Default `"next"`. */
  readonly offset?: Offset | undefined
  readonly offsetStore?: OffsetStore | undefined
  /** The most deliveries that are not yet handled. By default four for each handler, and at least 256. */
  readonly prefetch?: number | undefined
}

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
