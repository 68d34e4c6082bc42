import { describe, expect, it } from "vitest"
import { StagedMessage } from "../../../../src/internal/publishing/messageStage.js"
import { afterLoss, verdictsOf } from "../../../../src/internal/amqp091/publishing/outcome.js"
import { outcomeOf } from "../../../../src/internal/publishing/messageStage.js"

describe("the verdicts after a refused publish", () => {
  // An "x" is a message that the broker's text fits.
  it.each([
    ["-x-", 0, false, "unknown refused unread"],
    ["x-x-", 0, true, "refused unread refused unread"],
    ["x-x-", 0, false, "suspected unknown refused unread"],
    ["x-x", 1, true, "unknown unknown refused"],
    ["---", 0, false, "suspected suspected refused"],
    ["x--", 1, true, "unknown suspected refused"],
    ["--", 2, false, "unknown unknown"]
  ])("for %s, of which %i were passed, certain: %s, are %s", (pattern, passed, isCertain, expected) => {
    const matches = [...pattern].map((each) => each === "x")
    expect(verdictsOf({ matches, passed, isCertain }).join(" ")).toBe(expected)
  })
})

describe("a message whose channel was lost", () => {
  it.each([
    ["refused", "Refused", "Refused", "Refused"],
    ["suspected", "MayHaveArrived", "MayHaveArrived", "MayHaveArrived"],
    ["unread", "resend", "resend", "NotSent"],
    ["unknown", "resend", "MayHaveArrived", "MayHaveArrived"]
  ] as const)("and is %s: by default %s, without republish %s, and once withdrawn %s", (verdict, ...expected) => {
    expect([
      afterLoss(verdict, { republish: true, isWithdrawn: false }),
      afterLoss(verdict, { republish: false, isWithdrawn: false }),
      afterLoss(verdict, { republish: true, isWithdrawn: true })
    ]).toEqual(expected)
  })

  it.each(["NotSent", "Refused"] as const)("is never %s once an earlier send went unanswered", (outcome) => {
    expect([outcomeOf(false, outcome), outcomeOf(true, outcome)]).toEqual([outcome, "MayHaveArrived"])
  })
})

describe("a message's stage", () => {
  it("goes from waiting to done, by way of a resend, and no further", () => {
    const message = new StagedMessage()
    const events = ["enqueue", "accept", "send", "resend", "send", "complete"] as const
    const stages = events.map((event) => (message.advance(event), message.stage))
    expect(stages).toEqual(["queued", "ready", "sent", "ready", "sent", "done"])
    for (const event of events) expect(() => message.advance(event)).toThrow(/done cannot/)
  })
})
