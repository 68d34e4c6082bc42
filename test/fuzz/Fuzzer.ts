import { chunks } from "./chunks.js"
import { frames } from "./frames.js"
import { Random } from "./Random.js"
import { tables } from "./tables.js"
import type { Target } from "./Target.js"
import { urls } from "./urls.js"

export interface Finding {
  readonly target: string
  readonly caseNumber: number
  /** In hexadecimal. */
  readonly input: string
  readonly error: unknown
}

/** Runs numbered cases, which take turns among the parsers, and keeps the score. */
export class Fuzzer {
  readonly findings: Array<Finding> = []
  readonly scores: ReadonlyArray<{ readonly target: Target; accepted: number; refused: number }>

  constructor(private readonly seed: number) {
    this.scores = [frames(seed), tables(seed), urls(), chunks(seed)].map((target) => ({
      target,
      accepted: 0,
      refused: 0
    }))
  }

  run(caseNumber: number): void {
    const score = this.scores[caseNumber % this.scores.length]!
    const random = new Random(this.seed, caseNumber)
    const input = score.target.generate(random)
    try {
      score[score.target.check(input, random) ? "accepted" : "refused"]++
    } catch (error) {
      this.findings.push({ target: score.target.name, caseNumber, input: input.toString("hex"), error })
    }
  }
}
