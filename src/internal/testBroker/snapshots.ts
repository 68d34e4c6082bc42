/** Plain copies of the broker's state, for a test to compare. */
import { dateOfSeconds, mergeTables, type Table } from "../wire/fieldValue.js"
import type { Properties } from "../wire/properties.js"
import { asBuffer } from "../wire/text.js"
import type { Queue } from "./Queue.js"

export interface QueueSnapshot {
  readonly name: string
  readonly messageCount: number
  readonly unackedCount: number
  readonly consumerCount: number
}

export interface MessageSnapshot extends Properties {
  readonly exchange: string
  readonly routingKey: string
  readonly redelivered: boolean
  readonly headers: Table
  readonly body: Uint8Array
  readonly text: string
}

export const queueSnapshot = ({ consumerCount, name, ready, unackedCount }: Queue): QueueSnapshot => ({
  name,
  messageCount: ready.size,
  unackedCount,
  consumerCount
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

export const messageSnapshots = (queue: Queue): ReadonlyArray<MessageSnapshot> =>
  queue.ready.toArray().map((entry) => {
    const { body, exchange, properties, routingKey } = queue.present(entry)
    return {
      ...sentProperties(properties),
      exchange,
      routingKey,
      redelivered: entry.returns > 0,
      headers: mergeTables(properties.headers),
      body: new Uint8Array(body),
      text: asBuffer(body).toString()
    }
  })
