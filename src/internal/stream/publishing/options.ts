/** The options of a stream publisher. */
import { checkChoice, checkCount, checkGivenName } from "../../errors/validate.js"
import { type WindowOptions, type WindowSettings, windowSettings } from "../../publishing/options.js"
import type { ManagedConnection } from "../managed/managedConnection.js"
import { checkCompression, type Compression, gzip } from "../message/compression.js"
import type { StreamEnvelope } from "../message/streamMessage.js"
import type { Streams } from "../topology/operations.js"

/** The limits and the policy of a stream publisher. */
export interface StreamPublisherOptions extends WindowOptions {
  /**
   * Turns deduplication on, so that nothing that is sent again after an outage is stored twice. Only one publisher of a
   * stream may have a name at a time, in all processes: the broker would drop the other's messages as duplicates.
   */
  readonly name?: string | undefined
  /** The most messages that are waiting to be sent or confirmed. Further callers wait their turn. Default 10,000. */
  readonly maxInFlight?: number | undefined
  /**
   * Whether to send again what was unconfirmed when the socket or the stream's leader was lost, which without a `name`
   * may make duplicates. With `false` it fails as `"MayHaveArrived"`. Default `true`.
   */
  readonly republish?: boolean | undefined
  /**
   * Packs the messages that are ready together into sub-entries. Readers over AMQP 0-9-1 miss compressed ones without a
   * word, and on RabbitMQ 3.10 fail on any. A message with a filter value is never packed. By default there are none.
   */
  readonly compression?: "none" | "gzip" | Compression | undefined
  /** The most messages in a sub-entry. Default 500 with `compression`. */
  readonly subEntrySize?: number | undefined
  /**
   * How a message's `key` picks a partition of a super stream: by its hash, as the official clients do; as a binding key;
   * or by a function. By default numbered partitions go by `"hash"`, and named ones by `"key"`.
   */
  readonly routing?: "hash" | "key" | ((key: string, partitions: ReadonlyArray<string>) => string) | undefined
  /** What each message gets unless it has its own. Headers are merged. */
  readonly defaults?: StreamEnvelope | undefined
}

export interface StreamPublisherSettings extends WindowSettings {
  readonly name: string | undefined
  readonly compression: Compression | undefined
  /** Unset if there are no sub-entries. */
  readonly subEntrySize: number | undefined
  readonly routing: NonNullable<StreamPublisherOptions["routing"]>
  readonly defaults: StreamEnvelope | undefined
}

const compressionOf = ({ compression = "none" }: StreamPublisherOptions): Compression | undefined => {
  if (typeof compression !== "string") return checkCompression("compression", compression)
  return checkChoice("compression", compression, ["none", "gzip"]) === "gzip" ? gzip : undefined
}

/** Throws `InvalidInput`. */
export const streamPublisherSettings = (
  { settings }: ManagedConnection,
  { name, partitions }: Streams,
  options: StreamPublisherOptions
): StreamPublisherSettings => {
  const compression = compressionOf(options)
  const subEntrySize = options.subEntrySize ?? (compression && 500)
  const routing = options.routing ?? (partitions.every((each, index) => each === `${name}-${index}`) ? "hash" : "key")
  return {
    ...windowSettings(options, { maxInFlight: 10_000, closeTimeoutMillis: settings.closeTimeoutMillis, confirm: true }),
    name: options.name === undefined ? undefined : checkGivenName("name", options.name),
    compression,
    subEntrySize: subEntrySize === undefined ? undefined : checkCount("subEntrySize", subEntrySize, 0xffff),
    routing: typeof routing === "function" ? routing : checkChoice("routing", routing, ["hash", "key"]),
    defaults: options.defaults ?? undefined
  }
}
