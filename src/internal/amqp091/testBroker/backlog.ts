import { Deque } from "../../data/deque.js"
import type { Message } from "./message.js"

/** A message in one queue. */
export interface Entry {
  readonly message: Message
  /** Its place in the order of arrival. */
  readonly position: number
  readonly expiresAt: number
  /** How often it was delivered and came back. */
  returns: number
}

/** The ready messages of a queue, in the order in which they first arrived. */
export class Backlog {
  bytes = 0
  private readonly fresh = new Deque<Entry>()
  /** These all arrived before any fresh one. The oldest is last. */
  private returned: Array<Entry> = []

  get size(): number {
    return this.returned.length + this.fresh.size
  }

  add(entry: Entry): void {
    this.bytes += entry.message.body.length
    this.fresh.push(entry)
  }

  putBack(entries: ReadonlyArray<Entry>): void {
    for (const entry of entries) this.bytes += entry.message.body.length
    this.returned = this.returned.concat(entries).sort((left, right) => right.position - left.position)
  }

  peek(): Entry | undefined {
    return this.returned.at(-1) ?? this.fresh.peek()
  }

  shift(): Entry | undefined {
    const entry = this.returned.pop() ?? this.fresh.shift()
    this.bytes -= entry?.message.body.length ?? 0
    return entry
  }

  toArray(): ReadonlyArray<Entry> {
    const fresh = this.fresh.drain()
    for (const entry of fresh) this.fresh.push(entry)
    return this.returned.toReversed().concat(fresh)
  }

  clear(): void {
    this.fresh.drain()
    this.returned = []
    this.bytes = 0
  }
}
