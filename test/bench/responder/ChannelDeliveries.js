/** The deliveries of one channel: sent within each consumer's prefetch, and tracked until they are acked. */
import { sampleOrder } from "../measured/order.js"
import { Buffer } from "node:buffer"
import { performance } from "node:perf_hooks"
import { delivery } from "./frames.js"

const WRITE_SIZE = 64 * 1024
/** Prime, so that samples do not fall on the same place of every prefetch window. */
const SAMPLE_EVERY = 61

export class ChannelDeliveries {
  consumers = []
  lastTag = 0
  /** Every tag below this one is acked. */
  oldest = 1
  /** By tag: its consumer's index plus one, or 0 once it is acked. */
  owners = new Uint16Array(1024)
  sentAt = []

  constructor(channel, tally) {
    this.channel = channel
    this.tally = tally
  }

  add(consumerTag, prefetch, frameMax) {
    const { headers, isTyped, size } = this.tally
    const body = isTyped ? Buffer.from(JSON.stringify(sampleOrder(size))) : Buffer.alloc(size, 97)
    const { bytes, tagAt } = delivery({ channel: this.channel, consumerTag, frameMax, headers, body })
    const perWrite = Math.ceil(WRITE_SIZE / bytes.length)
    const block = Buffer.alloc(perWrite * bytes.length, bytes)
    this.consumers.push({ consumerTag, credit: prefetch || Infinity, block, perWrite, length: bytes.length, tagAt })
  }

  cancel(consumerTag) {
    for (const consumer of this.consumers) if (consumer.consumerTag === consumerTag) consumer.credit = -Infinity
  }

  /** One write for each consumer that has credit. Returns whether there was any. */
  send(socket) {
    const before = this.lastTag
    for (let index = 0; index < this.consumers.length; index++) {
      const consumer = this.consumers[index]
      const count = Math.min(consumer.credit, consumer.perWrite, this.tally.stock)
      if (count > 0) socket.write(this.take(consumer, index + 1, count))
    }
    return this.lastTag > before
  }

  take(consumer, owner, count) {
    if (this.lastTag + count >= this.owners.length) {
      const owners = new Uint16Array(2 * (this.lastTag + count))
      owners.set(this.owners)
      this.owners = owners
    }
    // A copy, because the socket may still hold the previous write.
    const bytes = Buffer.allocUnsafe(count * consumer.length)
    consumer.block.copy(bytes)
    const now = performance.now()
    for (let at = consumer.tagAt; at < bytes.length; at += consumer.length) {
      const tag = ++this.lastTag
      bytes.writeUInt32BE(tag, at)
      this.owners[tag] = owner
      if (tag % SAMPLE_EVERY === 1) this.sentAt.push(now)
    }
    consumer.credit -= count
    this.tally.stock -= count
    return bytes
  }

  ack(tag, multiple) {
    const last = multiple && tag === 0 ? this.lastTag : tag
    // RabbitMQ closes the channel for this.
    if (tag !== 0 && !this.owners[tag]) throw new Error(`delivery ${tag} is unknown or already acked`)
    for (let each = multiple ? this.oldest : last; each <= last; each++) {
      const owner = this.owners[each]
      if (owner === 0) continue
      this.owners[each] = 0
      this.consumers[owner - 1].credit++
      this.tally.messages++
      if (each % SAMPLE_EVERY === 1) {
        this.tally.latencies.push(performance.now() - this.sentAt[(each - 1) / SAMPLE_EVERY])
      }
    }
    while (this.oldest <= this.lastTag && this.owners[this.oldest] === 0) this.oldest++
  }
}
