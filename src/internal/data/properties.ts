import type { Table } from "./table.js"

/** The properties of a message. Each text is at most 255 bytes. */
export interface Properties {
  /** A MIME type, such as `application/json`. */
  readonly contentType?: string | undefined
  /** Such as `gzip`. The client never compresses, and decompresses only the JSON that a `Schema` reads. */
  readonly contentEncoding?: string | undefined
  /** With the other properties they must fit one frame: 128 KiB by default. */
  readonly headers?: Table | undefined
  /** Whether a durable queue keeps the message across a restart of the broker. Default `true`. */
  readonly persistent?: boolean | undefined
  /** From 0 to 255. */
  readonly priority?: number | undefined
  readonly correlationId?: string | undefined
  readonly replyTo?: string | undefined
  /** How long the message may wait in a queue, in whole milliseconds or as a duration such as `"5 seconds"`. */
  readonly expiration?: string | number | undefined
  readonly messageId?: string | undefined
  /** Whole seconds go on the wire. A `bigint` is sent as it is. */
  readonly timestamp?: Date | bigint | undefined
  readonly type?: string | undefined
  /** The broker refuses any name but that of the connection's own user. */
  readonly userId?: string | undefined
  readonly appId?: string | undefined
  /** Reserved by the protocol, and passed through. */
  readonly clusterId?: string | undefined
}
