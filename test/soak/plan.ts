import { Random } from "../fuzz/Random.js"

/** Of 100 faults. The slow kinds are the rarer ones, which keeps a full run to some minutes. */
const SHARES = { cut: 52, "half-cut": 32, "black hole": 9, "memory alarm": 4, "node kill": 3 }

export type Kind = keyof typeof SHARES
export type Role = "publisher" | "consumer"

export const KINDS = Object.keys(SHARES) as ReadonlyArray<Kind>

export interface Fault {
  readonly kind: Kind
  readonly victims: ReadonlyArray<Role>
  /** It strikes as soon as this many messages are on their way. */
  readonly at: number
  /** Publishing goes on up to here meanwhile. The rest is kept for the later faults. */
  readonly until: number
}

const VICTIMS: ReadonlyArray<ReadonlyArray<Role>> = [
  ["publisher"],
  ["consumer"],
  ["publisher", "consumer"],
  ["consumer", "publisher"]
]

/** One fault in each equal stretch of the messages, and one of every kind at least, if there are enough. */
export const planFaults = (seed: number, faults: number, messages: number): Array<Fault> => {
  const random = new Random(seed, 0)
  const kinds = KINDS.slice(1).flatMap((kind) =>
    Array<Kind>(Math.max(1, Math.floor((faults * SHARES[kind]) / 100))).fill(kind)
  )
  while (kinds.length < faults) kinds.push("cut")
  const stretch = Math.floor(messages / faults)
  return Array.from({ length: faults }, (_, index) => {
    const kind = kinds.splice(random.below(kinds.length), 1)[0]!
    return {
      kind,
      victims: kind === "memory alarm" ? ["publisher"] : random.pick(VICTIMS),
      at: index * stretch + Math.floor(stretch / 4) + random.below(stretch / 2),
      until: (index + 1) * stretch
    }
  })
}
