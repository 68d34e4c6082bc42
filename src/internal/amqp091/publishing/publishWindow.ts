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
import { type BatchFailed, type PublishError, PublishTimeout } from "../../../AmqpError.js"
import { networkLost } from "../raw/frameReader.js"
import type { ManagedChannel } from "../managed/managedChannel.js"
import type { ManagedConnection } from "../managed/managedConnection.js"
import { channelClosedHere, type Closed, closedByApplication, withOutcome } from "../../errors/closed.js"
import * as metrics from "../../telemetry/metrics.js"
import { type Cancel, waitAtMost } from "../../effect/time.js"
import { type Resume, Signal } from "../../effect/waiting.js"
import { LinkedList } from "../../data/linkedList.js"
import { BlockPool } from "../../bytes/blockPool.js"
import { MessageSender, type SenderOptions, outcomeOf, type Completer } from "./messageSender.js"
import type { OutgoingMessage } from "./outgoingMessage.js"
import type { Submission, SubmissionOwner } from "./pendingPublish.js"
import { UnreadFailures } from "./unreadFailures.js"

export interface PublishWindowOptions extends SenderOptions {
  readonly maxInFlightBytes: number
  readonly closeTimeoutMillis: number
}

const countersByTag: Partial<Record<PublishError["_tag"], metrics.PublishOutcome>> = {
  PublishNacked: "nacked",
  PublishReturned: "returned",
  PublishTimeout: "timeout"
}

const outcomeSoFar = (message: OutgoingMessage) =>
  outcomeOf(message, message.stage === "sent" ? "MayHaveArrived" : "NotSent")

export class PublishWindow implements Completer, SubmissionOwner {
  readonly sender: MessageSender
  readonly connection: ManagedConnection
  readonly pool: BlockPool = new BlockPool()

  private readonly active = new LinkedList<Submission>()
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
  private timerAt = Infinity
  private cancelTimer: Cancel | undefined = undefined
  private closed: Closed | undefined = undefined
  /** Read once for a whole run of settlements. */
  private now: number | undefined = undefined
  private uncountedSuccesses = 0
  private countedInFlight = 0

  constructor(
    private readonly channel: ManagedChannel,
    readonly options: PublishWindowOptions,
    private readonly queue: Queue.Queue<OutgoingMessage>
  ) {
    this.connection = channel.connection
    this.sender = new MessageSender(channel, options, this)
    this.unread = new UnreadFailures(this.connection.background)
    this.pump = this.connection.background.fork(this.pumping)
    this.connection.publisherStops.add(this.close)
  }

  submit(submission: Submission): void {
    submission.incomplete = submission.messages.length
    if (submission.incomplete === 0) return submission.finish()
    for (const message of submission.messages) this.waitingBytes += message.size
    submission.sequence = this.nextSequence++
    submission.startedAt = this.connection.background.now()
    submission.deadline = submission.startedAt + submission.timeoutMillis
    this.active.append(submission)
    this.firstWaiting ??= submission
    const closed = this.connection.ended ?? this.closed
    if (closed !== undefined) {
      this.failAll(submission, () => withOutcome(closed, "NotSent"))
      return this.afterCompleting()
    }
    if (submission.deadline < this.timerAt) this.setTimer(submission.deadline, submission.startedAt)
    this.admit()
    // Otherwise the pump does it, once for all.
    if (this.queued === 0) this.countInFlight()
  }

  /** The caller has left. What has not been sent never will be, and what has keeps its slot until it is answered. */
  withdraw(submission: Submission): void {
    submission.isRead = submission.isWithdrawn = true
    if (submission.incomplete === 0) return
    const interrupted = channelClosedHere("ClosedByApplication", "The publish was interrupted")
    const unsent = submission.messages.filter((message) => message.stage !== "sent")
    submission.admitted = submission.messages.length
    const error = withOutcome(interrupted, "NotSent")
    for (const message of unsent) this.complete(message, error)
    this.afterCompleting()
  }

  complete(message: OutgoingMessage, error?: PublishError): void {
    const { stage, submission } = message
    if (stage === "done") return
    if (stage === "ready") this.sender.withdraw(message)
    if (stage === "waiting") this.waitingBytes -= message.size
    else {
      this.count--
      this.bytes -= message.size
    }
    message.stage = "done"
    const now = (this.now ??= this.connection.background.now())
    if (error === undefined) this.uncountedSuccesses++
    else {
      if (stage === "sent") message.keepFrames()
      ;(submission.failures ??= []).push({ index: submission.firstIndex + message.index, error })
      metrics.record(metrics.publishes[countersByTag[error._tag] ?? "failed"], 1)
    }
    // A batch may be far larger than the limits, so its time runs from the broker's latest answer.
    if (--submission.incomplete > 0) submission.deadline = now + submission.timeoutMillis
    else this.finish(submission, now)
    message.unref()
  }

  afterCompleting(): void {
    this.now = undefined
    this.admit()
    if (this.uncountedSuccesses > 0) {
      metrics.record(metrics.publishes[this.options.confirm ? "confirmed" : "unconfirmed"], this.uncountedSuccesses)
      this.uncountedSuccesses = 0
    }
    this.countInFlight()
    if (this.connection.ended !== undefined && this.active.size === 0) this.setTimer(Infinity, 0)
    this.progress.notify()
  }

  written(message: OutgoingMessage, isWritten: boolean): void {
    if (this.options.confirm) return isWritten ? message.submission.reach("written") : undefined
    const lost = isWritten ? undefined : (this.connection.latest.closed ?? networkLost(new Error("a write failed")))
    this.complete(message, lost && withOutcome(lost, "MayHaveArrived"))
    this.afterCompleting()
  }

  runRelease(release: () => void): void {
    const report = (error: unknown) =>
      this.connection.background.fork(Effect.logError("A release function failed", error))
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
    const { connection } = this
    const closed = (this.closed ??= connection.isClosing
      ? closedByApplication()
      : channelClosedHere("ClosedByApplication", "The publisher's scope has been closed"))
    if (this.active.size > 0) yield* waitAtMost(this.drained, this.options.closeTimeoutMillis)
    for (const each of this.active.toArray())
      this.failAll(each, (message) => withOutcome(closed, outcomeSoFar(message)))
    this.afterCompleting()
    this.setTimer(Infinity, 0)
    this.pool.clear()
    this.unread.log()
    yield* Fiber.interrupt(this.pump)
    yield* this.channel.close
    connection.publisherStops.delete(this.close)
  })

  /** Moves admitted messages on to the sender. Waiting in `Queue.take` would cost a `Deferred` for every turn. */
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
          if (message.stage === "queued") this.sender.accept(message)
        this.afterCompleting()
        this.sender.dispatch()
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

  private enqueue(message: OutgoingMessage): boolean {
    // With nothing ahead of it, a message need not wait for the pump. That is most of what a lone publish would cost.
    const isAlone = this.count === 0 && this.queued === 0 && !message.submission.isBatch
    if (isAlone && this.sender.takeAtOnce(message)) return true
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

  private failAll(submission: Submission, errorOf: (message: OutgoingMessage) => PublishError): void {
    // A `release` may publish, and so admit. Nothing more of this call may get a slot then.
    submission.admitted = submission.messages.length
    if (this.firstWaiting === submission) this.firstWaiting = submission.next
    for (const message of submission.messages) if (message.stage !== "done") this.complete(message, errorOf(message))
  }

  private setTimer(at: number, now: number): void {
    this.cancelTimer?.()
    this.timerAt = at
    this.cancelTimer = at === Infinity ? undefined : this.connection.background.after(at - now, () => this.expire())
  }

  private expire(): void {
    const now = this.connection.background.now()
    this.timerAt = Infinity
    for (const submission of this.active.toArray()) {
      if (submission.deadline <= now) this.failAll(submission, (message) => this.timeout(message))
    }
    let earliest = Infinity
    for (let each = this.active.first; each !== undefined; each = each.next)
      earliest = Math.min(earliest, each.deadline)
    this.setTimer(earliest, now)
    if (this.active.size === 0) this.pool.clear()
    this.afterCompleting()
    this.sender.dispatch()
  }

  private timeout(message: OutgoingMessage): PublishTimeout {
    const { exchange, routingKey, stage, submission } = message
    const detail = this.connection.stallReason ?? (stage === "waiting" ? "No slot became free" : undefined)
    const { timeoutMillis } = submission
    return new PublishTimeout({ exchange, routingKey, outcome: outcomeSoFar(message), timeoutMillis, detail })
  }
}
