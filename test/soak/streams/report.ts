/** The findings as text. */
import { heapLevels, mebibytes, median } from "../checks.js"
import { checkRows, row } from "../report.js"
import { checksOf, type Endured, type Findings } from "./checks.js"
import { KINDS } from "./plan.js"

const faultRow = (name: string, faults: ReadonlyArray<Endured>): Array<string> => {
  const times = faults.map(({ millis }) => millis)
  const total = (field: "disconnections" | "repeats") => faults.reduce((sum, fault) => sum + fault[field], 0)
  if (faults.length === 0) return []
  return [row(name, faults.length, total("disconnections"), total("repeats"), median(times), Math.max(...times))]
}

export const render = (findings: Findings): string => {
  const { aborts, faults, heap, ledger, stored } = findings
  return [
    row("Outcome", "messages", "stored", "handled"),
    ...Object.entries(ledger.outcomes).map(([outcome, own]) =>
      row(
        outcome,
        own.distinct,
        ...[stored.messages, ledger.handled].map((seen) =>
          ledger.count((number) => own.has(number) && seen.has(number))
        )
      )
    ),
    "",
    row("Heap early and late, MiB", ...heapLevels(heap).map(mebibytes)),
    "",
    row("Fault", "count", "disconnects", "repeats", "median ms", "worst ms"),
    ...KINDS.flatMap((kind) =>
      faultRow(
        kind,
        faults.filter((fault) => fault.kind === kind)
      )
    ),
    ...faultRow("All", faults),
    "",
    ...checkRows(checksOf(findings)),
    ...aborts
  ].join("\n")
}
