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
  /** How often a quorum queue, this or an earlier one, saw it rejected or lost with a channel. Delivery limits count these. */
  failures: number
}

const DEFAULT_PRIORITY = 4
const MAX_PRIORITY = 31

const copyOf = (entries: Deque<Entry>): ReadonlyArray<Entry> => {
  const copy = entries.drain()
  for (const entry of copy) entries.push(entry)
  return copy
}

/**
 * The ready messages of a queue. Those that came back go first. A classic queue keeps to the order of arrival. A quorum
 * queue takes those that came back in the order of their return, and the others by priority.
 */
export class Backlog {
  bytes = 0
  size = 0
  /** The highest priority is first. */
  private fresh: Array<{ readonly priority: number; readonly entries: Deque<Entry> }> = []
  /** The next is last. */
  private returned: Array<Entry> = []

  constructor(private readonly isQuorum: boolean) {}

  add(entry: Entry): void {
    const priority = this.isQuorum ? Math.min(entry.message.properties.priority ?? DEFAULT_PRIORITY, MAX_PRIORITY) : 0
    let level = this.fresh.find((each) => each.priority === priority)
    if (level === undefined) {
      level = { priority, entries: new Deque() }
      this.fresh = [...this.fresh, level].sort((left, right) => right.priority - left.priority)
    }
    level.entries.push(entry)
    this.count(entry, 1)
  }

  putBack(entries: ReadonlyArray<Entry>): void {
    for (const entry of entries) this.count(entry, 1)
    this.returned = entries.toReversed().concat(this.returned)
    if (!this.isQuorum) this.returned.sort((left, right) => right.position - left.position)
  }

  peek(): Entry | undefined {
    return this.returned.at(-1) ?? this.nextLevel?.peek()
  }

  shift(): Entry | undefined {
    const entry = this.returned.pop() ?? this.nextLevel?.shift()
    if (entry !== undefined) this.count(entry, -1)
    return entry
  }

  toArray(): ReadonlyArray<Entry> {
    return this.returned.toReversed().concat(this.fresh.flatMap(({ entries }) => copyOf(entries)))
  }

  clear(): void {
    this.fresh = []
    this.returned = []
    this.bytes = 0
    this.size = 0
  }

  private get nextLevel(): Deque<Entry> | undefined {
    return this.fresh.find(({ entries }) => entries.size > 0)?.entries
  }

  private count({ message }: Entry, sign: 1 | -1): void {
    this.size += sign
    this.bytes += sign * message.body.length
  }
}
