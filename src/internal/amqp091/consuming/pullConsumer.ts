/** A subscription whose deliveries wait for whoever pulls them as a stream. */
import * as Cause from "effect/Cause"
import * as Chunk from "effect/Chunk"
import * as Effect from "effect/Effect"
import * as Option from "effect/Option"
import type * as Scope from "effect/Scope"
import * as Stream from "effect/Stream"
import type { ConsumeError, RequestError } from "../../../AmqpError.js"
import type { RawChannel } from "../raw/rawChannel.js"
import type { RawConnection } from "../raw/rawConnection.js"
import type { ManagedChannel } from "../managed/managedChannel.js"
import { Signal } from "../../effect/waiting.js"
import type { AckState } from "../state/ackLedger.js"
import { Deque } from "../../data/deque.js"
import type { Frame } from "../wire/methodCodec.js"
import { DEFAULT_REQUEUE_MILLIS, DelayedRequeue } from "./delayedRequeue.js"
import { type Origin, oversizeOf, QueueDelivery } from "./delivery.js"
import { hasOwnFailureHandling, isNearLimit, KEPT_NEAR_LIMIT, requeueConsequence } from "./deliveryLimit.js"
import { logFailure } from "./failureHandler.js"
import { stopSubscription } from "./leaveQueue.js"
import { PrefetchGuard } from "./prefetchGuard.js"
import { ManagedSubscription, type SubscriptionPlan } from "./managedSubscription.js"

export interface PullPlan extends Omit<SubscriptionPlan, "deliver" | "detached"> {
  /** What bounds the deliveries that wait here. With 0, the socket is paused at a limit. */
  readonly prefetch: number
  readonly chunkSize: number
  originOf(rawChannel: RawChannel): Origin
  /** Returns whether it has taken the delivery. It may give it back through `enqueue`. */
  divert?(delivery: QueueDelivery): boolean
  /** The subscription was lost, and with it every delivery that was unsettled. */
  onDetached?(): void
}

const PAUSE_COUNT = 4096
const PAUSE_BYTES = 16 * 1024 * 1024

export class PullConsumer {
  readonly subscription: ManagedSubscription
  private readonly waiting = new Deque<QueueDelivery>()
  private bytes = 0
  private paused: RawConnection | undefined = undefined
  private readonly changes = new Signal()
  private readonly requeue: DelayedRequeue
  private readonly guard: PrefetchGuard | undefined
  private ending: Option.Option<ConsumeError> | undefined = undefined
  private isStopped = false

  constructor(
    private readonly channel: ManagedChannel,
    private readonly plan: PullPlan
  ) {
    this.requeue = new DelayedRequeue(channel.connection.background, DEFAULT_REQUEUE_MILLIS)
    this.guard = plan.prefetch > 0 ? new PrefetchGuard(plan.prefetch, plan.isStream) : undefined
    this.subscription = new ManagedSubscription(channel, {
      ...plan,
      deliver: (frame, ackState, rawChannel) => this.deliver(frame, ackState, rawChannel),
      detached: () => {
        this.giveBack()
        plan.onDetached?.()
      }
    })
  }

  /** Starts it, and keeps it alive in the scope. Whatever its result, `stop` must follow. */
  get start(): Effect.Effect<void, RequestError, Scope.Scope> {
    const kept = Effect.matchEffect(this.subscription.run, {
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
      const rawConnection = this.plan.sharesChannel ? subscription.rawChannel?.rawConnection : undefined
      const cancelled = rawConnection?.awaitClosingStep(() => subscription.rawChannel === undefined) ?? Effect.void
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

  private deliver(frame: Frame<"basic.deliver">, ackState: AckState, rawChannel: RawChannel): void {
    const { plan, waiting } = this
    this.guard?.admit(waiting.size + 1, frame.body)
    const delivery = new QueueDelivery(frame, plan.queue.name, ackState, plan.originOf(rawChannel))
    const oversize = oversizeOf(frame)
    if (oversize !== undefined) {
      const log = logFailure([delivery], this.turnDownOversized(delivery), Cause.fail(oversize))
      return void this.channel.connection.background.fork(log)
    }
    if (this.isStopped || !plan.divert?.(delivery)) this.enqueue(delivery)
    const isFull = waiting.size >= PAUSE_COUNT || this.bytes >= PAUSE_BYTES
    if (plan.prefetch === 0 && isFull && !this.isStopped) this.setPaused(rawChannel.rawConnection)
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
    const { background, latest } = this.channel.connection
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
    if (settlements.length > 0) this.channel.connection.background.fork(Effect.all(settlements, { discard: true }))
  }

  private setPaused(rawConnection: RawConnection | undefined): void {
    if (rawConnection === this.paused) return
    this.paused?.setPaused(this, false)
    this.paused = rawConnection
    rawConnection?.setPaused(this, true)
  }
}
