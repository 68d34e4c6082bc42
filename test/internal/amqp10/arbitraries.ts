import * as fc from "effect/FastCheck"
import type { Sections } from "../../../src/internal/amqp10/message.js"
import type { TypeName, Value } from "../../../src/internal/amqp10/values.js"

const tagged = (type: string, value: fc.Arbitrary<unknown>) => value.map((each) => ({ type, value: each }) as Value)
const integer = (bits: number, isSigned: boolean) =>
  fc.integer(isSigned ? { min: -(2 ** (bits - 1)), max: 2 ** (bits - 1) - 1 } : { min: 0, max: 2 ** bits - 1 })
const opaque = (size: number) => fc.uint8Array({ minLength: size, maxLength: size })
const binary = fc.uint8Array({ maxLength: 300, size: "medium" })
const text = fc.string({ unit: "binary", maxLength: 100, size: "medium" })
const signed64 = fc.bigInt({ min: -(2n ** 63n), max: 2n ** 63n - 1n })

const SCALARS: Record<Exclude<TypeName, "list" | "map" | "array">, fc.Arbitrary<Value>> = {
  null: fc.constant(null),
  boolean: fc.boolean(),
  ubyte: tagged("ubyte", integer(8, false)),
  ushort: tagged("ushort", integer(16, false)),
  uint: tagged("uint", integer(32, false)),
  ulong: tagged("ulong", fc.bigInt({ min: 0n, max: 2n ** 64n - 1n })),
  byte: tagged("byte", integer(8, true)),
  short: tagged("short", integer(16, true)),
  int: tagged("int", integer(32, true)),
  long: tagged("long", signed64),
  float: tagged("float", fc.float()),
  double: tagged("double", fc.double()),
  decimal32: tagged("decimal32", opaque(4)),
  decimal64: tagged("decimal64", opaque(8)),
  decimal128: tagged("decimal128", opaque(16)),
  char: tagged("char", fc.nat(0x10ffff)),
  timestamp: tagged("timestamp", signed64),
  uuid: tagged("uuid", opaque(16)),
  binary,
  string: text,
  symbol: tagged("symbol", text)
}

const few = <A>(item: fc.Arbitrary<A>) => fc.array(item, { maxLength: 4 })

const valuesOf = (depth: number): fc.Arbitrary<Value> => {
  const scalar = fc.oneof(...Object.values(SCALARS))
  if (depth === 0) return scalar
  const inner = valuesOf(depth - 1)
  const compounds = { list: few(inner), map: tagged("map", few(fc.tuple(inner, inner))) }
  const arrays = Object.entries({ ...SCALARS, ...compounds }).map(([of, element]) =>
    fc
      .tuple(few(scalar), few<Value>(element))
      .map(([descriptors, value]) => ({ type: "array", of, descriptors, value }) as Value)
  )
  const described = fc
    .tuple(scalar, inner)
    .map(([descriptor, value]) => ({ type: "described", descriptor, value }) as Value)
  return fc.oneof(scalar, scalar, compounds.list, compounds.map, fc.oneof(...arrays), described)
}

export const values = valuesOf(3)

const field = valuesOf(1)
const entries = few(fc.tuple(field, field))

export const messages: fc.Arbitrary<Sections> = fc
  .record(
    {
      header: few(field),
      deliveryAnnotations: entries,
      messageAnnotations: entries,
      properties: fc.array(field, { maxLength: 13 }),
      applicationProperties: entries,
      footer: entries,
      body: fc.oneof(
        fc.array(binary, { minLength: 1, maxLength: 3 }).map((sections) => ({ type: "data", sections }) as const),
        fc
          .array(few(field), { minLength: 1, maxLength: 3 })
          .map((sections) => ({ type: "sequence", sections }) as const),
        values.map((value) => ({ type: "value", value }) as const)
      )
    },
    { requiredKeys: ["body"] }
  )
  .map((sections) => ({ ...sections }))
