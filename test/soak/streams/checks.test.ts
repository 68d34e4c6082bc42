import { describe, expect, it } from "vitest"
import { hasPassed } from "../checks.js"
import { checksOf, type Endured, type Findings } from "./checks.js"
import { Ledger, type Outcome } from "./Ledger.js"
import { KEYS } from "./messages.js"
import { KINDS, planFaults } from "./plan.js"
import { render } from "./report.js"
import { Stored } from "./Stored.js"

const cut: Endured = { kind: "cut", millis: 1, repeats: 1, disconnections: 1 }

/** Messages 0 and `KEYS` share a key and are confirmed. 1 and 2 may have arrived, and only 1 has. The rest were not sent. */
const findingsOf = ({
  aborts = [] as Array<string>,
  elsewhere = [] as Array<number>,
  faults = [cut],
  handled = [0, 1, KEYS, 0],
  held = [0, 1, KEYS] as Array<number | string>,
  messages = 2,
  unanswered = 0
}): Findings => {
  const outcomes: Record<number, Outcome> = {
    0: "Confirmed",
    1: "MayHaveArrived",
    2: "MayHaveArrived",
    [KEYS]: "Confirmed"
  }
  const ledger = new Ledger(KEYS + 1)
  for (; ledger.published <= KEYS; ledger.published++)
    ledger.answered(ledger.published, outcomes[ledger.published] ?? "NotSent")
  for (const number of handled) ledger.handlerSucceeded(number)
  const stored = new Stored(ledger.published)
  for (const body of held) stored.add("first", `${body}`)
  for (const body of elsewhere) stored.add("second", `${body}`)
  return { aborts, faults, heap: [], ledger, messages, stored, unanswered }
}

const failedChecks = (findings: Findings) =>
  checksOf(findings).flatMap((check) => (hasPassed(check) ? [] : [check.name]))

describe("the checks of the stream soak", () => {
  it("pass whether or not a message that may have arrived is stored, and with repeats after a cut", () => {
    expect(failedChecks(findingsOf({}))).toEqual([])
    expect(render(findingsOf({}))).not.toContain("FAILED")
  })

  it.each<[string, Parameters<typeof findingsOf>[0]]>([
    ["Stalls and other aborts", { aborts: ["Waited"] }],
    ["Confirms short of the goal", { messages: 3 }],
    ["Publishes without an outcome", { unanswered: 1 }],
    ["Confirmed and lost", { held: [0, 1], handled: [0, 1] }],
    ["Stored twice", { held: [0, 1, KEYS, 0] }],
    ["Stored though not sent, or refused", { held: [0, 3, KEYS], handled: [0, 3, KEYS] }],
    ["Stored out of their key's order", { held: [KEYS, 1, 0] }],
    ["Damaged, or in the wrong partition", { held: [0, 1, KEYS, ""] }],
    ["Damaged, or in the wrong partition", { held: [0, 1], elsewhere: [KEYS] }],
    ["Stored and not handled", { handled: [0, KEYS] }],
    ["Handled and not stored", { handled: [0, 1, 2, KEYS] }],
    ["Handled out of their key's order", { handled: [KEYS, 1, 0] }],
    ["Repeats in orderly handovers", { faults: [{ ...cut, kind: "handler fails", disconnections: 0 }] }]
  ])("fail with: %s", (name, flaw) => {
    expect(failedChecks(findingsOf(flaw))).toEqual([name])
    expect(render(findingsOf(flaw))).toContain("FAILED")
  })
})

it("a plan of the stream soak has every kind of fault, and covers all messages", () => {
  const plan = planFaults(1, KINDS.length, 100_003)
  expect(plan.map(({ kind }) => kind).sort()).toEqual([...KINDS].sort())
  expect([...plan.map(({ from }) => from), 100_003]).toEqual([0, ...plan.map(({ until }) => until)])
})
