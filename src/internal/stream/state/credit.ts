/**
 * How much credit a subscription may have. One credit is one chunk of any size, so the bytes are bounded by expecting
 * each chunk to be as large as the recent ones.
 */

/** When chunks suddenly grow, so many can exceed the estimate. */
const MAX_OUTSTANDING = 32
/** A small chunk is a view that keeps a whole read of the socket alive. */
const MAX_CHUNKS = 128
/** What each chunk leaves of the estimate, so that a large one is remembered for a while. */
const DECAY = 0.95

export class Credit {
  /** Given to the broker, and not used up yet. Every subscription starts with one. */
  private outstanding = 1
  private estimate = 0

  constructor(private readonly maxBytes: number) {}

  /** Nothing is granted until a first chunk shows that the broker has the subscription, and how large its chunks are. */
  restart(): void {
    this.outstanding = 1
    this.estimate = 0
  }

  /** Call for each chunk, also for one that is thrown away. */
  used(size: number): void {
    this.outstanding = Math.max(0, this.outstanding - 1)
    this.estimate = Math.max(size, this.estimate * DECAY, 1)
  }

  /** What to give now. A reader that has no chunk left and wants one gets it, however large. */
  grant(heldChunks: number, heldBytes: number, isStarved: boolean): number {
    if (this.estimate === 0) return 0
    const fits = Math.floor((this.maxBytes - heldBytes) / this.estimate)
    const wanted = Math.max(Math.min(fits, MAX_OUTSTANDING, MAX_CHUNKS - heldChunks), Number(isStarved))
    // Credit goes in lots, as a frame for each small chunk would cost as much as the chunk.
    if (this.outstanding > wanted / 2) return 0
    const credit = wanted - this.outstanding
    this.outstanding = wanted
    return credit
  }
}
