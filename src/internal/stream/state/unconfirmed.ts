/**
 * What has been sent and not confirmed, by publishing id and in the order of sending. Ids mostly rise and are confirmed
 * in order, and a `Map` would take a quarter of a publish. So there is one only while something is out of order.
 */
import { type Linked, LinkedList } from "../../data/linkedList.js"

export class Unconfirmed<A extends Linked<A> & { readonly id: number }> {
  private readonly list = new LinkedList<A>()
  private byId: Map<number, A> | undefined = undefined
  private highestId = -1

  get size(): number {
    return this.list.size
  }

  /** No other may have its id. */
  add(entry: A): void {
    this.list.append(entry)
    this.byId?.set(entry.id, entry)
    if (entry.id > this.highestId) this.highestId = entry.id
  }

  get(id: number): A | undefined {
    const { first } = this.list
    if (first === undefined || id > this.highestId) return undefined
    if (first.id === id) return first
    return (this.byId ??= new Map(this.toArray().map((each) => [each.id, each]))).get(id)
  }

  remove(id: number): A | undefined {
    const entry = this.get(id)
    if (entry === undefined) return undefined
    this.list.remove(entry)
    if (this.list.size === 0) this.byId = undefined
    else this.byId?.delete(id)
    return entry
  }

  toArray(): Array<A> {
    return this.list.toArray()
  }
}
