/** Table entries as RabbitMQ compares and describes them. */
import { inspect, isDeepStrictEqual } from "node:util"
import { type FieldValue, type Table, Typed, type WireType, wireTypes } from "../../data/table.js"
import { naturalType } from "../wire/encodeTable.js"
import { preconditionFailed, unsupported } from "./refusal.js"

const erlangNames: Readonly<Record<WireType, string>> = {
  int8: "byte",
  uint8: "unsignedbyte",
  int16: "short",
  uint16: "unsignedshort",
  int32: "signedint",
  uint32: "unsignedint",
  int64: "long",
  float32: "float",
  float64: "double",
  decimal: "decimal",
  timestamp: "timestamp",
  longString: "longstr",
  rawTable: "table",
  rawArray: "array"
}

/** RabbitMQ's name for the wire type of an entry. */
export const typeOf = (table: Table, key: string): string => {
  const value = wireTypes.get(table)?.get(key) ?? table[key]
  if (value instanceof Typed) return erlangNames[value.type]
  if (typeof value === "number") return erlangNames[naturalType(value)]
  if (typeof value === "bigint") return "long"
  if (typeof value === "string") return "longstr"
  if (typeof value === "boolean") return "bool"
  if (value === null || value === undefined) return "void"
  if (value instanceof Date) return "timestamp"
  if (value instanceof Uint8Array) return "binary"
  return Array.isArray(value) ? "array" : "table"
}

const isFloat = (table: Table, key: string): boolean => ["float", "double"].includes(typeOf(table, key))

/** The width of an integer does not matter, but 1 is not 1.0. */
export const sameEntry = (left: Table, right: Table, key: string): boolean =>
  isDeepStrictEqual(left[key], right[key]) && isFloat(left, key) === isFloat(right, key)

export const show = (value: FieldValue | undefined): string =>
  typeof value === "object" ? inspect(value) : String(value)

const inequivalent = (subject: string, key: string, received: string, current: string): Error =>
  preconditionFailed(`inequivalent arg '${key}' for ${subject}: received ${received} but current is ${current}`)

/** Refuses a second declaration of `subject` that differs from the first in one of `keys`. */
export const checkEquivalent = (subject: string, keys: Iterable<string>, received: Table, current: Table): void => {
  for (const key of keys) {
    if (sameEntry(received, current, key)) continue
    const isInBoth = received[key] !== undefined && current[key] !== undefined
    const describe = (table: Table): string => {
      if (table[key] === undefined) return "none"
      return isInBoth ? `'${show(table[key])}'` : `the value '${show(table[key])}' of type '${typeOf(table, key)}'`
    }
    throw inequivalent(subject, key, describe(received), describe(current))
  }
}

/** An `x-` argument may mean something to RabbitMQ or to a plugin. Any other is the application's own note. */
export const checkSupported = (kind: string, args: Table, supported: ReadonlyArray<string>): void => {
  const key = Object.keys(args).find((key) => key.startsWith("x-") && !supported.includes(key))
  if (key !== undefined) throw unsupported(`the ${kind} argument '${key}'`)
}

/** The value of an entry of any integer type, or else what RabbitMQ says is wrong with it. */
export const readInteger = (table: Table, key: string): number | string => {
  const value = table[key]
  return typeof value === "bigint" || (typeof value === "number" && !isFloat(table, key))
    ? Number(value)
    : `"expected integer, got ${typeOf(table, key)}"`
}

/** A table of one counter: a plain number to whoever looks at it, and 64 bits on the wire. */
export const longEntry = (key: string, value: number): Table => {
  const table = { [key]: value }
  wireTypes.set(table, new Map([[key, new Typed("int64", value)]]))
  return table
}
