/**
 * The unconfirmed publishes of one raw channel, by the numbers that the broker counts from 1.
 * Confirms come in any order, and one that stays away costs one entry, however many follow it.
 */
export class ConfirmLedger<A> {
  size = 0
  /** The highest number that the broker has answered. It has read everything up to there. */
  highestAnswered = 0
  /** The number of the latest publish. */
  lastNumber = 0

  /** Parallel, in ascending order. An answered entry is `undefined` until the next compaction. */
  private numbers: Array<number> = []
  private entries: Array<A | undefined> = []
  private head = 0

  add(entry: A): void {
    this.numbers.push(++this.lastNumber)
    this.entries.push(entry)
    this.size++
  }

  /** Removes and returns what an ack or a nack covers, oldest first. An unknown number covers nothing. */
  answer(number: number, multiple: boolean): Array<A> {
    const { entries, numbers } = this
    const upTo = multiple && number === 0 ? this.lastNumber : number
    const answered: Array<A> = []
    let index = multiple ? this.head : this.firstAtOrAbove(upTo)
    for (; index < numbers.length && numbers[index]! <= upTo; index++) {
      const entry = entries[index]
      if (entry === undefined) continue
      entries[index] = undefined
      answered.push(entry)
      this.highestAnswered = Math.max(this.highestAnswered, numbers[index]!)
    }
    this.size -= answered.length
    while (this.head < entries.length && entries[this.head] === undefined) this.head++
    if (entries.length > 2 * this.size + 64) this.compact()
    return answered
  }

  /** The unanswered entries with a number above `after`, oldest first. */
  *unanswered(after = 0): Generator<A> {
    for (let index = this.firstAtOrAbove(after + 1); index < this.entries.length; index++) {
      const entry = this.entries[index]
      if (entry !== undefined) yield entry
    }
  }

  private firstAtOrAbove(number: number): number {
    let low = this.head
    let high = this.numbers.length
    while (low < high) {
      const middle = (low + high) >>> 1
      if (this.numbers[middle]! < number) low = middle + 1
      else high = middle
    }
    return low
  }

  private compact(): void {
    const numbers: Array<number> = []
    const entries: Array<A> = []
    for (let index = this.head; index < this.entries.length; index++) {
      const entry = this.entries[index]
      if (entry === undefined) continue
      numbers.push(this.numbers[index]!)
      entries.push(entry)
    }
    this.numbers = numbers
    this.entries = entries
    this.head = 0
  }
}
