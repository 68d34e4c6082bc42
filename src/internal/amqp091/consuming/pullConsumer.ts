/** A subscription whose deliveries wait for whoever pulls them as a stream. */
import * as Cause from "effect/Cause"
import * as Effect from "effect/Effect"
import * as Option from "effect/Option"
import type * as Scope from "effect/Scope"
import type * as Stream from "effect/Stream"
import type { ConsumeError, RequestError } from "../../../AmqpError.js"
import { Inbox } from "../../effect/inbox.js"
import type { HealthEntry } from "../../reconnect/health.js"
import type { ManagedChannel } from "../managed/managedChannel.js"
import type { RawChannel } from "../raw/rawChannel.js"
import type { RawConnection } from "../raw/rawConnection.js"
import type { AckState } from "../state/ackLedger.js"
import type { Frame } from "../wire/methodCodec.js"
import { DEFAULT_REQUEUE_MILLIS, DelayedRequeue } from "./delayedRequeue.js"
import { type Origin, oversizeOf, QueueDelivery } from "./delivery.js"
import { hasOwnFailureHandling, isNearLimit, KEPT_NEAR_LIMIT, requeueConsequence } from "./deliveryLimit.js"
import { logFailure } from "./failureHandler.js"
import { stopSubscription } from "./leaveQueue.js"
import { ManagedSubscription, type SubscriptionPlan } from "./managedSubscription.js"
import { PrefetchGuard } from "./prefetchGuard.js"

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
  private readonly inbox: Inbox<QueueDelivery, ConsumeError>
  /** After `stop`: the deliveries that no reader gets any more, until they can be given back. */
  private withheld: Array<QueueDelivery> = []
  private bytes = 0
  private paused: RawConnection | undefined = undefined
  private readonly requeue: DelayedRequeue
  private readonly guard: PrefetchGuard | undefined
  private failure: ConsumeError | undefined = undefined
  private isStopped = false

  constructor(
    private readonly channel: ManagedChannel,
    private readonly plan: PullPlan
  ) {
    this.inbox = new Inbox({ chunkSize: plan.chunkSize, onTake: (taken) => this.taken(taken) })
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
  start(entry: HealthEntry): Effect.Effect<void, RequestError, Scope.Scope> {
    const kept = Effect.matchEffect(this.subscription.run, {
      onSuccess: () => this.stop,
      onFailure: (error) => {
        this.failure = error
        entry.fail(Cause.fail(error))
        return this.stop
      }
    })
    return Effect.zipLeft(
      Effect.tapErrorCause(this.subscription.start, (cause) => Effect.sync(() => entry.fail(cause))),
      Effect.forkScoped(Effect.interruptible(kept))
    )
  }

  get stream(): Stream.Stream<QueueDelivery, ConsumeError> {
    return this.inbox.stream
  }

  /** Cancels, gives back what is waiting, and ends the stream. No-ack deliveries cannot go back, so it keeps those. */
  get stop(): Effect.Effect<void> {
    return Effect.suspend(() => {
      const { subscription } = this
      this.isStopped = true
      stopSubscription(subscription)
      this.setPaused(undefined)
      if (!this.plan.noAck) this.withheld = this.withheld.concat(this.inbox.clear())
      const rawConnection = this.plan.sharesChannel ? subscription.rawChannel?.rawConnection : undefined
      const cancelled = rawConnection?.awaitClosingStep(() => subscription.rawChannel === undefined) ?? Effect.void
      return Effect.map(cancelled, () => {
        // Requeue only after `cancel-ok`, or the broker would deliver the same messages to this consumer again.
        this.giveBack()
        this.requeue.flush()
        this.inbox.end(Option.fromNullable(this.failure))
      })
    })
  }

  private deliver(frame: Frame<"basic.deliver">, ackState: AckState, rawChannel: RawChannel): void {
    const { inbox, plan } = this
    this.guard?.admit(inbox.items.length + 1, frame.body)
    const delivery = new QueueDelivery(frame, plan.queue.name, ackState, plan.originOf(rawChannel))
    const oversize = oversizeOf(frame)
    if (oversize !== undefined) {
      const log = logFailure([delivery], this.turnDownOversized(delivery), Cause.fail(oversize))
      return void this.channel.connection.background.fork(log)
    }
    if (this.isStopped || !plan.divert?.(delivery)) this.enqueue(delivery)
    const isFull = inbox.items.length >= PAUSE_COUNT || this.bytes >= PAUSE_BYTES
    if (plan.prefetch === 0 && isFull && !this.isStopped) this.setPaused(rawChannel.rawConnection)
  }

  enqueue(delivery: QueueDelivery): void {
    this.bytes += delivery.body.length
    if (!this.isStopped || this.plan.noAck) return this.inbox.push(delivery)
    this.withheld.push(delivery)
    if (this.inbox.isEnded) this.giveBack()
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

  private taken(taken: Array<QueueDelivery>): Array<QueueDelivery> {
    for (const delivery of taken) this.bytes -= delivery.body.length
    if (this.inbox.items.length < PAUSE_COUNT / 2 && this.bytes < PAUSE_BYTES / 2) this.setPaused(undefined)
    // `basic.recover` may have taken some back.
    return this.plan.sharesChannel ? taken.filter((each) => each.status !== "Stale") : taken
  }

  private giveBack(): void {
    const { isStream, noAck, sharesChannel } = this.plan
    this.setPaused(undefined)
    if (noAck) return
    this.bytes = 0
    const waiting = this.withheld.splice(0).concat(this.inbox.clear())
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
