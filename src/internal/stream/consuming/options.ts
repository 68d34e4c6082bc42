/** The options of a stream consumer. */
import type * as Duration from "effect/Duration"
import type { DecodeFailed } from "../../../AmqpError.js"
import { checkChoice, checkCount, checkGivenName, checkMillis, refuse } from "../../errors/validate.js"
import { type HandlerOptions, type HandlerSettings, handlerSettingsOf } from "../../handlers/options.js"
import type { FilterOptions, Offset, OffsetStore } from "../../handlers/streamOptions.js"
import { checkCompression, type Compression, unpackWith } from "../message/compression.js"
import type { StreamDelivery } from "../message/streamMessage.js"
import type { Unpack } from "../wire/chunk.js"
import { type Start, startOf } from "./start.js"

/** What becomes of a message that cannot be read. `"fail"` stops the consumer before it. `"skip"` logs it and goes on. */
export type Undecodable = "fail" | "skip"

/** The options of every stream consumer. For a super stream they apply to each partition. */
export interface ReadOptions extends FilterOptions<StreamDelivery> {
  /** Where to start if no offset is saved. Default `"next"`. */
  readonly offset?: Offset | undefined
  /** Keeps the offset on the broker under this name, to go on from there after a restart. It also names a group. */
  readonly name?: string | undefined
  /** Keeps the offset in a store of yours instead. */
  readonly offsetStore?: OffsetStore | undefined
  /**
   * How often the offset is saved, beside at a stop or a handover. With `"never"` it is only read, and you save one on
   * the broker with `storeOffset`. Default 1 second.
   */
  readonly saveEvery?: Duration.DurationInput | "never" | undefined
  /**
   * Of all consumers with this `name`, one at a time reads a stream, and they share out the partitions of a super stream.
   * It needs RabbitMQ 3.11.
   */
  readonly singleActive?: boolean | undefined
  /** For a message that is damaged, too large, or not what `Consumer.decoded` expects. Default `"fail"`. */
  readonly onUndecodable?: Undecodable | ((error: DecodeFailed) => Undecodable) | undefined
  /** Codecs for sub-entries, beside gzip. */
  readonly compressions?: ReadonlyArray<Compression> | undefined
  /** Whether to check each chunk's checksum. Default `true`. */
  readonly checksums?: boolean | undefined
  /** About the most bytes that are received and not yet handled. A larger chunk comes alone. Default 8 MiB. */
  readonly prefetchBytes?: number | undefined
}

/** The options of a stream consumer with a handler. */
export interface StreamConsumerOptions extends ReadOptions, HandlerOptions<StreamDelivery> {
  /** The most messages that are decoded and not yet handled. By default four for each handler, and at least 256. */
  readonly prefetch?: number | undefined
}

export interface ReadSettings extends HandlerSettings {
  readonly start: Start
  readonly name: string | undefined
  readonly offsetStore: OffsetStore | undefined
  /** Unset if the offset is never saved. */
  readonly saveEveryMillis: number | undefined
  readonly singleActive: boolean
  readonly onUndecodable: (error: DecodeFailed) => Undecodable
  readonly unpack: Unpack
  readonly checksums: boolean
  readonly prefetchBytes: number
}

const saveEveryOf = ({
  name,
  offsetStore,
  saveEvery = offsetStore?.saveEvery ?? 1000
}: ReadOptions): number | undefined =>
  saveEvery === "never" || (name ?? offsetStore) === undefined ? undefined : checkMillis("saveEvery", saveEvery, 1)

/** Throws `InvalidInput`. */
export const readSettingsOf = (options: StreamConsumerOptions, batchSize: number, now: Date): ReadSettings => {
  const { compressions = [], name, offsetStore, onUndecodable = "fail" } = options
  const singleActive = checkChoice("singleActive", options.singleActive ?? false, [true, false])
  if (singleActive && name === undefined) refuse("singleActive", "needs a name, which the members of the group share")
  if (typeof onUndecodable !== "function") checkChoice("onUndecodable", onUndecodable, ["fail", "skip"])
  if (offsetStore !== undefined) checkGivenName("offsetStore.name", offsetStore.name)
  if (!Array.isArray(compressions)) refuse("compressions", "must be an array")
  const handlerSettings = handlerSettingsOf(options, batchSize === 1 ? 4 : 2 * batchSize, 256)
  if (handlerSettings.prefetch < batchSize)
    refuse("prefetch", `must be at least the size of a batch, which is ${batchSize}`)
  return {
    ...handlerSettings,
    batchSize,
    start: startOf(options.offset ?? "next", now),
    name: name === undefined ? undefined : checkGivenName("name", name),
    offsetStore,
    saveEveryMillis: saveEveryOf(options),
    singleActive,
    onUndecodable: typeof onUndecodable === "function" ? onUndecodable : () => onUndecodable,
    unpack: unpackWith(compressions.map((each, index) => checkCompression(`compressions[${index}]`, each))),
    checksums: checkChoice("checksums", options.checksums ?? true, [true, false]),
    prefetchBytes: checkCount("prefetchBytes", options.prefetchBytes ?? 8 * 1024 * 1024)
  }
}
