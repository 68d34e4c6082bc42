/**
 * How far a stream has been handled, when handlers finish in any order and a subscription can be lost.
 * It keeps only the unfinished offsets, so one slow handler costs one entry.
 */
export class OffsetTracker {
  /** In ascending order. A `dropped` offset was received but never started, and must be received again. */
  private readonly unfinished = new Map<number, "held" | "dropped">()
  private dropped = 0
  private highestSeen: number | undefined

  constructor(alreadyHandled: number | undefined) {
    this.highestSeen = alreadyHandled
  }

  /** The highest offset up to which everything is handled. */
  get handledUpTo(): number | undefined {
    for (const offset of this.unfinished.keys()) return offset - 1
    return this.highestSeen
  }

  /** Where a new subscription must start, if anything has been received yet. */
  get resumeAt(): number | undefined {
    const handled = this.handledUpTo
    return handled === undefined ? undefined : handled + 1
  }

  /** The lowest offset that has yet to come from the broker. Unlike `resumeAt` it passes those that handlers hold. */
  get neededFrom(): number | undefined {
    if (this.dropped > 0) for (const [offset, state] of this.unfinished) if (state === "dropped") return offset
    return this.highestSeen === undefined ? undefined : this.highestSeen + 1
  }

  /** A copy that needs every unfinished offset again, whatever becomes of the handlers that hold them. */
  successor(): OffsetTracker {
    const next = new OffsetTracker(this.highestSeen)
    for (const offset of this.unfinished.keys()) next.unfinished.set(offset, "dropped")
    next.dropped = next.unfinished.size
    return next
  }

  /** Returns whether the offset still needs a handler: not if one has it or has finished it. */
  receive(offset: number): boolean {
    if (this.highestSeen === undefined || offset > this.highestSeen) this.highestSeen = offset
    else if (this.unfinished.get(offset) === "dropped") this.dropped--
    else return false
    this.unfinished.set(offset, "held")
    return true
  }

  drop(offset: number): void {
    if (this.unfinished.get(offset) !== "held") return
    this.unfinished.set(offset, "dropped")
    this.dropped++
  }

  finish(offset: number): void {
    this.unfinished.delete(offset)
  }

  /** Counts all up to this offset that has not been received as needing no handler. */
  pass(offset: number): void {
    this.abandonBelow(offset + 1)
    if (this.highestSeen === undefined || offset > this.highestSeen) this.highestSeen = offset
  }

  /** Gives up on dropped offsets below one that has just arrived: the stream's retention has removed them. */
  abandonBelow(offset: number): number {
    const before = this.dropped
    if (before === 0) return 0
    for (const [earlier, state] of this.unfinished) {
      if (earlier >= offset) break
      if (state !== "dropped") continue
      this.unfinished.delete(earlier)
      this.dropped--
    }
    return before - this.dropped
  }
}
