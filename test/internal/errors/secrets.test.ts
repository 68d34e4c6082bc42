import { Cause, Data, Redacted } from "effect"
import { describe, expect, it } from "vitest"
import { scrub } from "../../../src/internal/errors/secrets.js"
import { summarize } from "../../../src/internal/errors/summary.js"

it("scrub leaves its own marker alone, even if a secret is a part of that", () => {
  expect(scrub("bad key", ["e"])).toBe("bad k<redacted>y")
})

describe("the summary of a failure", () => {
  class Declined extends Data.TaggedError("Declined")<Record<string, unknown>> {}
  const summaryOf = (fields: Record<string, unknown>) => summarize(Cause.fail(new Declined(fields)))

  it("has the fields and the causes of a tagged error", () => {
    const cause = new Error("no answer", { cause: Object.assign(new Error("reset"), { code: "ECONNRESET" }) })
    expect(summaryOf({ order: "A-1", cents: 5n, lines: [{ sku: 1 }], cause })).toBe(
      'Declined { order: "A-1", cents: 5, lines: [{ sku: 1 }] }; caused by Error: no answer; ' +
        'caused by Error: reset { code: "ECONNRESET" }'
    )
  })

  it.each([
    { password: "hunter2" },
    { login: { apiKey: "hunter2" } },
    { key: Redacted.make("hunter2") },
    { url: "postgres://app:hunter2@db/orders" },
    { message: "Host=db;Password=hunter2;" },
    { message: '{ "accessToken": "hunter2 hunter2" }' },
    { header: "Bearer hunter2" },
    { request: new URLSearchParams("a=hunter2") },
    { cause: new Error("GET https://pay.example/?key=hunter2 failed") }
  ])("has no secret of %o", (fields) => {
    expect(summaryOf(fields)).toMatch(/^Declined./)
    expect(summaryOf(fields)).not.toContain("hunter2")
  })

  it("is short whatever the error holds, and survives a getter that throws", () => {
    const circle: Record<string, unknown> = { text: "x".repeat(10_000) }
    circle.cause = circle.self = circle
    expect(summaryOf(circle)).toHaveLength(500)
    const broken = Object.defineProperty({}, "message", { get: () => JSON.parse("{") as unknown })
    expect(summarize(Cause.fail(broken))).toBe("Error")
  })
})
