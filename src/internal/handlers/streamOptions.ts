/** The options that readers of streams have in every protocol. */
import type * as Duration from "effect/Duration"
import type { KeyValueStore } from "#effect/platform"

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

export interface FilterOptions<D> {
  /** Takes only messages with one of these filter values. From RabbitMQ 3.13 on, the broker leaves out most others. */
  readonly filter?: string | ReadonlyArray<string> | undefined
  /** With `filter`, also takes messages that have no filter value. If unset, they are left out with one warning. */
  readonly matchUnfiltered?: boolean | undefined
  /**
   * With `filter`, finds the filter value in a message from another stream-protocol client, as the broker does not deliver
   * that value. Where it returns `undefined`, the `x-stream-filter-value` header counts.
   */
  readonly filterValue?: ((delivery: D) => string | undefined) | undefined
}
