const scramble = (value: number): number => {
  const once = Math.imul(value ^ (value >>> 16), 0x85eb_ca6b)
  const twice = Math.imul(once ^ (once >>> 13), 0xc2b2_ae35)
  return (twice ^ (twice >>> 16)) >>> 0
}

/** The choices of one case. They depend on the seed and its number alone, so it can be replayed by itself. */
export class Random {
  private state: number
  private readonly stride: number

  constructor(seed: number, caseNumber: number) {
    this.state = scramble(scramble(seed) + caseNumber)
    // With one stride for all, long runs would walk over the same stretches again.
    this.stride = scramble(this.state + seed) | 1
  }

  below(limit: number): number {
    this.state = (this.state + this.stride) >>> 0
    return Math.floor((scramble(this.state) / 2 ** 32) * limit)
  }

  oneIn(count: number): boolean {
    return this.below(count) === 0
  }

  pick<A>(items: ReadonlyArray<A>): A {
    return items[this.below(items.length)]!
  }

  /** From `min` to `max` results of `make`. */
  some<A>(min: number, max: number, make: () => A): Array<A> {
    return Array.from({ length: min + this.below(max - min + 1) }, make)
  }
}
