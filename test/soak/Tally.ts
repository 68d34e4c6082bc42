/** Which numbered messages have been seen. Its size is fixed, so it cannot hide or feign a leak. */
export class Sightings {
  distinct = 0
  duplicates = 0
  private readonly seen: Uint8Array

  constructor(size: number) {
    this.seen = new Uint8Array(size)
  }

  add(number: number): void {
    if (this.has(number)) this.duplicates++
    else this.distinct++
    this.seen[number] = 1
  }

  has(number: number): boolean {
    return this.seen[number] === 1
  }
}

/** What became of the messages of a run. */
export class Tally {
  readonly confirmed: Sightings
  readonly fromQueue: Sightings
  readonly fromStream: Sightings
  /** Calls of `publish`, and those of them that have returned. */
  calls = 0
  outcomes = 0
  readonly failures = new Map<string, number>()
  offsetGaps = 0
  offsetRepeats = 0
  private nextOffset = 0

  constructor(readonly size: number) {
    this.confirmed = new Sightings(size)
    this.fromQueue = new Sightings(size)
    this.fromStream = new Sightings(size)
  }

  offsetHandled(offset: number): void {
    if (offset > this.nextOffset) this.offsetGaps++
    if (offset < this.nextOffset) this.offsetRepeats++
    else this.nextOffset = offset + 1
  }

  /** How many confirmed messages a consumer has not seen. */
  missingFrom(received: Sightings): number {
    let missing = 0
    for (let number = 0; number < this.size; number++) {
      if (this.confirmed.has(number) && !received.has(number)) missing++
    }
    return missing
  }
}
