import { describe, expect, it } from "vitest"
import type { Place } from "./audit.js"
import { protocolErrorsIn } from "./brokerLogs.js"
import { checksOf, type Findings, hasPassed } from "./checks.js"
import { goodBody, numberIn, PROBE, undecodableBody } from "./messages.js"
import { KINDS, planFaults } from "./plan.js"
import { render } from "./report.js"
import { Tally } from "./Tally.js"

const MIB = 2 ** 20

/** Messages 0 and 1 are good, and 0 fails once. Message 2 is undecodable. */
const tallyOf = ({
  confirmed = [0, 1, 2],
  fromStream = [0, 1, 2],
  handled = [1, 0, 0],
  holdUps = [5200, 40],
  needlessDisconnections = 0,
  offsets = [0, 1],
  retryMillis = 30_000
}): Tally => {
  const tally = new Tally(3)
  tally.undecodable.add(2)
  tally.handlerFailed(0, 0)
  for (const number of confirmed) tally.confirmed.add(number)
  for (const number of handled) tally.handlerSucceeded(number, retryMillis)
  for (const number of fromStream) tally.fromStream.add(number)
  for (const offset of offsets) tally.offsetHandled(offset)
  for (const millis of holdUps) tally.healthyQueueWaited(millis)
  tally.needlessDisconnections = needlessDisconnections
  return tally
}

const clean: Findings = {
  tally: tallyOf({}),
  found: new Map([[2, "parked"]]),
  unanswered: 0,
  faults: [],
  heap: [10, 30, 31, 30].map((size) => size * MIB),
  disconnections: 0,
  failedEntities: [],
  protocolErrors: [],
  aborts: []
}

const failures = (flaw: Partial<Findings>) =>
  checksOf({ ...clean, ...flaw }).flatMap((check) => (hasPassed(check) ? [] : [check.name]))

const doubleAck = "operation basic.ack caused a channel exception precondition_failed: unknown delivery tag 1"

const flaws: Record<string, Partial<Findings>> = {
  "Stalls and other aborts": { aborts: ["Stalled"] },
  "Messages never confirmed": { tally: tallyOf({ confirmed: [0, 2] }) },
  "Confirmed and lost, quorum queue": { tally: tallyOf({ handled: [1, 1] }) },
  "Confirmed and lost, stream": { tally: tallyOf({ fromStream: [1, 1, 2] }) },
  "Good messages left unhandled": {
    tally: tallyOf({ handled: [1] }),
    found: new Map<number, Place>([...clean.found, [0, "waiting"]])
  },
  "Longest wait for a retry, s": { tally: tallyOf({ retryMillis: 121_000 }) },
  "Longest hold-up of a healthy queue, s": { tally: tallyOf({ holdUps: [10_000, 40] }) },
  "Connections lost to another's trouble": { tally: tallyOf({ needlessDisconnections: 1 }) },
  "Publishes without an outcome": { unanswered: 1 },
  "Offset gaps": { tally: tallyOf({ offsets: [0, 2] }) },
  "Offsets handled twice": { tally: tallyOf({ offsets: [0, 1, 1] }) },
  "Entities not recovered": { failedEntities: ["queue"] },
  "Protocol errors in the brokers' logs": { protocolErrors: protocolErrorsIn(`started\n${doubleAck}\n`) },
  "Heap growth, MiB": { heap: [30, 34, 38, 42].map((size) => size * MIB) }
}

describe("the soak", () => {
  it("passes a run with nothing but duplicates and a parked body", () => expect(failures({})).toEqual([]))

  it.each(checksOf(clean).map(({ name }) => name))("can fail on: %s", (name) =>
    expect(failures(flaws[name]!)).toEqual([name])
  )

  it("counts an undecodable body that is found nowhere as lost", () =>
    expect(failures({ found: new Map() })).toEqual(["Confirmed and lost, quorum queue"]))

  it("knows a message only by its exact body", () => {
    expect([goodBody(7), undecodableBody(7), undecodableBody(8)].map(numberIn)).toEqual([7, 7, 8])
    for (const body of [PROBE, "", "7 ", "#7", '"7']) expect(numberIn(body)).toBeUndefined()
  })

  it("reports duplicates by the kind of fault", () => {
    const report = render({
      ...clean,
      tally: tallyOf({ handled: [0, 0, 0, 1], fromStream: [0, 1, 1, 2] }),
      faults: [
        { kind: "cut", victims: [], from: 0, at: 0, until: 1, millis: 5 },
        { kind: "node kill", victims: [], from: 1, at: 1, until: 3, millis: 9 }
      ]
    })
    expect(report).toMatch(/^cut +1 +2 +0 +5 +5$/m)
    expect(report).toMatch(/^node kill +1 +0 +1 +9 +9$/m)
  })

  it.each([2, 7, 200])("plans %i faults of the chosen kinds only", (count) => {
    const chosen = ["memory alarm", "node without a majority"] as const
    const plan = planFaults(7, count, 10_000, chosen)
    expect(plan).toHaveLength(count)
    expect(new Set(plan.map(({ kind }) => kind))).toEqual(new Set(chosen))
  })

  it("aims a missing majority at a connection that consumes", () => {
    const faults = planFaults(7, 200, 10_000).filter(({ kind }) => kind.endsWith("majority"))
    expect(faults.map(({ victims }) => victims.join().split(" ")[0])).toEqual(Array(4).fill("consumer"))
  })

  it.each([KINDS.length, 20, 33, 200])("plans %i faults of every kind, in order and by the seed alone", (count) => {
    const plan = planFaults(7, count, 1_000_000)
    expect(plan).toHaveLength(count)
    expect(new Set(plan.map(({ kind }) => kind))).toEqual(new Set(KINDS))
    expect(plan.map(({ from }) => from).concat(1_000_000)).toEqual([0, ...plan.map(({ until }) => until)])
    expect(plan.every(({ at, from, until }) => from < at && at < until)).toBe(true)
    expect(planFaults(7, count, 1_000_000)).toEqual(plan)
    expect(planFaults(8, count, 1_000_000)).not.toEqual(plan)
  })
})
