import { createHash } from "node:crypto"
import type { QueueDelivery } from "./delivery.js"

const REMEMBERED = 10_000

/** AMQP gives a message no identity that lasts through a requeue, so its content stands in for one. */
const keyOf = ({ bodyAsReceived, correlationId, messageId, routingKey }: QueueDelivery): string =>
  createHash("sha256")
    .update(JSON.stringify([routingKey, messageId, correlationId]))
    .update(bodyAsReceived)
    .digest("base64")

/** A count for each of the latest messages. Messages that are alike share one. */
export class MessageCounts {
  private readonly counts = new Map<string, number>()

  has(delivery: QueueDelivery): boolean {
    return this.counts.size > 0 && this.counts.has(keyOf(delivery))
  }

  /** Returns the new count. */
  increment(delivery: QueueDelivery): number {
    const key = keyOf(delivery)
    const count = (this.counts.get(key) ?? 0) + 1
    this.counts.set(key, count)
    if (this.counts.size > REMEMBERED) this.counts.delete(this.counts.keys().next().value!)
    return count
  }

  delete(delivery: QueueDelivery): void {
    if (this.counts.size > 0) this.counts.delete(keyOf(delivery))
  }
}
