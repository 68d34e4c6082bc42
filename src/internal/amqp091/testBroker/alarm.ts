import type { Background, Cancel } from "../../effect/time.js"

/** Effect's live clock takes a longer sleep for an endless one. */
const MAX_SLEEP_MILLIS = 2 ** 31 - 1

/** One timer whose moment can be moved. It never rings early, and never from within `set`. */
export class Alarm {
  private at = Infinity
  private cancel: Cancel | undefined

  constructor(
    private readonly background: Background,
    private readonly ring: () => void
  ) {}

  get isSet(): boolean {
    return this.at !== Infinity
  }

  /** `Infinity` turns it off. */
  set(at: number): void {
    if (at === this.at) return
    this.cancel?.()
    this.cancel = undefined
    this.at = at
    if (this.isSet) this.sleep()
  }

  private sleep(): void {
    const millis = Math.min(Math.max(this.at - this.background.now(), 1), MAX_SLEEP_MILLIS)
    this.cancel = this.background.after(millis, () => {
      if (this.background.now() < this.at) return this.sleep()
      this.at = Infinity
      this.cancel = undefined
      this.ring()
    })
  }
}
