import { describe, expect, it } from "vitest"
import { protocolErrorsIn } from "./brokerLogs.js"
import { KINDS, planFaults } from "./plan.js"
import { checksOf, type Findings, hasPassed } from "./report.js"
import { Tally } from "./Tally.js"

const MIB = 2 ** 20

const tallyOf = ({ confirmed = [0, 1], fromQueue = [1, 0, 0], fromStream = [0, 1], offsets = [0, 1] }): Tally => {
  const tally = new Tally(2)
  for (const number of confirmed) tally.confirmed.add(number)
  for (const number of fromQueue) tally.fromQueue.add(number)
  for (const number of fromStream) tally.fromStream.add(number)
  for (const offset of offsets) tally.offsetHandled(offset)
  return tally
}

const clean: Findings = {
  tally: tallyOf({}),
  unanswered: 0,
  recoveries: [],
  heap: [10, 30, 31, 30].map((size) => size * MIB),
  disconnections: 0,
  failedEntities: [],
  protocolErrors: [],
  abort: undefined
}

const failures = (flaw: Partial<Findings>) =>
  checksOf({ ...clean, ...flaw }).flatMap((check) => (hasPassed(check) ? [] : [check.name]))

const doubleAck = "operation basic.ack caused a channel exception precondition_failed: unknown delivery tag 1"

const flaws: Record<string, Partial<Findings>> = {
  "Runs cut short": { abort: "Stalled" },
  "Messages never confirmed": { tally: tallyOf({ confirmed: [0] }) },
  "Confirmed and lost, quorum queue": { tally: tallyOf({ fromQueue: [0, 0] }) },
  "Confirmed and lost, stream": { tally: tallyOf({ fromStream: [1, 1] }) },
  "Publishes without an outcome": { unanswered: 1 },
  "Offset gaps": { tally: tallyOf({ offsets: [0, 2] }) },
  "Offsets handled twice": { tally: tallyOf({ offsets: [0, 1, 1] }) },
  "Entities not recovered": { failedEntities: ["queue"] },
  "Protocol errors in the brokers' logs": { protocolErrors: protocolErrorsIn(`started\n${doubleAck}\n`) },
  "Heap growth, MiB": { heap: [30, 32, 34, 36].map((size) => size * MIB) }
}

describe("the soak", () => {
  it("passes a run with nothing but duplicates", () => expect(failures({})).toEqual([]))

  it.each(checksOf(clean).map(({ name }) => name))("can fail on: %s", (name) =>
    expect(failures(flaws[name]!)).toEqual([name])
  )

  it.each([KINDS.length, 12, 200])("plans %i faults of every kind, in order and by the seed alone", (count) => {
    const plan = planFaults(7, count, 1_000_000)
    expect(plan).toHaveLength(count)
    expect(new Set(plan.map(({ kind }) => kind))).toEqual(new Set(KINDS))
    expect(plan.every(({ at, until }, index) => at > (plan[index - 1]?.until ?? 0) && at < until)).toBe(true)
    expect(planFaults(7, count, 1_000_000)).toEqual(plan)
    expect(planFaults(8, count, 1_000_000)).not.toEqual(plan)
  })
})
