import { Random } from "../../fuzz/Random.js"
import { kindsOf } from "../plan.js"

/** How many of 100 faults are of each kind. */
const SHARES = {
  cut: 12,
  "half-cut": 6,
  "black hole": 4,
  "lost confirms": 7,
  "long outage": 3,
  "forced close": 8,
  "leader move": 14,
  "leader kill": 15,
  "leader restart": 5,
  "leader pause": 4,
  "member joins and leaves": 10,
  "handler fails": 6,
  "handlers stall": 6
}

export type Kind = keyof typeof SHARES

export const KINDS = Object.keys(SHARES) as ReadonlyArray<Kind>

/** In these, partitions change hands in good order, so no message may be handled twice. */
export const ORDERLY: ReadonlyArray<Kind> = ["member joins and leaves", "handler fails", "handlers stall"]

export interface Fault {
  readonly kind: Kind
  /** Picks the partition or the connection that it is aimed at, by its remainder. */
  readonly aim: number
  /** It starts with `from` messages confirmed, and ends with `until`. */
  readonly from: number
  readonly until: number
}

/** One fault in each equal stretch of the messages, and one of every chosen kind at least. */
export const planFaults = (seed: number, faults: number, messages: number, chosen = KINDS): Array<Fault> => {
  const random = new Random(seed, 0)
  const kinds = kindsOf(SHARES, faults, chosen)
  const boundary = (index: number) => Math.floor((messages * index) / faults)
  return Array.from({ length: faults }, (_, index) => ({
    kind: kinds.splice(random.below(kinds.length), 1)[0]!,
    aim: random.below(1000),
    from: boundary(index),
    until: boundary(index + 1)
  }))
}
