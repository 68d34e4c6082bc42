import type { Properties } from "../data/properties.js"
import type { Table } from "../data/table.js"

/** A message from the broker. */
export interface Received {
  /**
   * The receiver's to keep and to change. A small one is a view that keeps up to 128 KiB around it alive, so copy it
   * if many are kept for long.
   */
  readonly body: Uint8Array
  /** The body as UTF-8. */
  readonly text: string
  /** Where it was first published, also after a retry. */
  readonly exchange: string
  readonly routingKey: string
  /** Empty if it has none. */
  readonly headers: Table
  readonly contentType: string | undefined
  readonly contentEncoding: string | undefined
  readonly persistent: boolean
  readonly priority: number | undefined
  readonly correlationId: string | undefined
  readonly replyTo: string | undefined
  readonly expiration: string | undefined
  readonly messageId: string | undefined
  /** Also `undefined` if a `Date` cannot hold it. `properties.timestamp` is the raw value. */
  readonly timestamp: Date | undefined
  readonly type: string | undefined
  readonly userId: string | undefined
  readonly appId: string | undefined
  readonly clusterId: string | undefined
  /** The properties exactly as they came. Spread them into a message to publish it again with nothing lost. */
  readonly properties: Properties
}
