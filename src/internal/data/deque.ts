/** A first-in, first-out queue on a ring that grows as needed. Its owner bounds it. */
export class Deque<A> {
  size = 0
  private ring: Array<A | undefined> = new Array<A | undefined>(8).fill(undefined)
  private head = 0

  push(item: A): void {
    if (this.size === this.ring.length) this.grow()
    this.ring[(this.head + this.size++) & (this.ring.length - 1)] = item
  }

  peek(): A | undefined {
    return this.ring[this.head]
  }

  shift(): A | undefined {
    if (this.size === 0) return undefined
    const item = this.ring[this.head]
    this.ring[this.head] = undefined
    this.head = (this.head + 1) & (this.ring.length - 1)
    this.size--
    return item
  }

  /** Empties the queue and returns what it held. */
  drain(): Array<A> {
    const items: Array<A> = []
    while (this.size > 0) items.push(this.shift() as A)
    return items
  }

  private grow(): void {
    const items = this.drain()
    this.ring = [...items, ...new Array<undefined>(items.length).fill(undefined)]
    this.head = 0
    this.size = items.length
  }
}
