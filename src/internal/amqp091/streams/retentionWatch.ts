/**
 * Warns when retention has removed messages before the reader got to them. The broker just skips those, and offsets
 * have harmless gaps too, from filters and tracking records. So a gap counts only if the stream no longer holds it.
 */
import * as Effect from "effect/Effect"
import * as Fiber from "effect/Fiber"
import { type Background, waitAtMost } from "../../effect/time.js"
import { Signal } from "../../effect/waiting.js"
import type { RawChannel } from "../raw/rawChannel.js"
import { OffsetProbe, PATIENT_MILLIS } from "./offsetProbe.js"

interface Gap {
  readonly from: number
  to: number
}

const MAX_GAPS = 1024
const PAUSE_MILLIS = 1000
const CATCH_UP_MILLIS = 10_000

export class RetentionWatch {
  /** See `Progress`. */
  passed: number | undefined = undefined

  private gaps: Array<Gap> = []
  private readonly changes = new Signal()
  private rawChannel: RawChannel | undefined = undefined
  private fibers: ReadonlyArray<Fiber.Fiber<never>> = []
  /** Since the subscription was last known to be at the end of the stream. */
  private deliveries = 0

  constructor(
    private readonly stream: string,
    private readonly isFiltered: boolean,
    private readonly prefetch: number,
    private readonly background: Background
  ) {}

  start(): void {
    const hasGaps = this.changes.until(() => this.gaps.length > 0)
    const check = Effect.all([hasGaps, this.checkGaps, Effect.sleep(PAUSE_MILLIS)])
    const catchUp = Effect.all([Effect.sleep(PAUSE_MILLIS), this.noteCaughtUp, Effect.sleep(CATCH_UP_MILLIS)])
    this.fibers = (this.isFiltered ? [check, catchUp] : [check]).map((loop) =>
      this.background.fork(Effect.forever(loop))
    )
  }

  /** `isSaved` tells that a later run will want to know how far the filter has come. */
  stop(isSaved: boolean, timeoutMillis: number): Effect.Effect<void> {
    return Effect.gen(this, function* () {
      yield* Fiber.interruptAll(this.fibers)
      const catchesUp = isSaved && this.isFiltered && this.fibers.length > 0
      if (this.gaps.length > 0) yield* waitAtMost(this.checkGaps, timeoutMillis)
      if (catchesUp) yield* waitAtMost(this.noteCaughtUp, timeoutMillis)
    })
  }

  subscribing(rawChannel: RawChannel): void {
    this.rawChannel = rawChannel
    this.deliveries = 0
  }

  /** The offsets start again. */
  reset(): void {
    this.passed = undefined
    this.gaps = []
  }

  /** The stream now begins at `oldest`. */
  resuming(neededFrom: number | undefined, oldest: number): void {
    const from = this.firstUnexplained(neededFrom)
    if (from === undefined || from >= oldest) return
    this.passed = oldest - 1
    // Each segment begins with a tracking record, so a reader that has missed nothing is one short of the oldest message.
    if (from < oldest - 1) return this.warn(from, oldest - 1)
    const note = `Stream "${this.stream}" no longer holds offset ${from}, which was most likely a tracking record`
    this.background.fork(Effect.logInfo(note))
  }

  /** The reader had received messages in this range, so it is certain that some are lost. */
  removed(from: number, to: number): void {
    this.passed = Math.max(to, this.passed ?? to)
    this.warn(from, to)
  }

  received(offset: number, neededFrom: number | undefined): void {
    // The broker falls behind only when the prefetch is used up. Until then, a filter has seen all that it skipped.
    const mayBeBehind = ++this.deliveries > this.prefetch || !this.isFiltered
    const from = this.firstUnexplained(neededFrom)
    if (from === undefined || offset - from < 2 || !mayBeBehind) return
    if (this.gaps.length < MAX_GAPS) this.gaps.push({ from, to: offset - 1 })
    else this.gaps.at(-1)!.to = offset - 1
    this.changes.notify()
  }

  private firstUnexplained(neededFrom: number | undefined): number | undefined {
    return this.passed === undefined ? neededFrom : Math.max(neededFrom ?? 0, this.passed + 1)
  }

  /** If the probe fails, the gaps are kept for the next. */
  private get checkGaps(): Effect.Effect<void> {
    return Effect.ignore(
      Effect.gen(this, function* () {
        const { gaps } = this
        const count = gaps.length
        const oldest = yield* OffsetProbe.use(this.rawChannel!.rawConnection, this.stream, (probe) =>
          probe.firstFrom("first", PATIENT_MILLIS)
        )
        const start = oldest?.offset ?? Infinity
        for (const { from, to } of gaps.splice(0, count)) {
          if (from < start - 1 && gaps === this.gaps) this.warn(from, Math.min(to, start - 1))
        }
      })
    )
  }

  /** A filter's last match may lie far behind the end that it has reached. This serves warnings only, never resuming. */
  private get noteCaughtUp(): Effect.Effect<void> {
    return Effect.ignore(
      Effect.gen(this, function* () {
        const { deliveries, rawChannel } = this
        const isIdle = () => rawChannel?.closed === undefined && rawChannel?.deliveries.ledger.size === 0
        if (rawChannel === undefined || !isIdle()) return
        const end = yield* OffsetProbe.use(rawChannel.rawConnection, this.stream, (probe) => probe.end)
        if (!isIdle() || this.deliveries !== deliveries) return
        this.passed = Math.max(end?.offset ?? -1, this.passed ?? -1)
        this.deliveries = 0
      })
    )
  }

  private warn(from: number, to: number): void {
    const what = `The retention of stream "${this.stream}" removed offsets ${from} to ${to} before they were read`
    const cure = "Keep messages longer with maxAge and maxLengthBytes, or read faster"
    this.background.fork(Effect.logWarning(`${what}, so up to ${to - from + 1} messages are skipped. ${cure}`))
  }
}
