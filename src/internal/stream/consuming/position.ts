/**
 * Where a reader is in its stream, and where each new subscription must start so that nothing is skipped.
 *
 * A stream has no id that a client can ask for. One that was deleted and made anew shows by its times: it has a chunk at
 * an offset that has been seen, and that chunk is newer than all that have. The oldest chunk counts from the stream's
 * floor, as saved offsets may have taken the offsets before it.
 */
import * as Effect from "effect/Effect"
import { OffsetTracker } from "../../data/offsetTracker.js"
import type { Background } from "../../effect/time.js"
import type { ChunkMark, Progress } from "../../handlers/progress.js"
import { failedHere } from "../raw/failures.js"
import type { CallError } from "../raw/rawConnection.js"
import type { Slot } from "../raw/slot.js"
import type { Chunk } from "../wire/chunk.js"
import type { OffsetSpec } from "../wire/commands.js"
import { endOf, floorOf, locateStart, peekLatest, peekOldest, type Start } from "./start.js"

/** A replica may lag, so a stream that ends before a saved offset is looked at this often before that is believed. */
const LOOKS = 4

/** Stands for a start that no longer matters. */
const BEGUN: Start = { spec: "first", moves: false }

export class Position {
  /** It is replaced whenever the reader jumps, so that a handler that is still running cannot move the new one. */
  tracker: OffsetTracker = new OffsetTracker(undefined)
  /** Where to start if no offset is saved. */
  private initial: number | undefined = undefined
  private seen: ChunkMark | undefined = undefined
  private oldest: Chunk | undefined = undefined
  private floor = 0
  private looks = 0
  /** It had chunks, and was then found empty: it was made anew, or this replica lags. Its first chunk will tell. */
  isInDoubt = false
  /** Up to here, retention's removals are known or do not matter. */
  private warnedUpTo = 0

  constructor(
    private readonly stream: string,
    private start: Start,
    private readonly background: Background
  ) {}

  /** Whether it has been placed. A member of a group is only once it is active. */
  get isPlaced(): boolean {
    return this.tracker.handledUpTo !== undefined
  }

  get progress(): Progress | undefined {
    const offset = this.tracker.handledUpTo
    return offset === undefined ? undefined : { offset, chunk: this.seen }
  }

  /** Whether it starts at a fixed time that no chunk has reached. A saved offset would replace that start. */
  get awaitsTime(): boolean {
    return typeof this.start.spec === "object" && !this.start.moves
  }

  /** The lowest offset that has yet to come from the broker. */
  get neededFrom(): number {
    return this.tracker.neededFrom ?? 0
  }

  /** To the broker an offset beyond the end means "next", which would hide the first chunks of another stream. */
  get subscribeFrom(): OffsetSpec {
    return this.isInDoubt ? "first" : this.neededFrom
  }

  /** For a reader that takes over from one that has stopped. Only what was not handled comes again. */
  handOver(): this {
    this.tracker = this.tracker.successor()
    return this
  }

  /** A start in the future means the next message to the broker, so the chunks before that time are passed here. */
  isTooEarly(chunk: Chunk): boolean {
    const { spec } = this.start
    if (typeof spec !== "object") return false
    if (chunk.timeMillis >= spec.timeMillis) this.start = BEGUN
    return chunk.timeMillis < spec.timeMillis
  }

  /** Runs before each subscription. */
  survey(slot: Slot, saved: Progress | undefined): Effect.Effect<void, CallError> {
    return Effect.gen(this, function* () {
      const oldest = yield* peekOldest(slot)
      this.floor = yield* floorOf(slot, oldest)
      this.oldest = oldest
      if (oldest !== undefined) this.recognize(oldest, true)
      else this.isInDoubt = (this.seen ?? saved?.chunk) !== undefined
      if (this.initial !== undefined || this.isPlaced) return
      const { offset, seen } = yield* locateStart(slot, this.start, oldest)
      this.initial = offset
      if (seen !== undefined) this.note(seen)
    })
  }

  /** The first release saved a time to start from, while nothing had come. Call before `survey`. */
  startAt(time: Date): void {
    this.start = { spec: { timeMillis: time.getTime() }, moves: false }
  }

  /** After `survey`: goes on from the saved offset or from its own, whichever is further. */
  place(saved: Progress | undefined): void {
    const own = this.tracker.handledUpTo
    if (saved !== undefined && !this.isOtherStream(saved.chunk, this.oldest, true)) {
      if (own === undefined || saved.offset > own) {
        this.tracker = new OffsetTracker(saved.offset)
        this.start = BEGUN
        if (saved.chunk !== undefined)
          this.note({ firstOffset: saved.chunk.offset, timeMillis: saved.chunk.timeMillis })
      }
    } else if (own === undefined) {
      if (saved === undefined) this.tracker = new OffsetTracker(this.initial! - 1)
      else this.startAgain()
      if (this.start.spec === 0) this.warnedUpTo = Infinity
    }
    if (this.oldest !== undefined) this.checkRetention(this.neededFrom, this.floor)
    if (this.warnedUpTo === Infinity) this.warnedUpTo = this.oldest?.firstOffset ?? 0
  }

  /** For a saved offset that has no chunk to know its stream by: one beyond the end belongs to another stream. */
  verify(slot: Slot, saved: Progress): Effect.Effect<Progress, CallError> {
    return Effect.gen(this, function* () {
      if (saved.chunk !== undefined || saved.offset < 0) return saved
      if (this.oldest !== undefined && endOf(yield* peekLatest(slot)) > saved.offset) return saved
      if (++this.looks < LOOKS) return yield* failedHere(this.stream, "Unavailable", "it ends before the saved offset")
      this.warnMadeAnew()
      return { offset: -1 }
    })
  }

  /** Call for each chunk. Returns false if it is from another stream, which is then read from its start. */
  recognize(chunk: Chunk, isOldest: boolean = this.isInDoubt): boolean {
    this.isInDoubt = false
    const isSame = !this.isOtherStream(this.seen, chunk, isOldest)
    if (!isSame) {
      this.seen = undefined
      this.initial = 0
      if (this.isPlaced) this.startAgain()
    }
    this.note(chunk)
    return isSame
  }

  /** Warns once if the stream now starts after an offset that was still needed. */
  checkRetention(needed: number, first: number): void {
    const from = Math.max(needed, this.warnedUpTo)
    if (first <= from) return
    this.warnedUpTo = first
    this.background.fork(
      Effect.logWarning(
        `Retention has removed offsets ${from} to ${first - 1} of stream "${this.stream}" before they were read`
      )
    )
  }

  private isOtherStream(seen: ChunkMark | undefined, chunk: Chunk | undefined, isOldest: boolean): boolean {
    return (
      seen !== undefined &&
      chunk !== undefined &&
      (isOldest ? this.floor : chunk.firstOffset) <= seen.offset &&
      chunk.timeMillis > seen.timeMillis
    )
  }

  /** The latest time counts, not the last: a new leader's clock may be behind. */
  private note({ firstOffset, timeMillis }: Pick<Chunk, "firstOffset" | "timeMillis">): void {
    const { seen } = this
    this.seen = {
      offset: Math.max(firstOffset, seen?.offset ?? 0),
      timeMillis: Math.max(timeMillis, seen?.timeMillis ?? 0)
    }
  }

  private startAgain(): void {
    this.tracker = new OffsetTracker(-1)
    this.warnedUpTo = 0
    this.warnMadeAnew()
  }

  private warnMadeAnew(): void {
    this.background.fork(
      Effect.logWarning(
        `Stream "${this.stream}" was deleted and made anew, or its saved offset is wrong. It is read from its first message`
      )
    )
  }
}
