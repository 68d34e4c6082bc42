/**
 * The publishing calls of one channel, from admission to outcome.
 *
 * - Calls get slots in the order in which they came, and an admitted message goes through the bounded `Queue`.
 * - Each message is settled exactly once, and that frees its slot.
 * - One alarm serves all deadlines.
 */
import * as Chunk from "effect/Chunk"
import * as Effect from "effect/Effect"
import * as Fiber from "effect/Fiber"
import * as Queue from "effect/Queue"
import { type BatchFailed, type PublishError, PublishTimeout } from "../../AmqpError.js"
import { networkLost } from "../link/Reader.js"
import type { ManagedChannel } from "../recovery/ManagedChannel.js"
import type { Session } from "../recovery/Session.js"
import { channelClosedHere, type Closed, closedByApplication, withOutcome } from "../shared/errors.js"
import * as metrics from "../shared/metrics.js"
import { type Cancel, waitAtMost } from "../shared/time.js"
import { type Resume, Signal } from "../shared/waiting.js"
import { Chain } from "../state/Chain.js"
import { BlockPool } from "./BlockPool.js"
import { Courier, type CourierOptions, outcomeOf, type Outcomes } from "./Courier.js"
import type { Outgoing } from "./Outgoing.js"
import type { Submission, SubmissionOwner } from "./Submission.js"
import { UnreadFailures } from "./UnreadFailures.js"

export interface OutboxOptions extends CourierOptions {
  readonly maxInFlightBytes: number
  readonly closeTimeoutMillis: number
}

const countersByTag: Partial<Record<PublishError["_tag"], metrics.PublishOutcome>> = {
  PublishNacked: "nacked",
  PublishReturned: "returned",
  PublishTimeout: "timeout"
}

const fateOf = (message: Outgoing) => outcomeOf(message, message.stage === "sent" ? "MayHaveArrived" : "NotSent")

export class Outbox implements Outcomes, SubmissionOwner {
  readonly courier: Courier
  readonly session: Session
  readonly pool: BlockPool = new BlockPool()

  private readonly active = new Chain<Submission>()
  /** This one and all after it in `active` have messages without a slot. */
  private firstWaiting: Submission | undefined = undefined
  private nextSequence = 0
  private count = 0
  private bytes = 0
  private waitingBytes = 0
  private readonly unread: UnreadFailures
  private readonly progress = new Signal()
  private readonly pump: Fiber.Fiber<void>
  private wakePump: Resume<void> | undefined = undefined
  private queued = 0
  private alarmAt = Infinity
  private cancelAlarm: Cancel | undefined = undefined
  private closed: Closed | undefined = undefined
  /** Read once for a whole run of settlements. */
  private now: number | undefined = undefined
  private uncountedSuccesses = 0
  private countedInFlight = 0

  constructor(
    private readonly channel: ManagedChannel,
    readonly options: OutboxOptions,
    private readonly queue: Queue.Queue<Outgoing>
  ) {
    this.session = channel.session
    this.courier = new Courier(channel, options, this)
    this.unread = new UnreadFailures(this.session.background)
    this.pump = this.session.background.fork(this.pumping)
    this.session.publisherStops.add(this.close)
  }

  submit(submission: Submission): void {
    submission.unsettled = submission.messages.length
    if (submission.unsettled === 0) return submission.finish()
    for (const message of submission.messages) this.waitingBytes += message.size
    submission.sequence = this.nextSequence++
    submission.startedAt = this.session.background.now()
    submission.deadline = submission.startedAt + submission.timeoutMillis
    this.active.append(submission)
    this.firstWaiting ??= submission
    const closed = this.session.ended ?? this.closed
    if (closed !== undefined) {
      this.failAll(submission, () => withOutcome(closed, "NotSent"))
      return this.afterSettling()
    }
    if (submission.deadline < this.alarmAt) this.setAlarm(submission.deadline, submission.startedAt)
    this.admit()
    // Otherwise the pump does it, once for all.
    if (this.queued === 0) this.countInFlight()
  }

  /** The caller has left. What has not been sent never will be, and what has keeps its slot until it is answered. */
  withdraw(submission: Submission): void {
    submission.isRead = submission.isWithdrawn = true
    if (submission.unsettled === 0) return
    const interrupted = channelClosedHere("ClosedByApplication", "The publish was interrupted")
    const unsent = submission.messages.filter((message) => message.stage !== "sent")
    submission.admitted = submission.messages.length
    const error = withOutcome(interrupted, "NotSent")
    for (const message of unsent) this.settle(message, error)
    this.afterSettling()
  }

  settle(message: Outgoing, error?: PublishError): void {
    const { stage, submission } = message
    if (stage === "done") return
    if (stage === "ready") this.courier.withdraw(message)
    if (stage === "waiting") this.waitingBytes -= message.size
    else {
      this.count--
      this.bytes -= message.size
    }
    message.stage = "done"
    const now = (this.now ??= this.session.background.now())
    if (error === undefined) this.uncountedSuccesses++
    else {
      if (stage === "sent") message.keepFrames()
      ;(submission.failures ??= []).push({ index: submission.firstIndex + message.index, error })
      metrics.record(metrics.publishes[countersByTag[error._tag] ?? "failed"], 1)
    }
    // A batch may be far larger than the limits, so its time runs from the broker's latest answer.
    if (--submission.unsettled > 0) submission.deadline = now + submission.timeoutMillis
    else this.finish(submission, now)
    message.letGo()
  }

  afterSettling(): void {
    this.now = undefined
    this.admit()
    if (this.uncountedSuccesses > 0) {
      metrics.record(metrics.publishes[this.options.confirm ? "confirmed" : "unconfirmed"], this.uncountedSuccesses)
      this.uncountedSuccesses = 0
    }
    this.countInFlight()
    if (this.session.ended !== undefined && this.active.size === 0) this.setAlarm(Infinity, 0)
    this.progress.notify()
  }

  written(message: Outgoing, isWritten: boolean): void {
    if (this.options.confirm) return isWritten ? message.submission.reach("written") : undefined
    const lost = isWritten ? undefined : (this.session.latest.closed ?? networkLost(new Error("a write failed")))
    this.settle(message, lost && withOutcome(lost, "MayHaveArrived"))
    this.afterSettling()
  }

  runRelease(release: () => void): void {
    const report = (error: unknown) => this.session.background.fork(Effect.logError("A release function failed", error))
    try {
      const result: unknown = release()
      if (result instanceof Promise) result.catch(report)
    } catch (error) {
      report(error)
    }
  }

  /** How many more bytes may be copied into the publisher's own memory before they have a slot. */
  get room(): number {
    return this.options.maxInFlightBytes - this.waitingBytes
  }

  get isIdle(): boolean {
    return this.active.size === 0
  }

  /** Waits for the outcome of every call so far. */
  get drained(): Effect.Effect<void> {
    return Effect.suspend(() => {
      const sequence = this.nextSequence
      return this.progress.until(() => (this.active.first?.sequence ?? sequence) >= sequence)
    })
  }

  get flush(): Effect.Effect<void, BatchFailed> {
    return Effect.suspend(() => this.unread.flush(this.nextSequence, this.drained))
  }

  readonly close: Effect.Effect<void> = Effect.gen(this, function* () {
    const { session } = this
    const closed = (this.closed ??= session.isClosing
      ? closedByApplication()
      : channelClosedHere("ClosedByApplication", "The publisher's scope has been closed"))
    if (this.active.size > 0) yield* waitAtMost(this.drained, this.options.closeTimeoutMillis)
    for (const each of this.active.toArray()) this.failAll(each, (message) => withOutcome(closed, fateOf(message)))
    this.afterSettling()
    this.setAlarm(Infinity, 0)
    this.pool.clear()
    this.unread.log()
    yield* Fiber.interrupt(this.pump)
    yield* this.channel.close
    session.publisherStops.delete(this.close)
  })

  /** Moves admitted messages on to the courier. Waiting in `Queue.take` would cost a `Deferred` for every turn. */
  private get pumping(): Effect.Effect<void> {
    const offered = Effect.async<void>((resume) => {
      if (this.queued > 0) resume(Effect.void)
      else this.wakePump = resume
    })
    const next = Effect.zipRight(offered, Queue.takeAll(this.queue))
    return Effect.whileLoop({
      while: () => true,
      body: () => next,
      step: (messages) => {
        this.queued -= messages.length
        for (const message of Chunk.toReadonlyArray(messages))
          if (message.stage === "queued") this.courier.accept(message)
        this.afterSettling()
        this.courier.dispatch()
      }
    })
  }

  private admit(): void {
    const { maxInFlight, maxInFlightBytes } = this.options
    for (let submission = this.firstWaiting; submission !== undefined; submission = this.firstWaiting) {
      const message = submission.messages[submission.admitted]
      if (message === undefined) {
        this.firstWaiting = submission.next
        submission.reach("admitted")
        continue
      }
      if (message.stage === "waiting") {
        if (this.count >= maxInFlight || (this.count > 0 && this.bytes + message.size > maxInFlightBytes)) return
        message.takeOwnership(this.pool)
        if (!this.enqueue(message)) return
        this.count++
        this.bytes += message.size
        this.waitingBytes -= message.size
      }
      submission.admitted++
    }
  }

  private countInFlight(): void {
    if (this.count !== this.countedInFlight) metrics.adjust(metrics.inFlight, this.count - this.countedInFlight)
    this.countedInFlight = this.count
  }

  private enqueue(message: Outgoing): boolean {
    // With nothing ahead of it, a message need not wait for the pump. That is most of what a lone publish would cost.
    const isAlone = this.count === 0 && this.queued === 0 && !message.submission.isBatch
    if (isAlone && this.courier.takeAtOnce(message)) return true
    if (!this.queue.unsafeOffer(message)) return false
    message.stage = "queued"
    if (this.queued++ === 0) this.wakePump?.(Effect.void)
    return true
  }

  private finish(submission: Submission, now: number): void {
    if (this.firstWaiting === submission) this.firstWaiting = submission.next
    this.active.remove(submission)
    submission.finish()
    if (submission.failures !== undefined) {
      if (!submission.isRead) this.unread.add(submission)
    } else if (this.options.confirm) metrics.record(metrics.confirmLatency, (now - submission.startedAt) / 1000)
  }

  private failAll(submission: Submission, errorOf: (message: Outgoing) => PublishError): void {
    // A `release` may publish, and so admit. Nothing more of this call may get a slot then.
    submission.admitted = submission.messages.length
    if (this.firstWaiting === submission) this.firstWaiting = submission.next
    for (const message of submission.messages) if (message.stage !== "done") this.settle(message, errorOf(message))
  }

  private setAlarm(at: number, now: number): void {
    this.cancelAlarm?.()
    this.alarmAt = at
    this.cancelAlarm = at === Infinity ? undefined : this.session.background.after(at - now, () => this.expire())
  }

  private expire(): void {
    const now = this.session.background.now()
    this.alarmAt = Infinity
    for (const submission of this.active.toArray()) {
      if (submission.deadline <= now) this.failAll(submission, (message) => this.timeout(message))
    }
    let earliest = Infinity
    for (let each = this.active.first; each !== undefined; each = each.next)
      earliest = Math.min(earliest, each.deadline)
    this.setAlarm(earliest, now)
    if (this.active.size === 0) this.pool.clear()
    this.afterSettling()
    this.courier.dispatch()
  }

  private timeout(message: Outgoing): PublishTimeout {
    const { exchange, routingKey, stage, submission } = message
    const detail = this.session.holdUp ?? (stage === "waiting" ? "No slot became free" : undefined)
    const { timeoutMillis } = submission
    return new PublishTimeout({ exchange, routingKey, outcome: fateOf(message), timeoutMillis, detail })
  }
}
