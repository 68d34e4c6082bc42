export interface Linked<A> {
  previous: A | undefined
  next: A | undefined
}

/** A doubly linked list whose items carry their own links: any item leaves in constant time, with no allocation. */
export class LinkedList<A extends Linked<A>> {
  first: A | undefined = undefined
  last: A | undefined = undefined
  size = 0

  append(item: A): void {
    item.previous = this.last
    if (this.last === undefined) this.first = item
    else this.last.next = item
    this.last = item
    this.size++
  }

  /** The item must be in this chain. */
  remove(item: A): void {
    const { next, previous } = item
    if (previous === undefined) this.first = next
    else previous.next = next
    if (next === undefined) this.last = previous
    else next.previous = previous
    item.previous = item.next = undefined
    this.size--
  }

  toArray(): Array<A> {
    const items: Array<A> = []
    for (let item = this.first; item !== undefined; item = item.next) items.push(item)
    return items
  }
}
