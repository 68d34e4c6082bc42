import type { Random } from "./Random.js"

export interface Target {
  readonly name: string
  generate(random: Random): Buffer
  /** Returns whether the parser accepted the input. Whatever it throws is a finding. */
  check(input: Buffer, random: Random): boolean
}
