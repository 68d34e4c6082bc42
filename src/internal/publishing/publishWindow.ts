/**
 * The publishing calls of one publisher, from admission to outcome.
 *
 * - Calls get slots in the order in which they came, and an admitted message goes through the bounded `Queue`.
 * - Each message is completed exactly once, with its outcome, and that frees its slot.
 * - One timer serves all deadlines.
 */
import * as Chunk from "effect/Chunk"
import * as Effect from "effect/Effect"
import * as Fiber from "effect/Fiber"
import * as Queue from "effect/Queue"
import { type BatchFailed, type Outcome, PublishTimeout } from "../../AmqpError.js"
import { BlockPool } from "../bytes/blockPool.js"
import { LinkedList } from "../data/linkedList.js"
import { type Cancel, waitAtMost } from "../effect/time.js"
import { type Resume, Signal } from "../effect/waiting.js"
import { closedByApplication, networkLost, withOutcome } from "../errors/closed.js"
import type { RecoveringConnection } from "../reconnect/recoveringConnection.js"
import type { Registration } from "../reconnect/shutdown.js"
import * as metrics from "../telemetry/metrics.js"
import { outcomeOf } from "./messageStage.js"
import type { WindowSettings } from "./options.js"
import type { PendingPublish } from "./pendingPublish.js"
import type { Completer, MessageError, Outgoing, PublishProtocol, WindowSender } from "./protocol.js"
import { UnreadFailures } from "./unreadFailures.js"

const countersByTag: Partial<Record<MessageError["_tag"], metrics.PublishOutcome>> = {
  PublishNacked: "nacked",
  PublishReturned: "returned",
  PublishTimeout: "timeout"
}

/** The `Queue` carries messages in groups of up to this many, as it allocates more for an item than a whole publish does. */
const GROUP_SIZE = 64

const outcomeSoFar = (message: Outgoing) =>
  outcomeOf(message.mayHaveArrived, message.stage === "sent" ? "MayHaveArrived" : "NotSent")

export class PublishWindow implements Completer {
  readonly protocol: PublishProtocol
  readonly pool: BlockPool = new BlockPool()

  private readonly sender: WindowSender
  private readonly queue: Queue.Queue<ReadonlyArray<Outgoing>>
  /** The newest group. It can grow until the pump hands it on. */
  private lastGroup: Array<Outgoing> | undefined = undefined
  private readonly active = new LinkedList<PendingPublish>()
  /** The first call in `active` that has a message without a slot. All later calls have too. */
  private firstWaiting: PendingPublish | undefined = undefined
  private nextSequence = 0
  private count = 0
  private bytes = 0
  private waitingBytes = 0
  private readonly unread: UnreadFailures
  private readonly progress = new Signal()
  private readonly registration: Registration
  private readonly pump: Fiber.Fiber<void>
  private wakePump: Resume<void> | undefined = undefined
  private queued = 0
  private timerAt = Infinity
  private cancelTimer: Cancel | undefined = undefined
  /** Set once it is closing: the error for each message that it no longer waits for. */
  private closed: ((outcome: Outcome) => MessageError) | undefined = undefined
  /** The clock is read once for all messages that one confirm completes. */
  private now: number | undefined = undefined
  /** When the broker last answered a message of the oldest call. */
  private oldestAnsweredAt = -Infinity
  private uncountedSuccesses = 0
  private countedInFlight = 0

  constructor(
    readonly connection: Pick<RecoveringConnection, "background" | "ended" | "isClosing" | "lost" | "shutdowns">,
    readonly options: WindowSettings,
    protocolOf: (completer: Completer) => PublishProtocol
  ) {
    this.queue = Effect.runSync(Queue.bounded(Math.ceil(options.maxInFlight / GROUP_SIZE)))
    this.protocol = protocolOf(this)
    this.sender = this.protocol.sender
    this.unread = new UnreadFailures(this.connection.background)
    this.pump = this.connection.background.fork(this.pumping)
    this.registration = this.connection.shutdowns.register("publishers", this.close)
  }

  submit(pending: PendingPublish): void {
    pending.incomplete = pending.messages.length
    if (pending.incomplete === 0) return pending.finish()
    for (const message of pending.messages) this.waitingBytes += message.size
    pending.sequence = this.nextSequence++
    pending.startedAt = this.connection.background.now()
    pending.deadline = pending.startedAt + pending.timeoutMillis
    this.active.append(pending)
    this.firstWaiting ??= pending
    const { ended } = this.connection
    if (ended !== undefined || this.closed !== undefined) {
      this.failAll(pending, () => (ended === undefined ? this.closed!("NotSent") : withOutcome(ended, "NotSent")))
      return this.afterCompleting()
    }
    if (pending.deadline < this.timerAt) this.setTimer(pending.deadline, pending.startedAt)
    this.admit()
    // While messages are in the `Queue`, the `pumping` fiber updates the in-flight gauge, once for all of them.
    if (this.queued === 0) this.countInFlight()
  }

  /** The caller was interrupted. Its unsent messages are never sent. Those that were keep their slots until answered. */
  withdraw(pending: PendingPublish): void {
    pending.isRead = pending.isWithdrawn = true
    if (pending.incomplete === 0) return
    const unsent = pending.messages.filter((message) => message.stage !== "sent")
    pending.admitted = pending.messages.length
    const error = this.protocol.endedByApplication("The publish was interrupted", "NotSent")
    for (const message of unsent) this.complete(message, error)
    this.afterCompleting()
  }

  complete(message: Outgoing, error?: MessageError): void {
    const { stage, pending } = message
    if (stage === "done") return
    if (stage === "ready") this.sender.withdraw(message)
    if (stage === "waiting") this.waitingBytes -= message.size
    else {
      this.count--
      this.bytes -= message.size
    }
    message.advance("complete")
    const now = (this.now ??= this.connection.background.now())
    if (pending === this.active.first && stage === "sent" && error?._tag !== "PublishTimeout")
      this.oldestAnsweredAt = now
    if (error === undefined) this.uncountedSuccesses++
    else {
      if (stage === "sent") message.keepFrames?.()
      ;(pending.failures ??= []).push({ index: pending.firstIndex + message.index, error })
      metrics.record(this.connection.background, metrics.publishes[countersByTag[error._tag] ?? "failed"], 1)
    }
    // A batch may be far larger than the limits, so its time runs from the broker's latest answer.
    if (--pending.incomplete > 0) pending.deadline = now + pending.timeoutMillis
    else this.finish(pending, now)
    message.unref()
  }

  afterCompleting(): void {
    this.now = undefined
    this.admit()
    if (this.uncountedSuccesses > 0 && !this.options.omitsSuccessMetric) {
      metrics.record(
        this.connection.background,
        metrics.publishes[this.options.confirm ? "confirmed" : "unconfirmed"],
        this.uncountedSuccesses
      )
      this.uncountedSuccesses = 0
    }
    this.countInFlight()
    if (this.connection.ended !== undefined && this.active.size === 0) this.setTimer(Infinity, 0)
    this.progress.notify()
  }

  written(message: Outgoing, isWritten: boolean): void {
    if (this.options.confirm) return isWritten ? message.pending.reach("written") : undefined
    const lost = isWritten ? undefined : (this.connection.lost ?? networkLost(new Error("a write failed")))
    this.complete(message, lost && withOutcome(lost, "MayHaveArrived"))
    this.afterCompleting()
  }

  runRelease(release: unknown): void {
    if (typeof release !== "function") return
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

  get isClosed(): boolean {
    return this.closed !== undefined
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

  get flush(): Effect.Effect<void, BatchFailed<MessageError>> {
    return Effect.suspend(() => this.unread.flush(this.nextSequence, this.drained))
  }

  readonly close: Effect.Effect<void> = Effect.gen(this, function* () {
    const { connection } = this
    const closed = (this.closed ??= connection.isClosing
      ? (outcome) => withOutcome(closedByApplication(), outcome)
      : (outcome) => this.protocol.endedByApplication("The publisher's scope has been closed", outcome))
    if (this.active.size > 0) yield* waitAtMost(this.drained, this.options.closeTimeoutMillis)
    for (const each of this.active.toArray()) this.failAll(each, (message) => closed(outcomeSoFar(message)))
    this.afterCompleting()
    this.setTimer(Infinity, 0)
    this.pool.clear()
    this.unread.log()
    yield* Fiber.interrupt(this.pump)
    yield* this.protocol.close
    this.registration.remove()
  })

  /** Moves admitted messages on to the sender. Waiting in `Queue.take` would cost a `Deferred` for every wake-up. */
  private get pumping(): Effect.Effect<void> {
    const offered = Effect.async<void>((resume) => {
      if (this.queued > 0) resume(Effect.void)
      else this.wakePump = resume
    })
    const next = Effect.zipRight(offered, Queue.takeAll(this.queue))
    return Effect.whileLoop({
      while: () => true,
      body: () => next,
      step: (taken) => {
        const groups = Chunk.toReadonlyArray(taken)
        this.lastGroup = undefined
        for (const group of groups)
          for (const message of group) if (message.stage === "queued") this.sender.accept(message)
        // Only now: while any is counted, no message that a `release` publishes can skip the `Queue` and overtake.
        for (const group of groups) this.queued -= group.length
        this.afterCompleting()
        this.sender.dispatch()
      }
    })
  }

  private admit(): void {
    const { maxInFlight, maxInFlightBytes } = this.options
    for (let pending = this.firstWaiting; pending !== undefined; pending = this.firstWaiting) {
      const message = pending.messages[pending.admitted]
      if (message === undefined) {
        this.firstWaiting = pending.next
        pending.reach("admitted")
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
      pending.admitted++
    }
  }

  private countInFlight(): void {
    if (this.count !== this.countedInFlight)
      metrics.adjust(this.connection.background, metrics.inFlight, this.count - this.countedInFlight)
    this.countedInFlight = this.count
  }

  private enqueue(message: Outgoing): boolean {
    // With nothing ahead of it, a message skips the `Queue`, as waking the pump would be most of the cost of its publish.
    const isAlone = this.count === 0 && this.queued === 0 && !message.pending.isBatch
    if (isAlone && this.sender.takeAtOnce(message)) return true
    if (this.lastGroup !== undefined && this.lastGroup.length < GROUP_SIZE) this.lastGroup.push(message)
    else {
      const group = [message]
      if (!Queue.unsafeOffer(this.queue, group)) return false
      this.lastGroup = group
    }
    message.advance("enqueue")
    if (this.queued++ === 0) this.wakePump?.(Effect.void)
    return true
  }

  private finish(pending: PendingPublish, now: number): void {
    if (this.firstWaiting === pending) this.firstWaiting = pending.next
    this.active.remove(pending)
    pending.finish()
    if (pending.failures !== undefined) {
      if (!pending.isRead) this.unread.add(pending)
    } else if (this.options.confirm)
      metrics.record(this.connection.background, metrics.confirmLatency, (now - pending.startedAt) / 1000)
  }

  private failAll(pending: PendingPublish, errorOf: (message: Outgoing) => MessageError): void {
    // Completing a message runs its `release`, which may publish and so run `admit`. That must skip this call.
    pending.admitted = pending.messages.length
    if (this.firstWaiting === pending) this.firstWaiting = pending.next
    for (const message of pending.messages) if (message.stage !== "done") this.complete(message, errorOf(message))
  }

  private setTimer(at: number, now: number): void {
    this.cancelTimer?.()
    this.timerAt = at
    this.cancelTimer = at === Infinity ? undefined : this.connection.background.after(at - now, () => this.expire())
  }

  private expire(): void {
    const now = this.connection.background.now()
    this.timerAt = Infinity
    for (const pending of this.active.toArray()) {
      // A batch waits behind the calls before it, and on a slow link that is no reason to fail while they get answers.
      if (pending.isBatch) pending.deadline = Math.max(pending.deadline, this.oldestAnsweredAt + pending.timeoutMillis)
      if (pending.deadline <= now) this.failAll(pending, (message) => this.timeout(message))
    }
    let earliest = Infinity
    for (let each = this.active.first; each !== undefined; each = each.next)
      earliest = Math.min(earliest, each.deadline)
    this.setTimer(earliest, now)
    if (this.active.size === 0) this.pool.clear()
    this.afterCompleting()
    this.sender.dispatch()
  }

  private timeout(message: Outgoing): PublishTimeout {
    const { exchange, routingKey, stage, pending } = message
    const detail = this.protocol.stallReason ?? (stage === "waiting" ? "No slot became free" : undefined)
    const { timeoutMillis } = pending
    return new PublishTimeout({ exchange, routingKey, outcome: outcomeSoFar(message), timeoutMillis, detail })
  }
}
