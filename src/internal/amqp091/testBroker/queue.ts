/**
 * One queue: its messages, its consumers, and the limits on both.
 *
 * A dead letter can lead back into the queue that sent it, so any method may be entered again while it dead-letters.
 */
import type { Background } from "../../effect/time.js"
import { Alarm } from "./alarm.js"
import { Backlog, type Entry } from "./backlog.js"
import { withCounts, withFailures } from "./deliveryCounts.js"
import { closesCycle, deadLetter, type DeathReason, type Message } from "./message.js"
import type { QueueSettings } from "./queueSettings.js"
import { Refusal, resource } from "./refusal.js"

export interface Subscriber {
  readonly exclusive: boolean
  readonly priority: number
  hasRoom(): boolean
  hasUnsettled(): boolean
  /** The subscriber must give the entry back through `settle`. */
  deliver(entry: Entry): void
  onQueueDeleted(): void
}

export interface QueueHost {
  readonly background: Background
  route(message: Message): ReadonlyArray<Queue>
  removeQueue(queue: Queue): void
}

export interface Settlement {
  readonly outcome: "ack" | "discard" | "requeue"
  /** True of a reject and of a lost channel, but not of a nack or a recover. */
  readonly isFailure: boolean
}

export const ACK: Settlement = { outcome: "ack", isFailure: false }

interface DeadLetter {
  readonly message: Message
  readonly takenBy: Set<Queue>
}

/** RabbitMQ's pause before it tries an undelivered dead letter again. */
const DEAD_LETTER_RETRY_MILLIS = 180_000

export class Queue {
  readonly ready: Backlog
  unackedCount = 0

  /** The next in turn comes first. */
  private subscribers: Array<Subscriber> = []
  /** Cancelled, and perhaps still holding deliveries. */
  private cancelled: Array<Subscriber> = []
  private undelivered: Array<DeadLetter> = []
  private arrivals = 0
  private isDeleted = false

  private readonly headExpiry: Alarm
  private readonly disuse: Alarm
  private readonly deadLetterRetry: Alarm

  constructor(
    readonly name: string,
    readonly settings: QueueSettings,
    private readonly host: QueueHost
  ) {
    this.ready = new Backlog(settings.isQuorum)
    this.headExpiry = new Alarm(host.background, () => this.advance())
    this.disuse = new Alarm(host.background, () => host.removeQueue(this))
    this.deadLetterRetry = new Alarm(host.background, () => {
      for (const letter of this.undelivered.splice(0)) this.forward(letter)
    })
  }

  get consumerCount(): number {
    return this.subscribers.length
  }

  /** A quorum queue leaves out those that wait to be the active one, and counts a cancelled one until it has settled. */
  get reportedConsumerCount(): number {
    const { isQuorum, singleActiveConsumer } = this.settings
    if (!isQuorum) return this.consumerCount
    const active = singleActiveConsumer ? Math.min(this.consumerCount, 1) : this.consumerCount
    return active + this.cancelled.filter((subscriber) => subscriber.hasUnsettled()).length
  }

  /** Starts the wait of `x-expires` anew. */
  touch(): void {
    this.disuse.set(this.consumerCount > 0 ? Infinity : this.host.background.now() + this.settings.expires)
  }

  /** Returns false if the queue is full and refuses the message. */
  enqueue(message: Message): boolean {
    const { messageTtl, overflow } = this.settings
    if (overflow !== "drop-head" && this.refuses(message)) {
      if (overflow === "reject-publish-dlx") this.discard(message, "maxlen")
      return false
    }
    const ttl = Math.min(messageTtl, Number(message.properties.expiration ?? Infinity))
    const entry = {
      message,
      position: this.arrivals++,
      expiresAt: this.host.background.now() + ttl,
      returns: 0,
      failures: message.failures ?? 0
    }
    // Passing the backlog by lets a waiting consumer have a message whose TTL is 0.
    const subscriber = this.ready.size === 0 ? this.takeTurn() : undefined
    if (subscriber !== undefined) this.hand(entry, subscriber)
    else {
      this.ready.add(entry)
      this.advance()
    }
    return true
  }

  /** For `basic.get`. The caller must give the entry back through `settle`. */
  take(): Entry | undefined {
    if (this.settings.isQuorum && this.settings.singleActiveConsumer) {
      throw new Refusal(
        "RESOURCE_LOCKED",
        `cannot obtain access to locked ${resource("queue", this.name)}. basic.get operations are not supported by ` +
          '<<"quorum">> queues with single active consumer'
      )
    }
    this.touch()
    this.advance()
    const entry = this.ready.shift()
    if (entry !== undefined) this.unackedCount++
    this.advance()
    return entry
  }

  /** The message as a consumer sees it. */
  present(entry: Entry): Message {
    return this.settings.isQuorum ? withCounts(entry) : entry.message
  }

  /** Call `advance` afterwards. */
  settle(entries: ReadonlyArray<Entry>, { isFailure, outcome }: Settlement): void {
    this.unackedCount -= entries.length
    if (this.isDeleted || outcome === "ack") return
    if (isFailure && this.settings.isQuorum) for (const entry of entries) entry.failures++
    if (outcome === "discard") return entries.forEach((entry) => this.discard(withFailures(entry), "rejected"))
    for (const entry of entries) entry.returns++
    const isSpent = (entry: Entry): boolean => entry.failures > this.settings.deliveryLimit
    this.ready.putBack(entries.filter((entry) => !isSpent(entry)))
    for (const entry of entries.filter(isSpent)) this.discard(withFailures(entry), "delivery_limit")
  }

  /** Expires, delivers and drops all that is due. As in RabbitMQ, a message expires only once it is at the head. */
  advance(): void {
    for (let head = this.ready.peek(); head !== undefined; head = this.ready.peek()) {
      const isExpired = head.expiresAt <= this.host.background.now()
      const subscriber = isExpired ? undefined : this.takeTurn()
      const mustDrop = this.settings.overflow === "drop-head" && this.exceeds(0, 0)
      if (subscriber === undefined && !isExpired && !mustDrop) break
      this.ready.shift()
      if (subscriber !== undefined) this.hand(head, subscriber)
      else this.discard(withFailures(head), isExpired ? "expired" : "maxlen")
    }
    this.headExpiry.set(this.ready.peek()?.expiresAt ?? Infinity)
  }

  /** Call `advance` once the consumer may get deliveries. */
  subscribe(subscriber: Subscriber): void {
    const { isQuorum, singleActiveConsumer } = this.settings
    const isTaken = subscriber.exclusive
      ? this.consumerCount > 0 || singleActiveConsumer
      : this.subscribers.some((other) => other.exclusive)
    // A quorum queue takes no notice of the flag.
    if (isTaken && !isQuorum) throw new Refusal("ACCESS_REFUSED", `${resource("queue", this.name)} in exclusive use`)
    this.subscribers.push(subscriber)
    this.touch()
  }

  unsubscribe(subscriber: Subscriber): void {
    if (this.isDeleted) return
    this.subscribers = this.subscribers.filter((other) => other !== subscriber)
    this.cancelled = [...this.cancelled, subscriber].filter((each) => each.hasUnsettled())
    if (this.settings.autoDelete && this.consumerCount === 0) this.host.removeQueue(this)
    else this.touch()
  }

  purge(): number {
    const count = this.ready.size
    this.ready.clear()
    this.undelivered = []
    this.headExpiry.set(Infinity)
    this.deadLetterRetry.set(Infinity)
    return count
  }

  /** For the host, which has already forgotten the queue. */
  destroy(): void {
    this.isDeleted = true
    this.purge()
    this.disuse.set(Infinity)
    for (const subscriber of this.subscribers.splice(0)) subscriber.onQueueDeleted()
  }

  private exceeds(moreMessages: number, moreBytes: number): boolean {
    const { maxBytes, maxLength } = this.settings
    return this.ready.size + moreMessages > maxLength || this.ready.bytes + moreBytes > maxBytes
  }

  /** A quorum queue refuses only once it is over its limit, so it holds one message more than a classic one. */
  private refuses(message: Message): boolean {
    if (!this.settings.isQuorum) return this.exceeds(1, message.body.length)
    const bytes = this.undelivered.reduce((sum, letter) => sum + letter.message.body.length, 0)
    return this.exceeds(this.undelivered.length, bytes)
  }

  /** Picks who gets the next message: in turn, among those of the highest priority that have room. */
  private takeTurn(): Subscriber | undefined {
    if (this.settings.singleActiveConsumer) return this.subscribers[0]?.hasRoom() ? this.subscribers[0] : undefined
    let next: Subscriber | undefined
    for (const subscriber of this.subscribers) {
      if (subscriber.hasRoom() && (next === undefined || subscriber.priority > next.priority)) next = subscriber
    }
    if (next !== undefined) this.subscribers.push(...this.subscribers.splice(this.subscribers.indexOf(next), 1))
    return next
  }

  private hand(entry: Entry, subscriber: Subscriber): void {
    this.unackedCount++
    subscriber.deliver(entry)
  }

  private discard(message: Message, reason: DeathReason): void {
    const route = this.settings.deadLetterRoute
    if (route === undefined) return
    const death = { queue: this.name, reason, now: this.host.background.date().getTime() }
    this.forward({ message: deadLetter(message, death, route), takenBy: new Set() })
  }

  private forward(letter: DeadLetter): void {
    const { message, takenBy } = letter
    const targets = this.host.route(message).filter((queue) => !closesCycle(message, queue.name))
    for (const queue of targets) if (!takenBy.has(queue) && queue.enqueue(message)) takenBy.add(queue)
    const isDelivered = targets.length > 0 && targets.every((queue) => takenBy.has(queue))
    if (isDelivered || !this.settings.keepsDeadLetters) return
    this.undelivered.push(letter)
    if (!this.deadLetterRetry.isSet) this.deadLetterRetry.set(this.host.background.now() + DEAD_LETTER_RETRY_MILLIS)
  }
}
