/** Where a reader is in its stream, and where each new subscription must start so that nothing is skipped. */
import * as Effect from "effect/Effect"
import { OffsetTracker } from "../../data/offsetTracker.js"
import type { FieldValue } from "../../data/table.js"
import type { Landmark, Progress } from "../../handlers/progress.js"
import type { RawChannel } from "../raw/rawChannel.js"
import type { CallError } from "../raw/requests.js"
import { locateStart, recognize } from "./locate.js"
import { OffsetProbe } from "./offsetProbe.js"
import { offsetArgument, type Start } from "./options.js"
import type { RetentionWatch } from "./retentionWatch.js"

export class Position {
  /** It is replaced when the stream is made anew. */
  tracker: OffsetTracker = new OffsetTracker(undefined)
  /** The `x-stream-offset` of the subscription that `prepare` has prepared. */
  argument: FieldValue = "first"
  /** The stream looked empty, so the subscription only waits for a message, by which to tell what stream it is. */
  isUnrecognized = false

  /** Stands for the offset before the start, until the first delivery. */
  private anchor: number | undefined = undefined
  private landmark: Landmark | undefined = undefined
  private hasMessages = false
  /** Until then the broker has chosen the start, and what lies between the anchor and that is no gap. */
  private hasResumed = false

  constructor(
    private readonly stream: string,
    private start: Start,
    private readonly isFiltered: boolean,
    private readonly retention: RetentionWatch
  ) {}

  get progress(): Progress | undefined {
    // A start that is given as an offset is the same after a restart.
    const offset = this.tracker.handledUpTo ?? (typeof this.start === "number" ? undefined : this.anchor)
    return offset === undefined ? undefined : { offset, landmark: this.landmark, passed: this.retention.passed }
  }

  restore(saved: Progress | Date): void {
    if (saved instanceof Date) return void (this.start = { argument: saved })
    const { landmark, offset, passed } = saved
    this.tracker = new OffsetTracker(offset)
    this.landmark = landmark ?? (offset < 0 ? undefined : { offset })
    this.retention.passed = passed
  }

  /** Runs before each subscription. */
  prepare(rawChannel: RawChannel): Effect.Effect<void, CallError> {
    return Effect.suspend(() => {
      const { start } = this
      this.retention.subscribing(rawChannel)
      const isNew = this.anchor === undefined && this.tracker.resumeAt === undefined
      // "first" skips nothing without an anchor, so a filter is spared the messages that a probe would bring.
      const isFirst = typeof start !== "number" && start.argument === "first"
      if (isNew && isFirst && this.isFiltered && this.retention.passed === undefined) return Effect.void
      return OffsetProbe.use(rawChannel.rawConnection, this.stream, (probe) =>
        isNew ? this.begin(probe) : this.resume(probe)
      )
    })
  }

  /** The subscription of an unrecognized stream has got a message. */
  noteMessage(): void {
    this.hasMessages = true
  }

  /** Returns whether the message still needs a handler. */
  receive(landmark: Landmark): boolean {
    const { retention, tracker } = this
    const { offset } = landmark
    const from = tracker.neededFrom
    if (tracker.abandonBelow(offset) > 0) retention.removed(from!, offset - 1)
    retention.received(offset, from ?? (this.hasResumed ? this.afterAnchor : undefined))
    if (!tracker.receive(offset)) return false
    if (from === undefined || offset >= (this.landmark?.offset ?? 0)) this.landmark = landmark
    return true
  }

  private get afterAnchor(): number | undefined {
    return this.anchor === undefined ? undefined : this.anchor + 1
  }

  private begin(probe: OffsetProbe): Effect.Effect<void, CallError> {
    return Effect.gen(this, function* () {
      const { start } = this
      const isOffset = typeof start === "number"
      const { landmark, offset } = yield* locateStart(probe, isOffset ? "first" : start.argument)
      this.anchor = isOffset ? start - 1 : offset
      this.landmark = landmark
      // The broker places the first subscription itself, which is exact even if the probe has missed something.
      this.argument = isOffset ? offsetArgument(start) : start.argument
      if (landmark === undefined) return
      // Offset 0 is a way to say "first".
      if (start === 0) this.anchor = offset
      else if (isOffset) this.retention.resuming(start, landmark.offset)
      else if (start.argument === "first") this.retention.resuming(undefined, landmark.offset)
    })
  }

  private resume(probe: OffsetProbe): Effect.Effect<void, CallError> {
    return Effect.gen(this, function* () {
      const known = this.landmark
      const found = yield* recognize(probe, known ?? { offset: -1 }, this.hasMessages)
      this.hasMessages = false
      this.hasResumed = true
      this.isUnrecognized = found._tag === "Empty" && known !== undefined
      if (found._tag === "MadeAnew") yield* this.startAgain(found.oldest)
      if (found._tag === "Same") this.landmark = found.landmark
      if (found._tag !== "Empty") this.skipTo(found.oldest.offset)
      this.argument = this.isUnrecognized ? "first" : offsetArgument(this.tracker.resumeAt ?? this.afterAnchor!)
    })
  }

  private skipTo(oldest: number): void {
    const from = this.tracker.neededFrom ?? this.afterAnchor!
    if (this.tracker.abandonBelow(oldest) > 0) this.retention.removed(from, oldest - 1)
    else this.retention.resuming(from, oldest)
  }

  private startAgain(oldest: Landmark): Effect.Effect<void> {
    const { offset } = this.landmark!
    this.tracker = new OffsetTracker(-1)
    this.landmark = oldest
    this.retention.reset()
    return Effect.logWarning(
      `Stream "${this.stream}" was deleted and made anew, or its saved offset is wrong: it does not hold the expected message at offset ${offset}. ` +
        "It is read from its first message"
    )
  }
}
