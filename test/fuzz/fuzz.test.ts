import { expect, it } from "vitest"
import { Fuzzer } from "./Fuzzer.js"

it("the parsers survive mutated frames, tables, URLs and stream chunks", () => {
  const fuzzer = new Fuzzer(1)
  for (let caseNumber = 0; caseNumber < 12_000; caseNumber++) fuzzer.run(caseNumber)
  expect(fuzzer.findings.slice(0, 3)).toEqual([])
  // Inputs that were nearly all accepted, or all refused, would show little.
  for (const { accepted, refused } of fuzzer.scores) expect(Math.min(accepted, refused)).toBeGreaterThan(300)
})
