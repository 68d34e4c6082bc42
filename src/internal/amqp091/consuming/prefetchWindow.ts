/**
 * The prefetch of a consumer with a handler, which changes in two cases.
 *
 * - It shrinks after a consumer timeout that was caused by deliveries waiting for a free worker.
 * - Deliveries that are kept unsettled would fill it and stop the queue. The broker fixes a prefetch at `basic.consume`,
 *   so an extra consumer on the same channel brings further deliveries, and is replaced when it fills up in turn.
 */
import * as Effect from "effect/Effect"
import type { Background } from "../../effect/time.js"
import type { HandlerSettings } from "../../handlers/options.js"
import type { RawChannel } from "../raw/rawChannel.js"
import type { CallError } from "../raw/requests.js"
import { isSingleActive } from "../state/topologyRecord.js"
import type { QueueDelivery } from "./delivery.js"
import type { ManagedSubscription } from "./managedSubscription.js"

const MAX_KEPT_COUNT = 10_000
const MAX_KEPT_BYTES = 64 * 1024 * 1024

export class PrefetchWindow {
  prefetch: number
  readonly kept: Set<QueueDelivery> = new Set()
  private readonly keptByTag = new Map<string | undefined, number>()
  /** The prefetch before a limit in bytes is applied. */
  private wanted: number
  private keptBytes = 0
  private extraTag: string | undefined = undefined
  private isAddingExtra = false
  private isShrinkDue = false
  private hasWarned = false
  private isStopped = false

  constructor(
    private readonly subscription: ManagedSubscription,
    private readonly handlerSettings: HandlerSettings,
    private readonly background: Background
  ) {
    this.prefetch = this.wanted = handlerSettings.prefetch
  }

  /** How many unsettled deliveries the broker may rightly have sent beyond the prefetch. */
  get surplus(): number {
    return this.kept.size === 0 ? 0 : this.kept.size + 2 * this.prefetch
  }

  shrinkAtNextSubscription(): void {
    this.isShrinkDue = true
  }

  /**
   * Sets the prefetch, and runs `consume`. A failure shows that the earlier cancel was for a lost queue, not a timeout.
   */
  around(rawChannel: RawChannel, consume: Effect.Effect<void, CallError>): Effect.Effect<void, CallError> {
    const wanted = this.isShrinkDue ? Math.min(this.shrunk, this.wanted) : this.wanted
    const prefetchCount = this.subscription.prefetchFor(wanted)
    this.isShrinkDue = false
    return Effect.flatMap(Effect.zipRight(rawChannel.call("basic.qos", { prefetchCount }), consume), () => {
      const before = this.wanted
      this.wanted = wanted
      this.prefetch = prefetchCount
      if (wanted === before) return Effect.void
      return Effect.logWarning(
        `Deliveries of queue "${this.subscription.queue.name}" waited for a handler until the broker's consumer timeout, ` +
          `so the prefetch is now ${prefetchCount}, not ${before}. Set a lower prefetch for jobs that are this slow`
      )
    })
  }

  /** The delivery no longer counts towards the prefetch, until the result is called. */
  keep(delivery: QueueDelivery): () => void {
    if (this.kept.has(delivery) || !delivery.isOutstanding) return () => {}
    const size = delivery.bodyAsReceived.length
    const count = (change: 1 | -1): void => {
      const { consumerTag } = delivery
      const total = (this.keptByTag.get(consumerTag) ?? 0) + change
      if (total === 0) this.keptByTag.delete(consumerTag)
      else this.keptByTag.set(consumerTag, total)
      this.keptBytes += change * size
      this.review()
    }
    this.kept.add(delivery)
    count(1)
    return () => {
      if (this.kept.delete(delivery)) count(-1)
    }
  }

  /** The channel has ended. */
  reset(): void {
    this.kept.clear()
    this.keptByTag.clear()
    this.keptBytes = 0
    this.extraTag = undefined
  }

  stop(): void {
    this.isStopped = true
  }

  /** Just enough to keep every handler busy. Jobs that share a key still wait for each other, so it halves after that. */
  private get shrunk(): number {
    const { batchSize, concurrency } = this.handlerSettings
    return this.prefetch > concurrency * batchSize ? concurrency * batchSize : Math.max(batchSize, this.prefetch >> 1)
  }

  private review(): void {
    const { rawChannel, plan, queue } = this.subscription
    if (rawChannel === undefined || this.isAddingExtra || this.isStopped) return
    const isHalfFull = (tag: string) => 2 * (this.keptByTag.get(tag) ?? 0) >= this.prefetch
    if (!isHalfFull(plan.consumerTag)) return this.replaceExtra(rawChannel, undefined)
    if (this.extraTag !== undefined && !isHalfFull(this.extraTag)) return
    const mayAdd = !plan.exclusive && !isSingleActive(queue)
    if (mayAdd && this.kept.size < MAX_KEPT_COUNT && this.keptBytes < MAX_KEPT_BYTES) return this.addExtra(rawChannel)
    if (this.hasWarned) return
    this.hasWarned = true
    const warning = `The consumer of queue "${queue.name}" keeps ${this.kept.size} failed deliveries that it cannot move, and has room for few more`
    this.background.fork(Effect.logWarning(warning))
  }

  private addExtra(rawChannel: RawChannel): void {
    this.isAddingExtra = true
    const added = Effect.map(Effect.option(this.subscription.addExtra(rawChannel, this.prefetch)), (tag) => {
      this.isAddingExtra = false
      if (tag._tag === "Some" && this.subscription.rawChannel === rawChannel) this.replaceExtra(rawChannel, tag.value)
      if (tag._tag === "Some" || this.subscription.rawChannel !== rawChannel) this.review()
    })
    this.background.fork(added)
  }

  private replaceExtra(rawChannel: RawChannel, next: string | undefined): void {
    const consumerTag = this.extraTag
    this.extraTag = next
    if (consumerTag === undefined) return
    rawChannel.requests.post(
      "basic.cancel",
      { consumerTag },
      () => void rawChannel.deliveries.receivers.delete(consumerTag)
    )
  }
}
