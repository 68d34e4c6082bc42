/**
 * The publishing ids of one publisher in one stream. With deduplication the broker drops a message whose id is not above
 * the highest that it has stored, and confirms it all the same. That is right only if a message with this id was stored,
 * so this remembers which ids were passed over.
 */

/** Beyond this many, the oldest ranges are forgotten. */
const MAX_RANGES = 10_000

export class PublishingIds {
  /** The highest id that is stored or on its way. */
  highest = -1
  /** It never goes back: what was sent on a lost socket may still arrive. */
  private counted = 0
  /** Ascending ranges below `highest`, of ids that no message of the user's has had. */
  private passed: Array<{ readonly from: number; to: number }> = []

  /** Goes on from what the broker has stored, where 0 may also mean nothing. Returns whether that is more than was ever sent. */
  restart(sequence: number): boolean {
    const isAhead = sequence > this.counted
    const highest = (this.highest = sequence === 0 ? -1 : sequence)
    this.counted = Math.max(this.counted, sequence)
    this.passed = this.passed
      .filter(({ from }) => from <= highest)
      .map(({ from, to }) => ({ from, to: Math.min(to, highest) }))
    return isAhead
  }

  /** An id for a message that has none. */
  next(): number {
    this.passUpTo(++this.counted)
    return this.counted
  }

  /** Takes a user's id. Returns false if the broker would drop its message as a duplicate of none. */
  claim(id: number): boolean {
    if (id <= this.highest) {
      const range = this.passed.findLast(({ from }) => from <= id)
      return range === undefined || range.to < id
    }
    this.passUpTo(id - 1)
    this.highest = id
    this.counted = Math.max(this.counted, id)
    return true
  }

  passUpTo(id: number): void {
    if (id <= this.highest) return
    const { passed } = this
    const last = passed[passed.length - 1]
    if (last?.to === this.highest) last.to = id
    else if (passed.push({ from: this.highest + 1, to: id }) > MAX_RANGES) passed.splice(0, MAX_RANGES / 2)
    this.highest = id
  }
}
