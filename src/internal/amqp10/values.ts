/**
 * The type system of AMQP 1.0. Null, booleans, strings, binary and lists are plain values. Every other value carries
 * its type, so that encoding what was decoded loses nothing but the choice of width.
 */

export type Value = null | boolean | string | Uint8Array | ReadonlyArray<Value> | Tagged

export type NumberType = "ubyte" | "ushort" | "uint" | "byte" | "short" | "int" | "float" | "double" | "char"
export type BigIntType = "ulong" | "long" | "timestamp"
/** These stay as their bytes. */
export type OpaqueType = "decimal32" | "decimal64" | "decimal128" | "uuid"

export type Tagged =
  | { readonly type: NumberType; readonly value: number }
  | { readonly type: BigIntType; readonly value: bigint }
  | { readonly type: OpaqueType; readonly value: Uint8Array }
  | { readonly type: "symbol"; readonly value: string }
  | { readonly type: "map"; readonly value: Entries }
  | ArrayValue
  | { readonly type: "described"; readonly descriptor: Value; readonly value: Value }

export type Entries = ReadonlyArray<readonly [Value, Value]>

/** Its elements have one type, and share its descriptors. */
export interface ArrayValue {
  readonly type: "array"
  readonly of: TypeName
  readonly descriptors: ReadonlyArray<Value>
  readonly value: ReadonlyArray<Value>
}

/** The format codes of each type. The first is the one that fits every value. */
export const FORMAT_CODES = {
  null: [0x40],
  boolean: [0x56, 0x41, 0x42],
  ubyte: [0x50],
  ushort: [0x60],
  uint: [0x70, 0x52, 0x43],
  ulong: [0x80, 0x53, 0x44],
  byte: [0x51],
  short: [0x61],
  int: [0x71, 0x54],
  long: [0x81, 0x55],
  float: [0x72],
  double: [0x82],
  decimal32: [0x74],
  decimal64: [0x84],
  decimal128: [0x94],
  char: [0x73],
  timestamp: [0x83],
  uuid: [0x98],
  binary: [0xb0, 0xa0],
  string: [0xb1, 0xa1],
  symbol: [0xb3, 0xa3],
  list: [0xd0, 0xc0, 0x45],
  map: [0xd1, 0xc1],
  array: [0xf0, 0xe0]
} as const

export type TypeName = keyof typeof FORMAT_CODES

export const DESCRIBED = 0x00

export const OPAQUE_SIZES: Readonly<Record<OpaqueType, number>> = {
  decimal32: 4,
  decimal64: 8,
  decimal128: 16,
  uuid: 16
}

export const MAX_DEPTH = 64
/** The most values in one message. An array of nulls can announce any number in a few bytes. */
export const MAX_VALUES = 262_144

export const isList = (value: Value | undefined): value is ReadonlyArray<Value> => Array.isArray(value)

export const isTagged = (value: Value | undefined): value is Tagged =>
  typeof value === "object" && value !== null && "type" in value

export const typeOf = (value: Value): TypeName | "described" => {
  if (value === null) return "null"
  if (typeof value === "boolean") return "boolean"
  if (typeof value === "string") return "string"
  if (value instanceof Uint8Array) return "binary"
  return isList(value) ? "list" : value.type
}
