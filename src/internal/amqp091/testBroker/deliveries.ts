/** The consuming side of one channel: its consumers, and the deliveries that it has not settled. */
import { DIRECT_REPLY_TO } from "../publishing/brokerRules.js"
import type { Arguments } from "../wire/methods.js"
import type { Entry } from "./backlog.js"
import { isRedelivered } from "./deliveryCounts.js"
import type { Message } from "./message.js"
import type { Peer } from "./peer.js"
import { ACK, type Queue, type Settlement, type Subscriber } from "./queue.js"
import { preconditionFailed, Refusal, resource, unsupported } from "./refusal.js"
import { checkSupported, readInteger } from "./tables.js"

interface Unsettled {
  readonly queue: Queue
  readonly entry: Entry
  /** What counts against the consumer's prefetch. `basic.get` has none. */
  readonly window?: { used: number }
}

type Consume = Arguments<"basic.consume">

const readPriority = (queue: Queue, { arguments: args }: Consume): number => {
  const priority = args["x-priority"] === undefined ? 0 : readInteger(args, "x-priority")
  if (typeof priority === "string") {
    throw preconditionFailed(`invalid arg 'x-priority' for ${resource("queue", queue.name)}: ${priority}`)
  }
  if (priority !== 0 && queue.settings.singleActiveConsumer) {
    throw unsupported("consumer priorities on a queue with a single active consumer")
  }
  return priority
}

export class Deliveries {
  /** For consumers that start from now on. 0 is no limit. */
  prefetch = 0
  /** Set while the channel consumes direct replies. */
  replyAddress: string | undefined

  /** By tag: how to stop the consumer. It returns the queue that may now have work for another. */
  private readonly consumers = new Map<string, () => Queue | undefined>()
  private readonly unsettled = new Map<number, Unsettled>()
  private lastTag = 0

  constructor(
    private readonly channel: number,
    private readonly peer: Peer
  ) {}

  consume(queue: Queue, args: Consume): void {
    checkSupported("consumer", args.arguments, ["x-priority"])
    const consumerTag = this.claimTag(args)
    const limit = this.prefetch || Infinity
    const window = { used: 0 }
    const subscriber: Subscriber = {
      exclusive: args.exclusive,
      priority: readPriority(queue, args),
      hasRoom: () => window.used < limit,
      hasUnsettled: () => window.used > 0,
      deliver: (entry) => {
        const deliveryTag = this.track({ queue, entry, window }, args.noAck)
        this.deliver(consumerTag, deliveryTag, queue.present(entry), isRedelivered(entry))
      },
      onQueueDeleted: () => {
        this.consumers.delete(consumerTag)
        if (!this.peer.understands("consumer_cancel_notify")) return
        this.peer.send(this.channel, "basic.cancel", { consumerTag, noWait: true })
      }
    }
    queue.subscribe(subscriber)
    this.start(consumerTag, args, () => {
      queue.unsubscribe(subscriber)
      return queue
    })
    queue.advance()
  }

  consumeReplies(args: Consume): void {
    const consumerTag = this.claimTag(args)
    if (this.replyAddress !== undefined) throw preconditionFailed("reply consumer already set")
    if (!args.noAck) throw preconditionFailed("reply consumer cannot acknowledge")
    const { host } = this.peer.broker
    const address = host.newName(`${DIRECT_REPLY_TO}.`)
    this.replyAddress = address
    host.replyAddresses.set(address, (message) => this.deliver(consumerTag, ++this.lastTag, message, false))
    this.start(consumerTag, args, () => {
      host.replyAddresses.delete(address)
      return (this.replyAddress = undefined)
    })
  }

  /** Its unsettled deliveries stay with the channel. An unknown tag is no error. */
  cancel(consumerTag: string): void {
    const stop = this.consumers.get(consumerTag)
    this.consumers.delete(consumerTag)
    stop?.()?.advance()
  }

  get(queue: Queue, noAck: boolean): void {
    const entry = queue.take()
    if (entry === undefined) return this.peer.send(this.channel, "basic.get-empty", {})
    const message = queue.present(entry)
    const args = {
      deliveryTag: this.track({ queue, entry }, noAck),
      redelivered: isRedelivered(entry),
      exchange: message.exchange,
      routingKey: message.routingKey,
      messageCount: queue.ready.size
    }
    this.peer.send(this.channel, "basic.get-ok", args, message)
  }

  /** The tag must itself be unsettled even with `multiple`, unless it is 0, which then means all. */
  settle(tag: number, multiple: boolean, how: Settlement): void {
    const isAll = multiple && tag === 0
    if (!isAll && !this.unsettled.has(tag)) throw preconditionFailed(`unknown delivery tag ${tag}`)
    const byQueue = new Map<Queue, Array<Entry>>()
    for (const each of multiple ? this.unsettled.keys() : [tag]) {
      if (!isAll && each > tag) break
      const { entry, queue, window } = this.unsettled.get(each)!
      this.unsettled.delete(each)
      if (window !== undefined) window.used--
      if (byQueue.get(queue)?.push(entry) === undefined) byQueue.set(queue, [entry])
    }
    for (const [queue, entries] of byQueue) queue.settle(entries, how)
    for (const queue of byQueue.keys()) queue.advance()
  }

  requeueAll({ isFailure }: Pick<Settlement, "isFailure">): void {
    this.settle(0, true, { outcome: "requeue", isFailure })
  }

  /** Returns their queues. The caller advances those after it has requeued, so that the order is kept. */
  stopConsumers(): ReadonlyArray<Queue> {
    const stops = [...this.consumers.values()]
    this.consumers.clear()
    return stops.flatMap((stop) => stop() ?? [])
  }

  private claimTag({ consumerTag }: Consume): string {
    if (this.consumers.has(consumerTag)) {
      throw new Refusal("NOT_ALLOWED", `attempt to reuse consumer tag '${consumerTag}'`)
    }
    return consumerTag || this.peer.broker.host.newName("amq.ctag-")
  }

  private start(consumerTag: string, { noWait }: Consume, stop: () => Queue | undefined): void {
    this.consumers.set(consumerTag, stop)
    if (!noWait) this.peer.send(this.channel, "basic.consume-ok", { consumerTag })
  }

  /** Returns the delivery's tag. */
  private track(delivery: Unsettled, noAck: boolean): number {
    const tag = ++this.lastTag
    if (noAck) delivery.queue.settle([delivery.entry], ACK)
    else {
      this.unsettled.set(tag, delivery)
      if (delivery.window !== undefined) delivery.window.used++
    }
    return tag
  }

  private deliver(consumerTag: string, deliveryTag: number, message: Message, redelivered: boolean): void {
    const args = { consumerTag, deliveryTag, redelivered, exchange: message.exchange, routingKey: message.routingKey }
    this.peer.send(this.channel, "basic.deliver", args, message)
  }
}
