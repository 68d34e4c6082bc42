import { type Kind, KINDS } from "./plan.js"
import type { Tally } from "./Tally.js"

export interface Findings {
  readonly tally: Tally
  /** The publishes that had not returned at the end. */
  readonly unanswered: number
  readonly recoveries: ReadonlyArray<{ readonly kind: Kind; readonly millis: number }>
  /** Bytes in use after a garbage collection, at even steps through the run. */
  readonly heap: ReadonlyArray<number>
  readonly disconnections: number
  readonly failedEntities: ReadonlyArray<string>
  readonly protocolErrors: ReadonlyArray<string>
  /** Why the run did not reach its end. */
  readonly abort: string | undefined
}

export interface Check {
  readonly name: string
  readonly value: number
  readonly limit: number
}

const MIB = 2 ** 20
const HEAP_GROWTH_LIMIT_MIB = 3

const median = (values: ReadonlyArray<number>): number => values.toSorted((a, b) => a - b)[values.length >> 1] ?? NaN

const mebibytes = (bytes: number): number => Math.round((bytes / MIB) * 10) / 10

/** The medians of the second and of the last quarter. In the first, code is still being compiled. */
const heapLevels = (samples: ReadonlyArray<number>): readonly [number, number] => {
  const quarter = samples.length / 4
  return [median(samples.slice(quarter, 2 * quarter)), median(samples.slice(3 * quarter))]
}

export const checksOf = ({
  abort,
  failedEntities,
  heap,
  protocolErrors,
  tally,
  unanswered
}: Findings): Array<Check> => {
  const none = (name: string, value: number): Check => ({ name, value, limit: 0 })
  const [early, late] = heapLevels(heap)
  return [
    none("Runs cut short", abort === undefined ? 0 : 1),
    none("Messages never confirmed", tally.size - tally.confirmed.distinct),
    none("Confirmed and lost, quorum queue", tally.missingFrom(tally.fromQueue)),
    none("Confirmed and lost, stream", tally.missingFrom(tally.fromStream)),
    none("Publishes without an outcome", unanswered),
    none("Offset gaps", tally.offsetGaps),
    none("Offsets handled twice", tally.offsetRepeats),
    none("Entities not recovered", failedEntities.length),
    none("Protocol errors in the brokers' logs", protocolErrors.length),
    { name: "Heap growth, MiB", value: mebibytes(late - early), limit: HEAP_GROWTH_LIMIT_MIB }
  ]
}

export const hasPassed = ({ limit, value }: Check): boolean => value <= limit

const row = (name: string, ...cells: ReadonlyArray<string | number>): string =>
  name.padEnd(38) + cells.map((cell) => cell.toLocaleString("en").padStart(11)).join("")

export const render = (findings: Findings): string => {
  const { abort, disconnections, failedEntities, heap, protocolErrors, recoveries, tally } = findings
  const recoveryRow = (kind: Kind): Array<string> => {
    const times = recoveries.filter((each) => each.kind === kind).map((each) => Math.round(each.millis))
    return times.length === 0 ? [] : [row(kind, times.length, median(times), Math.max(...times))]
  }
  return [
    row("Messages confirmed", tally.confirmed.distinct),
    row("Publishes that failed, and were redone", tally.outcomes - tally.confirmed.distinct),
    ...[...tally.failures].map(([tag, count]) => row(`  ${tag}`, count)),
    row("Duplicates, quorum queue", tally.fromQueue.duplicates),
    row("Duplicates, stream", tally.fromStream.duplicates),
    row("Disconnections", disconnections),
    row("Heap early and late, MiB", ...heapLevels(heap).map(mebibytes)),
    "",
    row("From a fault to recovery", "faults", "median ms", "worst ms"),
    ...KINDS.flatMap(recoveryRow),
    "",
    row("Check", "found", "limit"),
    ...checksOf(findings).map((check) => row(check.name, check.value, check.limit, hasPassed(check) ? "ok" : "FAILED")),
    ...failedEntities.slice(0, 10),
    ...protocolErrors.slice(0, 10),
    ...(abort === undefined ? [] : [abort])
  ].join("\n")
}
