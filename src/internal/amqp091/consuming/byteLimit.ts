/**
 * Bounds the bytes of a consumer's unsettled deliveries. The broker knows only a count, and fixes it at `basic.consume`.
 * So from the first delivery that does not fit, none is kept. Once the earlier ones are settled, the rest goes back in
 * its order, and the consumer subscribes again with a prefetch that fits. The prefetch rises again in the same way.
 * Not reading the socket would stall every other consumer on it.
 */
import * as Effect from "effect/Effect"
import { waitAtMost } from "../../effect/time.js"
import { checkCount, refuse } from "../../errors/validate.js"
import type { RawChannel } from "../raw/rawChannel.js"
import type { AckState } from "../state/ackLedger.js"
import type { QueueRef } from "../state/topologyRecord.js"
import type { Frame } from "../wire/methodCodec.js"
import { deliveryCount, NEAR_LIMIT, spareReturns } from "./deliveryLimit.js"
import { leaveToResume } from "./leaveQueue.js"
import type { ManagedSubscription } from "./managedSubscription.js"

/** How many deliveries in a row must be small for the prefetch to rise. */
const SAMPLE_COUNT = 1000
const CHECK_MILLIS = 1000
/** A reader that has settled nothing for so many checks may be waiting for a further delivery. */
const IDLE_CHECKS = 30

export interface ByteLimitPlan {
  readonly bytes: number
  /** How many unsettled deliveries are not worth waiting for. */
  keptCount(): number
  /** Whether the application may leave a delivery unsettled for ever. */
  readonly isSettledByHand: boolean
  /** No more deliveries are admitted until the earlier ones are settled. */
  onFull?(): void
}

/** Throws `InvalidInput`. */
export const checkPrefetchBytes = (bytes: number | undefined, queue: QueueRef): number | undefined => {
  if (bytes === undefined) return undefined
  if (queue.declaration?.autoDelete)
    refuse("prefetchBytes", "cannot be used with an auto-delete queue, which a change of the prefetch would delete")
  return checkCount("prefetchBytes", bytes, Number.MAX_SAFE_INTEGER)
}

export class ByteLimit {
  private maxPrefetch = Infinity
  private wanted = 0
  private prefetch = 0
  private rawChannel: RawChannel | undefined = undefined
  /** Settled ones are taken out only when that matters. */
  private held: Array<{ readonly ackState: AckState; readonly size: number }> = []
  private heldBytes = 0
  /** How many deliveries were not admitted, and are yet to come again. */
  private returned = 0
  private sampled = 0
  private largestSampled = 0
  private isLeaving = false

  constructor(
    private readonly subscription: ManagedSubscription,
    private readonly plan: ByteLimitPlan
  ) {}

  /** How many deliveries are worth waiting for before any is settled. */
  get capacity(): number {
    return this.isLeaving ? 1 : this.prefetch
  }

  /** Call for each `basic.consume`. */
  prefetchFor(wanted: number): number {
    this.wanted = wanted
    return (this.prefetch = Math.min(wanted, this.maxPrefetch))
  }

  /** A delivery that is not admitted stays unsettled, and its body is let go. */
  admits(frame: Frame<"basic.deliver">, ackState: AckState, rawChannel: RawChannel): boolean {
    if (rawChannel !== this.rawChannel) this.reset(rawChannel)
    const size = frame.body.length
    const prefetch = this.isLeaving ? undefined : (this.lowerPrefetch(size) ?? this.higherPrefetch(size))
    if (prefetch !== undefined) {
      this.maxPrefetch = prefetch
      this.isLeaving = true
      this.plan.onFull?.()
      this.subscription.connection.background.fork(this.resubscribe(rawChannel))
    }
    if (this.isLeaving && !this.isAtRisk(frame)) {
      // A quorum queue puts a return behind earlier returns, so the prefetch must not change again among these.
      this.maxPrefetch = Math.min(this.maxPrefetch, this.fitting(size))
      this.returned++
      return false
    }
    this.held.push({ ackState, size })
    this.heldBytes += size
    return true
  }

  private reset(rawChannel: RawChannel): void {
    this.rawChannel = rawChannel
    this.held = []
    this.heldBytes = this.sampled = this.largestSampled = 0
    this.isLeaving = false
  }

  /** A further return could make the broker drop it. */
  private isAtRisk({ args, properties }: Frame<"basic.deliver">): boolean {
    const count = deliveryCount({ headers: properties.headers ?? {}, redelivered: args.redelivered })
    return count >= spareReturns(this.subscription.queue, NEAR_LIMIT)
  }

  /** Gives how many are left. */
  private forgetSettled(): number {
    this.held = this.held.filter(({ ackState }) => ackState.status === "Unsettled")
    this.heldBytes = this.held.reduce((sum, { size }) => sum + size, 0)
    return this.held.length
  }

  private fitting(size: number): number {
    return Math.max(1, Math.floor(this.plan.bytes / size))
  }

  private lowerPrefetch(size: number): number | undefined {
    const { bytes } = this.plan
    if (this.heldBytes + size <= bytes && this.held.length < 2 * this.prefetch) return undefined
    if (this.forgetSettled() === 0 || this.heldBytes + size <= bytes) return undefined
    const largest = this.held.reduce((most, each) => Math.max(most, each.size), size)
    const fitting = this.fitting(largest)
    // If the prefetch fits already, the excess is in kept deliveries, which have a limit of their own.
    return fitting < this.prefetch ? fitting : undefined
  }

  /** It leaves room for bodies of twice the size, so that the prefetch does not go up and down. */
  private higherPrefetch(size: number): number | undefined {
    if (this.prefetch === this.wanted) return undefined
    if (this.returned > 0) return void this.returned--
    this.largestSampled = Math.max(this.largestSampled, size)
    if (++this.sampled < SAMPLE_COUNT) return undefined
    const fitting = this.fitting(2 * this.largestSampled)
    this.sampled = this.largestSampled = 0
    return fitting >= 2 * this.prefetch ? fitting : undefined
  }

  private resubscribe(rawChannel: RawChannel): Effect.Effect<void> {
    const { plan, subscription } = this
    const isOver = () => subscription.isStopped || subscription.rawChannel !== rawChannel
    const isDue = subscription.changes.until(() => isOver() || this.forgetSettled() <= plan.keptCount())
    return Effect.gen(this, function* () {
      let idleChecks = 0
      rawChannel.deliveries.onSettlementsWritten = () => {
        idleChecks = 0
        subscription.changes.notify()
      }
      // The delivery that is being admitted may yet be held.
      yield* Effect.yieldNow()
      while (!(yield* waitAtMost(isDue, CHECK_MILLIS))) if (plan.isSettledByHand && ++idleChecks >= IDLE_CHECKS) break
      if (!isOver()) yield* leaveToResume(subscription, rawChannel)
    })
  }
}
