import { Random } from "../fuzz/Random.js"

/** How many of 200 faults are of each kind. The slow kinds are the rarer ones, which keeps a full run short. */
const SHARES = {
  cut: 56,
  "half-cut": 32,
  "black hole": 10,
  "memory alarm": 8,
  "node kill": 5,
  "node pause": 5,
  "rolling restart": 2,
  "handlers fail": 14,
  "handlers throw": 14,
  "handlers hang": 10,
  "long handler outage": 2,
  "undecodable bodies": 22,
  "consumer restarts": 20
}

export type Kind = keyof typeof SHARES

export const KINDS = Object.keys(SHARES) as ReadonlyArray<Kind>

export const CONNECTIONS = ["publisher 1", "consumer 1", "publisher 2", "consumer 2", "consumer 3"] as const

export type ConnectionName = (typeof CONNECTIONS)[number]

export interface Fault {
  readonly kind: Kind
  /** The connections that it is aimed at. A fault of one node hits the node of its victim. */
  readonly victims: ReadonlyArray<ConnectionName>
  /** Its own messages are those from `from` up to `until`. It strikes as soon as `at` messages are on their way. */
  readonly from: number
  readonly at: number
  readonly until: number
}

const victimCount = (kind: Kind, random: Random): number => {
  if (kind === "cut" || kind === "half-cut" || kind === "black hole") return 1 + random.below(2)
  return kind === "node kill" || kind === "node pause" ? 1 : 0
}

/**
 * One fault in each equal stretch of the messages, and one of every kind at least.
 * The connections are hit in turn, which gives each the time that the default backoff needs to start afresh.
 */
export const planFaults = (seed: number, faults: number, messages: number): Array<Fault> => {
  const random = new Random(seed, 0)
  const spare = (count: number) => count - KINDS.length
  const kinds = KINDS.flatMap((kind) =>
    Array<Kind>(1 + Math.floor((spare(faults) * (SHARES[kind] - 1)) / spare(200))).fill(kind)
  )
  while (kinds.length < faults) kinds.push("cut")
  const stretch = Math.floor(messages / faults)
  let nextVictim = random.below(CONNECTIONS.length)
  return Array.from({ length: faults }, (_, index) => {
    const kind = kinds.splice(random.below(kinds.length), 1)[0]!
    const from = index * stretch
    return {
      kind,
      victims: Array.from({ length: victimCount(kind, random) }, () => CONNECTIONS[nextVictim++ % CONNECTIONS.length]!),
      from,
      at: from + Math.floor(stretch / 4) + random.below(stretch / 2),
      until: index === faults - 1 ? messages : from + stretch
    }
  })
}
