/** Generators of values that the codec must carry unchanged, and of tables as another client might write them. */
import * as fc from "effect/FastCheck"
import { type FieldValue, type Table, Typed } from "../../../../src/internal/data/table.js"
import { type FieldType, type MethodName, methods } from "../../../../src/internal/amqp091/wire/methods.js"
import type { Properties } from "../../../../src/internal/data/properties.js"
import { join, sized } from "./bytes.js"

const MAX_DATE_SECONDS = 8_640_000_000_000

const shortText: fc.Arbitrary<string> = fc.oneof(
  fc.string(),
  fc.string({ unit: "binary", maxLength: 63 }),
  fc.constantFrom("x".repeat(255), "€".repeat(85), "__proto__", "constructor", "\ufffd", "\ufeffbom")
)

const int32 = fc.integer({ min: -(2 ** 31), max: 2 ** 31 - 1 })

const scalar: fc.Arbitrary<FieldValue> = fc.oneof(
  shortText,
  fc.string({ minLength: 40, maxLength: 400 }),
  int32,
  fc.maxSafeInteger(),
  fc.double({ noNaN: true, noDefaultInfinity: true }),
  fc.bigInt(2n ** 53n, 2n ** 63n - 1n),
  fc.bigInt(-(2n ** 63n), -(2n ** 53n)),
  fc.boolean(),
  fc.constant(null),
  fc.integer({ min: 0, max: MAX_DATE_SECONDS }).map((seconds) => new Date(seconds * 1000)),
  fc.bigInt(BigInt(MAX_DATE_SECONDS) + 1n, 2n ** 64n - 1n).map((seconds) => new Typed("timestamp", seconds)),
  fc.tuple(int32, fc.nat(255)).map(([digits, scale]) => new Typed("decimal", digits, scale)),
  fc.uint8Array()
)

const tableOf = (value: fc.Arbitrary<FieldValue>): fc.Arbitrary<Table> =>
  fc.array(fc.tuple(shortText, value), { maxLength: 6 }).map((entries) => Object.fromEntries(entries))

const valueOfDepth = (depth: number): fc.Arbitrary<FieldValue> => {
  if (depth === 0) return scalar
  const inner = valueOfDepth(depth - 1)
  return fc.oneof({ arbitrary: scalar, weight: 4 }, fc.array(inner, { maxLength: 4 }), tableOf(inner))
}

export const table: fc.Arbitrary<Table> = tableOf(valueOfDepth(3))

const fields: Record<FieldType, fc.Arbitrary<unknown>> = {
  bit: fc.boolean(),
  octet: fc.nat(0xff),
  short: fc.nat(0xffff),
  long: fc.integer({ min: 0, max: 0xffff_ffff }),
  longlong: fc.maxSafeNat(),
  shortstr: shortText,
  longstr: fc.uint8Array({ maxLength: 300 }),
  table
}

export const argumentsOf = (name: MethodName): fc.Arbitrary<object> =>
  fc.record(Object.fromEntries(Object.entries(methods[name].fields).map(([field, type]) => [field, fields[type]])), {
    noNullPrototype: true
  })

export const properties: fc.Arbitrary<Properties> = fc.record(
  {
    contentType: shortText,
    contentEncoding: shortText,
    headers: table,
    persistent: fc.boolean(),
    priority: fc.nat(255),
    correlationId: shortText,
    replyTo: shortText,
    expiration: fc.nat().map(String),
    messageId: shortText,
    timestamp: fc.bigInt(0n, 2n ** 64n - 1n),
    type: shortText,
    userId: shortText,
    appId: shortText,
    clusterId: shortText
  },
  { requiredKeys: ["persistent"], noNullPrototype: true }
)

const tagged = (tag: string, size: number): fc.Arbitrary<Buffer> =>
  fc
    .oneof(fc.uint8Array({ minLength: size, maxLength: size }), fc.constant(new Uint8Array(size)))
    .map((payload) => join(`'${tag}'`, payload))

const foreignScalar = fc.oneof(
  ...Object.entries({ b: 1, B: 1, s: 2, u: 2, I: 4, i: 4, l: 8, D: 5, T: 8, V: 0 }).map(([tag, n]) => tagged(tag, n)),
  tagged("f", 4).filter((bytes) => Number.isFinite(bytes.readFloatBE(1))),
  tagged("d", 8).filter((bytes) => Number.isFinite(bytes.readDoubleBE(1))),
  fc.constantFrom(join("'t' 00"), join("'t' 01")),
  fc.tuple(fc.constantFrom("'S'", "'x'"), fc.uint8Array()).map(([tag, bytes]) => join(tag, sized(bytes)))
)

/** Any bytes but a number in digits, which JavaScript would move to the front of the table. */
const foreignKey = fc.uint8Array().filter((key) => !/^\d+$/.test(Buffer.from(key).toString("latin1")))

const foreignTableOf = (value: fc.Arbitrary<Buffer>): fc.Arbitrary<Buffer> =>
  fc
    .uniqueArray(fc.tuple(foreignKey, value), { selector: ([key]) => key.join(), maxLength: 8 })
    .map((entries) => sized(...entries.flatMap(([key, bytes]) => [Buffer.of(key.length), key, bytes])))

const foreignValue = (depth: number): fc.Arbitrary<Buffer> => {
  if (depth === 0) return foreignScalar
  const inner = foreignValue(depth - 1)
  return fc.oneof(
    { arbitrary: foreignScalar, weight: 4 },
    fc.array(inner, { maxLength: 4 }).map((values) => join("'A'", sized(...values))),
    foreignTableOf(inner).map((bytes) => join("'F'", bytes))
  )
}

/** The bytes of a table, with every tag that the broker sends. */
export const foreignTable: fc.Arbitrary<Buffer> = foreignTableOf(foreignValue(3))
