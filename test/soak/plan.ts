import { Random } from "../fuzz/Random.js"

/** How many of 200 faults are of each kind. The slow kinds are the rarer ones, which keeps a full run short. */
const SHARES = {
  cut: 50,
  "half-cut": 32,
  "black hole": 10,
  "memory alarm": 6,
  "alarm during a backlog": 4,
  "queue without a majority": 2,
  "node without a majority": 2,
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

const needsConsumer = (kind: Kind): boolean => kind.endsWith("without a majority")

const victimCount = (kind: Kind, random: Random): number => {
  if (kind === "cut" || kind === "half-cut" || kind === "black hole") return 1 + random.below(2)
  return kind === "node kill" || kind === "node pause" || needsConsumer(kind) ? 1 : 0
}

/** One of each kind, and the rest by their shares. What rounding leaves goes to the first kind. */
export const kindsOf = <K extends string>(
  shares: Record<K, number>,
  faults: number,
  chosen: ReadonlyArray<K>
): Array<K> => {
  const spareShares = chosen.reduce((sum, kind) => sum + shares[kind] - 1, 0)
  const kinds = chosen.flatMap((kind) =>
    Array<K>(1 + Math.floor(((faults - chosen.length) * (shares[kind] - 1)) / spareShares)).fill(kind)
  )
  while (kinds.length < faults) kinds.push(chosen[0]!)
  return kinds
}

/**
 * One fault in each equal stretch of the messages, and one of every chosen kind at least.
 * The connections are hit in turn, which gives each the time that the default backoff needs to start afresh.
 */
export const planFaults = (seed: number, faults: number, messages: number, chosen = KINDS): Array<Fault> => {
  const random = new Random(seed, 0)
  const kinds = kindsOf(SHARES, faults, chosen)
  const stretch = Math.floor(messages / faults)
  let nextVictim = random.below(CONNECTIONS.length)
  return Array.from({ length: faults }, (_, index) => {
    const kind = kinds.splice(random.below(kinds.length), 1)[0]!
    while (needsConsumer(kind) && !CONNECTIONS[nextVictim % CONNECTIONS.length]!.startsWith("consumer")) nextVictim++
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
