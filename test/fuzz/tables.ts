import * as fc from "effect/FastCheck"
import assert from "node:assert/strict"
import type { Table } from "../../src/internal/data/table.js"
import { EncodeError, ProtocolError } from "../../src/internal/bytes/codecErrors.js"
import { foreignTable, table } from "../internal/amqp091/wire/arbitraries.js"
import { decodeTable, encodeTable, nestedTable, sized } from "../internal/amqp091/wire/bytes.js"
import { mutate, WIRE_TOKENS } from "./mutate.js"
import type { Target } from "./Target.js"

export const validTables = (seed: number): Array<Buffer> => [
  ...fc.sample(foreignTable, { seed, numRuns: 300 }),
  ...fc.sample(table, { seed, numRuns: 100 }).map(encodeTable),
  ...[63, 64, 65, 66, 1000].map(nestedTable)
]

/** The result, or the `ProtocolError`. Any other exception passes. */
export const orProtocolError = <A>(parse: () => A): A | ProtocolError => {
  try {
    return parse()
  } catch (error) {
    if (error instanceof ProtocolError) return error
    throw error
  }
}

export const checkRoundTrip = (decoded: Table): void => {
  assert.equal(Object.getPrototypeOf(decoded), Object.prototype)
  let bytes: Buffer
  try {
    bytes = encodeTable(decoded)
  } catch (error) {
    // The one kind of value that can be read and not written.
    if (error instanceof EncodeError && error.problem.startsWith("must be a finite number")) return
    throw error
  }
  const again = decodeTable(bytes)
  assert.deepEqual(again, decoded)
  assert.deepEqual(encodeTable(again), bytes)
}

export const tables = (seed: number): Target => {
  const corpus = validTables(seed)
  return {
    name: "tables",
    generate(random) {
      const valid = random.pick(corpus)
      if (random.oneIn(4)) return mutate(random, valid, WIRE_TOKENS)
      const more = random.some(0, 1, () => random.pick(corpus).subarray(4))
      return sized(mutate(random, valid.subarray(4), WIRE_TOKENS), ...more)
    },
    check(input) {
      const strict = orProtocolError(() => decodeTable(input, "refuse"))
      const decoded = orProtocolError(() => decodeTable(input, "keepRaw"))
      if (!(strict instanceof ProtocolError)) assert.deepEqual(decoded, strict)
      if (decoded instanceof ProtocolError) return false
      checkRoundTrip(decoded)
      return true
    }
  }
}
