/** The order in which deliveries go to handlers. The prefetch bounds what waits here. */
import { Deque } from "../data/deque.js"
import type { Background, Cancel } from "../effect/time.js"

/** Turns deliveries `D` into jobs. A job is one delivery, or a batch. */
export interface JobQueue<D, Job> {
  /** How many jobs could start now. */
  readonly ready: number
  add(delivery: D): void
  take(): Job | undefined
  /** The job's handler has ended. */
  done(job: Job): void
  /** Removes and returns every delivery that has not started. */
  clear(): Array<D>
  deliveriesOf(job: Job): ReadonlyArray<D>
  /** From now on, no job waits for further deliveries. */
  stopWaiting?(): void
}

export class InOrder<D> implements JobQueue<D, D> {
  protected readonly waiting: Deque<D> = new Deque()

  get ready(): number {
    return this.waiting.size
  }

  add(delivery: D): void {
    this.waiting.push(delivery)
  }

  take(): D | undefined {
    return this.waiting.shift()
  }

  done(_job: D): void {}

  clear(): Array<D> {
    return this.waiting.drain()
  }

  deliveriesOf(job: D): ReadonlyArray<D> {
    return [job]
  }
}

/**
 * At most one delivery of each key is ready or running. A running one holds its key through an outage, so that its
 * redelivery cannot run beside it.
 */
export class ByKey<D> extends InOrder<D> {
  private readonly blocked = new Map<unknown, Deque<D> | undefined>()
  private readonly keys = new Map<D, unknown>()

  constructor(private readonly keyOf: (delivery: D) => unknown) {
    super()
  }

  /** Throws what the user's function throws, and then takes nothing. */
  override add(delivery: D): void {
    const key = this.keyOf(delivery)
    if (key === undefined) return this.waiting.push(delivery)
    if (!this.blocked.has(key)) {
      this.blocked.set(key, undefined)
      return this.makeReady(key, delivery)
    }
    const blocked = this.blocked.get(key) ?? new Deque<D>()
    this.blocked.set(key, blocked)
    blocked.push(delivery)
  }

  override done(job: D): void {
    const key = this.keys.get(job)
    if (!this.keys.delete(job)) return
    const next = this.blocked.get(key)?.shift()
    if (next === undefined) this.blocked.delete(key)
    else this.makeReady(key, next)
  }

  override clear(): Array<D> {
    const blockedDeliveries = [...this.blocked.values()].flatMap((blocked) => blocked?.drain() ?? [])
    const readyDeliveries = this.waiting.drain()
    for (const delivery of readyDeliveries) this.done(delivery)
    return [...readyDeliveries, ...blockedDeliveries]
  }

  private makeReady(key: unknown, delivery: D): void {
    this.keys.set(delivery, key)
    this.waiting.push(delivery)
  }
}

/** A batch is ready when it is full, or when its first delivery has waited long enough. */
export class InBatches<D> implements JobQueue<D, Array<D>> {
  onReady: () => void = () => {}
  /** A batch of so many is ready, since no more will come until some are settled. */
  capacity: () => number = () => Infinity
  private readonly waiting = new Deque<{ readonly delivery: D; readonly dueAt: number }>()
  private readonly alone = new Deque<D>()
  private isDue = false
  private mayWait = true
  private cancelTimer: Cancel | undefined = undefined

  constructor(
    private readonly size: number,
    private readonly waitMillis: number,
    private readonly background: Background,
    /** Picks the deliveries that make a batch by themselves. */
    private readonly goesAlone: (delivery: D) => boolean
  ) {}

  get ready(): number {
    if (!this.mayWait) return this.alone.size + Math.ceil(this.waiting.size / this.size)
    const isDue = this.isDue || this.waiting.size >= this.capacity()
    return this.alone.size + Math.max(Math.floor(this.waiting.size / this.size), isDue ? 1 : 0)
  }

  add(delivery: D): void {
    if (this.goesAlone(delivery)) return this.alone.push(delivery)
    this.waiting.push({ delivery, dueAt: this.background.now() + this.waitMillis })
    if (this.waiting.size === 1) this.watchFirst()
  }

  take(): Array<D> | undefined {
    if (this.alone.size > 0) return [this.alone.shift()!]
    if (this.ready === 0) return undefined
    const batch = Array.from({ length: Math.min(this.size, this.waiting.size) }, () => this.waiting.shift()!.delivery)
    this.watchFirst()
    return batch
  }

  done(): void {}

  clear(): Array<D> {
    const waiting = this.waiting.drain()
    this.watchFirst()
    return [...this.alone.drain(), ...waiting.map((each) => each.delivery)]
  }

  deliveriesOf(job: ReadonlyArray<D>): ReadonlyArray<D> {
    return job
  }

  stopWaiting(): void {
    this.mayWait = false
  }

  private watchFirst(): void {
    this.cancelTimer?.()
    this.cancelTimer = undefined
    this.isDue = false
    const first = this.waiting.peek()
    if (first === undefined || this.waitMillis === Infinity) return
    this.cancelTimer = this.background.after(Math.max(0, first.dueAt - this.background.now()), () => {
      this.isDue = true
      this.onReady()
    })
  }
}
