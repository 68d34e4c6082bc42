/** A subscription whose deliveries wait for whoever pulls them as a stream. */
import * as Cause from "effect/Cause"
import * as Chunk from "effect/Chunk"
import * as Effect from "effect/Effect"
import * as Option from "effect/Option"
import type * as Scope from "effect/Scope"
import * as Stream from "effect/Stream"
import type { ConsumeError, RequestError } from "../../AmqpError.js"
import type { ChannelLife } from "../link/ChannelLife.js"
import type { Link } from "../link/Link.js"
import type { ManagedChannel } from "../recovery/ManagedChannel.js"
import { Signal } from "../shared/waiting.js"
import type { Ticket } from "../state/AckLedger.js"
import { Deque } from "../state/Deque.js"
import type { Frame } from "../wire/methodCodec.js"
import { DEFAULT_REQUEUE_MILLIS, DelayedRequeue } from "./delayedRequeue.js"
import { type Origin, oversizeOf, QueueDelivery } from "./delivery.js"
import { hasOwnFailureHandling, isNearLimit, KEPT_NEAR_LIMIT, requeueConsequence } from "./deliveryLimit.js"
import { logFailure } from "./Failures.js"
import { stopSubscription } from "./leaveQueue.js"
import { PrefetchGuard } from "./PrefetchGuard.js"
import { Subscription, type SubscriptionPlan } from "./Subscription.js"

export interface FeedPlan extends Omit<SubscriptionPlan, "deliver" | "detached"> {
  /** What bounds the deliveries that wait here. With 0, the socket is paused at a limit. */
  readonly prefetch: number
  readonly chunkSize: number
  originOf(life: ChannelLife): Origin
  /** Returns whether it has taken the delivery. It may give it back through `enqueue`. */
  divert?(delivery: QueueDelivery): boolean
  /** The subscription was lost, and with it every delivery that was unsettled. */
  onDetached?(): void
}

const PAUSE_COUNT = 4096
const PAUSE_BYTES = 16 * 1024 * 1024

export class Feed {
  readonly subscription: Subscription
  private readonly waiting = new Deque<QueueDelivery>()
  private bytes = 0
  private paused: Link | undefined = undefined
  private readonly changes = new Signal()
  private readonly requeue: DelayedRequeue
  private readonly guard: PrefetchGuard | undefined
  private ending: Option.Option<ConsumeError> | undefined = undefined
  private isStopped = false

  constructor(
    private readonly channel: ManagedChannel,
    private readonly plan: FeedPlan
  ) {
    this.requeue = new DelayedRequeue(channel.session.background, DEFAULT_REQUEUE_MILLIS)
    this.guard = plan.prefetch > 0 ? new PrefetchGuard(plan.prefetch, plan.isStream) : undefined
    this.subscription = new Subscription(channel, {
      ...plan,
      deliver: (frame, ticket, life) => this.deliver(frame, ticket, life),
      detached: () => {
        this.giveBack()
        plan.onDetached?.()
      }
    })
  }

  /** Starts it, and keeps it alive in the scope. Whatever its result, `stop` must follow. */
  get start(): Effect.Effect<void, RequestError, Scope.Scope> {
    const kept = Effect.matchEffect(this.subscription.keep, {
      onSuccess: () => this.stop,
      onFailure: (error) =>
        Effect.zipRight(
          Effect.sync(() => (this.ending = Option.some(error))),
          this.stop
        )
    })
    return Effect.zipLeft(this.subscription.start, Effect.forkScoped(Effect.interruptible(kept)))
  }

  get stream(): Stream.Stream<QueueDelivery, ConsumeError> {
    const pull: Effect.Effect<Chunk.Chunk<QueueDelivery>, Option.Option<ConsumeError>> = Effect.flatMap(
      this.changes.until(() => this.hasReady || this.ending !== undefined),
      () => (this.hasReady ? Effect.succeed(this.take()) : this.ending ? Effect.fail(this.ending) : pull)
    )
    return Stream.repeatEffectChunkOption(pull)
  }

  /** Cancels, gives back what is waiting, and ends the stream. No-ack deliveries cannot go back, so it keeps those. */
  get stop(): Effect.Effect<void> {
    return Effect.suspend(() => {
      const { subscription } = this
      this.isStopped = true
      stopSubscription(subscription)
      this.setPaused(undefined)
      if (!this.plan.sharesChannel) this.giveBack()
      const link = this.plan.sharesChannel ? subscription.life?.link : undefined
      const cancelled = link?.awaitClosingStep(() => subscription.life === undefined) ?? Effect.void
      return Effect.map(cancelled, () => {
        // Not before the cancel is through, or the broker would deliver them here again.
        this.giveBack()
        this.requeue.flush()
        this.ending ??= Option.none()
        this.changes.notify()
      })
    })
  }

  private get hasReady(): boolean {
    return this.waiting.size > 0 && (!this.isStopped || this.plan.noAck)
  }

  private deliver(frame: Frame<"basic.deliver">, ticket: Ticket, life: ChannelLife): void {
    const { plan, waiting } = this
    this.guard?.admit(waiting.size + 1, frame.body)
    const delivery = new QueueDelivery(frame, plan.queue.name, ticket, plan.originOf(life))
    const oversize = oversizeOf(frame)
    if (oversize !== undefined) {
      const log = logFailure([delivery], this.turnDownOversized(delivery), Cause.fail(oversize))
      return void this.channel.session.background.fork(log)
    }
    if (this.isStopped || !plan.divert?.(delivery)) this.enqueue(delivery)
    const isFull = waiting.size >= PAUSE_COUNT || this.bytes >= PAUSE_BYTES
    if (plan.prefetch === 0 && isFull && !this.isStopped) this.setPaused(life.link)
  }

  enqueue(delivery: QueueDelivery): void {
    this.waiting.push(delivery)
    this.bytes += delivery.body.length
    if (this.ending !== undefined) this.giveBack()
    this.changes.notify()
  }

  /** Gives a sentence for the log. */
  private turnDownOversized(delivery: QueueDelivery): string {
    const { isStream, noAck, queue } = this.plan
    const { background, latest } = this.channel.session
    if (noAck || isStream) {
      background.fork(delivery.ack)
      return "It is skipped."
    }
    if (isNearLimit(delivery) && !hasOwnFailureHandling(queue)) return KEPT_NEAR_LIMIT
    this.requeue.add(delivery, delivery.reject())
    return requeueConsequence(latest, queue, delivery, this.requeue.millis)
  }

  private take(): Chunk.Chunk<QueueDelivery> {
    const { waiting } = this
    const taken = Array.from({ length: Math.min(waiting.size, this.plan.chunkSize) }, () => waiting.shift()!)
    for (const delivery of taken) this.bytes -= delivery.body.length
    if (waiting.size < PAUSE_COUNT / 2 && this.bytes < PAUSE_BYTES / 2) this.setPaused(undefined)
    // `basic.recover` may have taken some back.
    return Chunk.unsafeFromArray(this.plan.sharesChannel ? taken.filter((each) => each.status !== "Stale") : taken)
  }

  private giveBack(): void {
    const { isStream, noAck, sharesChannel } = this.plan
    this.setPaused(undefined)
    if (noAck) return
    this.bytes = 0
    const waiting = this.waiting.drain()
    if (!sharesChannel) return
    // In a stream an ack only grants credit.
    const settlements = waiting.map((delivery) => (isStream ? delivery.ack : delivery.nack()))
    if (settlements.length > 0) this.channel.session.background.fork(Effect.all(settlements, { discard: true }))
  }

  private setPaused(link: Link | undefined): void {
    if (link === this.paused) return
    this.paused?.setPaused(this, false)
    this.paused = link
    link?.setPaused(this, true)
  }
}
