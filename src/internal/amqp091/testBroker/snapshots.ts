/** Plain copies of the broker's state, for a test to compare. */
import { asBuffer } from "../../bytes/text.js"
import type { Properties } from "../../data/properties.js"
import { dateOfSeconds, mergeTables, type Table } from "../../data/table.js"
import { isRedelivered } from "./deliveryCounts.js"
import type { Queue } from "./queue.js"

/** The counts of one queue at one moment. */
export interface QueueState {
  readonly name: string
  /** Messages that are ready for delivery. */
  readonly messageCount: number
  /** Messages that were delivered and are not settled yet. */
  readonly unackedCount: number
  /** As RabbitMQ counts them: a quorum queue leaves out those that wait to be its single active consumer. */
  readonly consumerCount: number
}

/** A copy of a message that waits in a queue, with its properties flat on it. */
export interface QueuedMessage extends Properties {
  readonly exchange: string
  readonly routingKey: string
  /** Whether it was delivered before and came back. */
  readonly redelivered: boolean
  /** Empty if the message has none. */
  readonly headers: Table
  readonly body: Uint8Array
  /** The body as UTF-8. */
  readonly text: string
}

export const queueSnapshot = ({ name, ready, reportedConsumerCount, unackedCount }: Queue): QueueState => ({
  name,
  messageCount: ready.size,
  unackedCount,
  consumerCount: reportedConsumerCount
})

/** Absent properties are left out, so that a failed assertion prints only what was sent. */
const sentProperties = (properties: Properties): Properties => {
  const { timestamp } = properties
  const readable = {
    ...properties,
    timestamp: (typeof timestamp === "bigint" && dateOfSeconds(timestamp)) || timestamp
  }
  return Object.fromEntries(Object.entries(readable).filter(([, value]) => value !== undefined))
}

export const messageSnapshots = (queue: Queue): ReadonlyArray<QueuedMessage> =>
  queue.ready.toArray().map((entry) => {
    const { body, exchange, properties, routingKey } = queue.present(entry)
    return {
      ...sentProperties(properties),
      exchange,
      routingKey,
      redelivered: isRedelivered(entry),
      headers: mergeTables(properties.headers),
      body: new Uint8Array(body),
      text: asBuffer(body).toString()
    }
  })
