import * as fc from "effect/FastCheck"

/** Runs a check on generated values. They are the same on every run, unless `SEED` asks for others. */
export const forAll = <A>(values: fc.Arbitrary<A>, check: (value: A) => void, numRuns = 300): void =>
  fc.assert(
    fc.property(values, (value) => {
      check(value)
    }),
    { seed: Number(process.env.SEED ?? 1), numRuns }
  )
