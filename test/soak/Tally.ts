/** How often each numbered message has been seen. Its size is fixed, so it cannot hide or feign a leak. */
export class Sightings {
  distinct = 0
  private readonly counts: Uint16Array

  constructor(size: number) {
    this.counts = new Uint16Array(size)
  }

  add(number: number): void {
    if (this.counts[number]!++ === 0) this.distinct++
  }

  has(number: number): boolean {
    return this.counts[number]! > 0
  }

  duplicates(from = 0, until = this.counts.length): number {
    return this.counts.subarray(from, until).reduce((sum, count) => sum + Math.max(0, count - 1), 0)
  }
}

/** What the publishers and the handlers saw of the messages of a run. */
export class Tally {
  readonly confirmed: Sightings
  readonly undecodable: Sightings
  /** The good messages that have reached a handler of the queue, and those for which one has succeeded. */
  readonly attempted: Sightings
  readonly handled: Sightings
  readonly fromStream: Sightings
  /** Calls of `publish`, and those of them that have returned. */
  calls = 0
  outcomes = 0
  readonly publishFailures = new Map<string, number>()
  handlerFailures = 0
  /** The longest time from a message's last failure to its success. */
  longestRetryMillis = 0
  /** The longest that the healthy queue stood still during an alarm, or while another queue or a node had no majority. */
  longestHoldUpMillis = 0
  /** Connections lost while a majority was missing, beyond those that the fault itself must cost. */
  needlessDisconnections = 0
  offsetGaps = 0
  offsetRepeats = 0
  private nextOffset = 0
  private readonly failedAt = new Map<number, number>()

  constructor(readonly size: number) {
    this.confirmed = new Sightings(size)
    this.undecodable = new Sightings(size)
    this.attempted = new Sightings(size)
    this.handled = new Sightings(size)
    this.fromStream = new Sightings(size)
  }

  handlerFailed(number: number, now: number): void {
    this.handlerFailures++
    this.attempted.add(number)
    if (!this.handled.has(number)) this.failedAt.set(number, now)
  }

  handlerSucceeded(number: number, now: number): void {
    this.attempted.add(number)
    this.handled.add(number)
    this.longestRetryMillis = Math.max(this.longestRetryMillis, now - (this.failedAt.get(number) ?? now))
    this.failedAt.delete(number)
  }

  healthyQueueWaited(millis: number): void {
    this.longestHoldUpMillis = Math.max(this.longestHoldUpMillis, millis)
  }

  offsetHandled(offset: number): void {
    if (offset > this.nextOffset) this.offsetGaps++
    if (offset < this.nextOffset) this.offsetRepeats++
    else this.nextOffset = offset + 1
  }

  confirmedWhere(matches: (number: number) => boolean): Array<number> {
    const numbers: Array<number> = []
    for (let number = 0; number < this.size; number++) {
      if (this.confirmed.has(number) && matches(number)) numbers.push(number)
    }
    return numbers
  }
}
