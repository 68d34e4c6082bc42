import type * as Effect from "effect/Effect"
import type { Background, Cancel } from "../../effect/time.js"
import type { QueueDelivery } from "./delivery.js"

export const DEFAULT_REQUEUE_MILLIS = 1000

/** Puts deliveries back after a delay, so that a message that always fails does not spin. The prefetch bounds them. */
export class DelayedRequeue {
  private readonly waiting = new Map<
    QueueDelivery,
    { readonly cancel: Cancel; readonly requeue: Effect.Effect<void> }
  >()

  constructor(
    private readonly background: Background,
    readonly millis: number
  ) {}

  get size(): number {
    return this.waiting.size
  }

  add(delivery: QueueDelivery, requeue: Effect.Effect<void>): void {
    this.waiting.set(delivery, { cancel: this.background.after(this.millis, () => this.release(delivery)), requeue })
  }

  releaseOldest(): void {
    for (const delivery of this.waiting.keys()) return this.release(delivery)
  }

  /** Requeues all of them now. */
  flush(): void {
    for (const delivery of this.waiting.keys()) this.release(delivery)
  }

  /** Leaves all of them unsettled, for a channel that is closing or has closed. */
  clear(): void {
    for (const { cancel } of this.waiting.values()) cancel()
    this.waiting.clear()
  }

  private release(delivery: QueueDelivery): void {
    const { cancel, requeue } = this.waiting.get(delivery)!
    this.waiting.delete(delivery)
    cancel()
    this.background.fork(requeue)
  }
}
