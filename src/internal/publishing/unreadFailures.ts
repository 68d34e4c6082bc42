/** Failures that no caller was waiting for. `flush` reports them, and what stays unread for a moment is logged. */
import * as Effect from "effect/Effect"
import type { BatchFailed } from "../../AmqpError.js"
import type { Background, Cancel } from "../effect/time.js"
import { batchFailed, type PendingPublish } from "./pendingPublish.js"
import type { MessageError } from "./protocol.js"

interface Entry {
  readonly pending: PendingPublish
  isLogged: boolean
  /**
   * The number of the latest flush that had begun when this failure was first reported. Flushes up to that one report
   * it too, so that no concurrent flush succeeds in spite of it.
   */
  reportedUpTo: number
}

const KEPT = 10_000
const LOG_DELAY_MILLIS = 1000

export class UnreadFailures {
  private entries: Array<Entry> = []
  private omitted = 0
  private flushesBegun = 0
  private flushesOpen = 0
  private cancelTimer: Cancel | undefined = undefined

  constructor(private readonly background: Background) {}

  add(pending: PendingPublish): void {
    if (this.entries.length >= KEPT) this.makeRoom()
    this.entries.push({ pending, isLogged: false, reportedUpTo: Infinity })
    this.cancelTimer ??= this.background.after(LOG_DELAY_MILLIS, () => this.log())
  }

  /** Runs `wait`, then fails with what is unread among the calls before `sequence`. */
  flush(sequence: number, wait: Effect.Effect<void>): Effect.Effect<void, BatchFailed<MessageError>> {
    return Effect.acquireUseRelease(
      Effect.sync(() => {
        this.flushesOpen++
        return ++this.flushesBegun
      }),
      (number) => Effect.flatMap(wait, () => this.report(number, sequence)),
      () =>
        Effect.sync(() => {
          if (--this.flushesOpen === 0) this.entries = this.entries.filter(isPending)
        })
    )
  }

  /** One line for all of them, so that a failing broker does not flood the log. */
  log(): void {
    this.cancelTimer?.()
    this.cancelTimer = undefined
    const due = this.entries.filter((entry) => isPending(entry) && !entry.isLogged)
    if (due.length === 0) return
    for (const entry of due) entry.isLogged = true
    this.background.fork(Effect.logError(`Nobody has read the outcome: ${batchFailed(failuresOf(due)).message}`))
  }

  private report(flush: number, sequence: number): Effect.Effect<void, BatchFailed<MessageError>> {
    const due = this.entries.filter(
      ({ reportedUpTo, pending }) => !pending.isRead && pending.sequence < sequence && flush <= reportedUpTo
    )
    const omitted = this.omitted
    if (due.length === 0 && omitted === 0) return Effect.void
    if (this.flushesOpen === 1) this.omitted = 0
    for (const entry of due) entry.reportedUpTo = Math.min(entry.reportedUpTo, this.flushesBegun)
    return Effect.fail(batchFailed(failuresOf(due), omitted))
  }

  private makeRoom(): void {
    this.log()
    this.entries = this.entries.filter((entry) => !entry.pending.isRead)
    this.omitted += failuresOf(this.entries.splice(KEPT / 2)).length
  }
}

const isPending = (entry: Entry): boolean => !entry.pending.isRead && entry.reportedUpTo === Infinity

const failuresOf = (entries: ReadonlyArray<Entry>) => entries.flatMap((entry) => entry.pending.failures!)
