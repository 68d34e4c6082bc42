/** The findings as text. */
import { PLACES } from "./audit.js"
import {
  type Check,
  checksOf,
  type Findings,
  hasPassed,
  heapLevels,
  lostMessages,
  mebibytes,
  median
} from "./checks.js"
import { type Kind, KINDS } from "./plan.js"
import type { Sightings } from "./Tally.js"

export const row = (name: string, ...cells: ReadonlyArray<string | number>): string =>
  name.padEnd(38) + cells.map((cell) => cell.toLocaleString("en").padStart(12)).join("")

export const checkRows = (checks: ReadonlyArray<Check>): Array<string> => [
  row("Check", "found", "limit"),
  ...checks.map((check) => row(check.name, check.value, check.limit, hasPassed(check) ? "ok" : "FAILED"))
]

/** A duplicate counts for the fault among whose messages it is, however late it comes. */
const faultRow = ({ faults, tally }: Findings, kind: Kind): Array<string> => {
  const own = faults.filter((fault) => fault.kind === kind)
  const duplicates = (seen: Sightings) => own.reduce((sum, { from, until }) => sum + seen.duplicates(from, until), 0)
  const times = own.map(({ millis }) => millis)
  return own.length === 0
    ? []
    : [
        row(
          kind,
          own.length,
          duplicates(tally.handled),
          duplicates(tally.fromStream),
          median(times),
          Math.max(...times)
        )
      ]
}

export const render = (findings: Findings): string => {
  const { aborts, disconnections, failedEntities, found, heap, protocolErrors, tally } = findings
  const accountRow = (name: string, numbers: ReadonlyArray<number>) => {
    const undecodable = numbers.filter((number) => tally.undecodable.has(number)).length
    return row(name, numbers.length - undecodable, undecodable)
  }
  const confirmedRow = (name: string, matches: (number: number) => boolean) =>
    accountRow(name, tally.confirmedWhere(matches))
  return [
    row("Messages", "good", "undecodable"),
    confirmedRow("Confirmed", () => true),
    confirmedRow("  handled", (number) => tally.handled.has(number)),
    ...PLACES.map((place) => confirmedRow(`  ${place}`, (number) => found.get(number) === place)),
    accountRow("  lost", lostMessages(findings)),
    "",
    row("Handler calls that failed or threw", tally.handlerFailures),
    row("Publishes that failed, and were redone", tally.outcomes - tally.confirmed.distinct),
    ...[...tally.publishFailures].map(([tag, count]) => row(`  ${tag}`, count)),
    row("Duplicates, quorum queue", tally.handled.duplicates()),
    row("Duplicates, stream", tally.fromStream.duplicates()),
    row("Disconnections", disconnections),
    row("Heap early and late, MiB", ...heapLevels(heap).map(mebibytes)),
    "",
    row("", "", "duplicates", "duplicates"),
    row("Fault", "count", "queue", "stream", "median ms", "worst ms"),
    ...KINDS.flatMap((kind) => faultRow(findings, kind)),
    "",
    ...checkRows(checksOf(findings)),
    ...failedEntities.slice(0, 10),
    ...protocolErrors.slice(0, 10),
    ...aborts
  ].join("\n")
}
