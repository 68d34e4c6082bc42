/** Hands out channel numbers in rotation, so that a number rests for as long as possible before its next use. */
export class ChannelNumbers {
  private readonly taken = new Set<number>()
  private last = 0

  constructor(readonly max: number) {}

  get hasFree(): boolean {
    return this.taken.size < this.max
  }

  take(): number | undefined {
    if (!this.hasFree) return undefined
    do this.last = (this.last % this.max) + 1
    while (this.taken.has(this.last))
    this.taken.add(this.last)
    return this.last
  }

  free(number: number): void {
    this.taken.delete(number)
  }
}
