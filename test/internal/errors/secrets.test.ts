import { expect, it } from "vitest"
import { scrub } from "../../../src/internal/errors/secrets.js"

it("scrub leaves its own marker alone, even if a secret is a part of that", () => {
  expect(scrub("bad key", ["e"])).toBe("bad k<redacted>y")
})
