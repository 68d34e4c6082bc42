/** What a run found, and the checks that decide whether it passed. */
import type { Place } from "./audit.js"
import type { Fault } from "./plan.js"
import type { Tally } from "./Tally.js"
import { PATIENCE_SECONDS } from "./waiting.js"

export interface Findings {
  readonly tally: Tally
  /** Where the audit found the confirmed messages that were not handled. */
  readonly found: ReadonlyMap<number, Place>
  /** The publishes that had not returned at the end. */
  readonly unanswered: number
  /** Those that ran to their end, each with the time from its start until everything flowed again. */
  readonly faults: ReadonlyArray<Fault & { readonly millis: number }>
  /** Bytes in use after a garbage collection, at even steps through the run. */
  readonly heap: ReadonlyArray<number>
  readonly disconnections: number
  readonly failedEntities: ReadonlyArray<string>
  readonly protocolErrors: ReadonlyArray<string>
  /** Why the run, or its audit, did not reach its end. */
  readonly aborts: ReadonlyArray<string>
}

export interface Check {
  readonly name: string
  readonly value: number
  readonly limit: number
}

/** The first retries add about 3 MiB once, compiled code included, and the plan may put them late in the run. */
const HEAP_GROWTH_LIMIT_MIB = 6

/** A recovery may wait 5 seconds for a replay that stalls. At 10, publishes time out. */
const HOLD_UP_LIMIT_SECONDS = 9

export const median = (values: ReadonlyArray<number>): number =>
  values.toSorted((a, b) => a - b)[values.length >> 1] ?? NaN

export const mebibytes = (bytes: number): number => Math.round((bytes / 2 ** 20) * 10) / 10

/** The medians of the second and of the last quarter. In the first, code is still being compiled. */
export const heapLevels = (samples: ReadonlyArray<number>): readonly [number, number] => {
  const quarter = samples.length / 4
  return [median(samples.slice(quarter, 2 * quarter)), median(samples.slice(3 * quarter))]
}

export const none = (name: string, value: number): Check => ({ name, value, limit: 0 })

/** There is at most one sample for each fault, and each quarter needs one. */
export const heapChecks = (heap: ReadonlyArray<number>): Array<Check> => {
  const [early, late] = heapLevels(heap)
  return heap.length < 4
    ? []
    : [{ name: "Heap growth, MiB", value: mebibytes(late - early), limit: HEAP_GROWTH_LIMIT_MIB }]
}

export const lostMessages = ({ found, tally }: Findings): Array<number> =>
  tally.confirmedWhere((number) => !tally.handled.has(number) && !found.has(number))

export const checksOf = (findings: Findings): Array<Check> => {
  const { aborts, failedEntities, found, heap, protocolErrors, tally, unanswered } = findings
  return [
    none("Stalls and other aborts", aborts.length),
    none("Messages never confirmed", tally.size - tally.confirmed.distinct),
    none("Confirmed and lost, quorum queue", lostMessages(findings).length),
    none("Confirmed and lost, stream", tally.confirmedWhere((number) => !tally.fromStream.has(number)).length),
    none("Good messages left unhandled", [...found.keys()].filter((number) => !tally.undecodable.has(number)).length),
    { name: "Longest wait for a retry, s", value: Math.ceil(tally.longestRetryMillis / 1000), limit: PATIENCE_SECONDS },
    {
      name: "Longest hold-up of a healthy queue, s",
      value: Math.ceil(tally.longestHoldUpMillis / 100) / 10,
      limit: HOLD_UP_LIMIT_SECONDS
    },
    none("Connections lost to another's trouble", tally.needlessDisconnections),
    none("Publishes without an outcome", unanswered),
    none("Offset gaps", tally.offsetGaps),
    none("Offsets handled twice", tally.offsetRepeats),
    none("Entities not recovered", failedEntities.length),
    none("Protocol errors in the brokers' logs", protocolErrors.length),
    ...heapChecks(heap)
  ]
}

export const hasPassed = ({ limit, value }: Check): boolean => value <= limit
