/** Header values to and from AMQP 1.0 values, as the broker converts them for 0-9-1 clients. */
import { type Entries, isList, isTagged, typeOf, type Value } from "../../amqp10/values.js"
import { checkBigInteger, checkInteger, describe } from "../../bytes/codecErrors.js"
import { asBuffer, decodeUtf8 } from "../../bytes/text.js"
import { type FieldValue, isTable, setEntry, Typed } from "../../data/table.js"
import { checkText, refuse } from "../../errors/validate.js"

/** Leaves room for the levels that a message adds around a header. */
const MAX_HEADER_DEPTH = 32

const INTEGER_TYPES = {
  int8: ["byte", -0x80, 0x7f],
  uint8: ["ubyte", 0, 0xff],
  int16: ["short", -0x8000, 0x7fff],
  uint16: ["ushort", 0, 0xffff],
  int32: ["int", -0x8000_0000, 0x7fff_ffff],
  uint32: ["uint", 0, 0xffff_ffff]
} as const

const longOf = (field: string, value: unknown): Value => ({
  type: "long",
  value: checkBigInteger(field, value, -(2n ** 63n), 2n ** 63n - 1n)
})

/** A 0-9-1 reader's connection would be closed over NaN or an infinity. */
const floatOf = (field: string, type: "float" | "double", value: unknown): Value =>
  typeof value === "number" && Number.isFinite(type === "float" ? Math.fround(value) : value)
    ? { type, value }
    : refuse(field, `must be a finite number, but is ${describe(value)}`)

/** A `Date` keeps its milliseconds. A number is seconds, as in AMQP 0-9-1. */
export const timestampOf = (field: string, time: unknown): Value => {
  if (!(time instanceof Date))
    return { type: "timestamp", value: checkBigInteger(field, time, 0n, 2n ** 63n / 1000n) * 1000n }
  return time.getTime() >= 0
    ? { type: "timestamp", value: BigInt(time.getTime()) }
    : refuse(field, "must be a valid date, from 1970 on")
}

const fromTyped = (field: string, { type, value }: Typed): Value => {
  switch (type) {
    case "int64":
      return longOf(field, value)
    case "float32":
      return floatOf(field, "float", value)
    case "float64":
      return floatOf(field, "double", value)
    case "timestamp":
      return timestampOf(field, value)
    case "longString":
      return value instanceof Uint8Array ? value : refuse(field, "must be bytes")
    case "decimal":
    case "rawTable":
    case "rawArray":
      return refuse(field, `cannot be stored in a stream: it is a ${type}. Send it as text`)
    default: {
      const [name, min, max] = INTEGER_TYPES[type]
      return { type: name, value: checkInteger(field, value, min, max) }
    }
  }
}

/** Throws `InvalidInput` or `EncodeError`. */
export const toValue = (field: string, value: unknown, depth = 0): Value => {
  if (value === null || typeof value === "string" || typeof value === "boolean" || value instanceof Uint8Array)
    return value
  if (typeof value === "bigint") return longOf(field, value)
  if (typeof value === "number") {
    if (!Number.isSafeInteger(value) || Object.is(value, -0)) return floatOf(field, "double", value)
    return (value | 0) === value ? { type: "int", value } : longOf(field, value)
  }
  if (value instanceof Date) return timestampOf(field, value)
  if (value instanceof Typed) return fromTyped(field, value)
  if (depth >= MAX_HEADER_DEPTH) refuse(field, `is nested more than ${MAX_HEADER_DEPTH} levels deep`)
  if (Array.isArray(value)) return Array.from(value, (each, index) => toValue(`${field}[${index}]`, each, depth + 1))
  if (!isTable(value)) return refuse(field, `cannot be carried in a header: it is ${describe(value)}`)
  const given = Object.entries(value).filter(([, each]) => each !== undefined)
  return {
    type: "map",
    value: given.map(([key, each]) => [
      { type: "symbol", value: checkText(`${field} (a key)`, key) },
      toValue(`${field}.${key}`, each, depth + 1)
    ])
  }
}

const uuidText = (bytes: Uint8Array): string =>
  asBuffer(bytes)
    .toString("hex")
    .replace(/^(.{8})(.{4})(.{4})(.{4})/, "$1-$2-$3-$4-")

/** An id or a key of any type, as text. */
export const textOf = (value: Value | undefined): string | undefined => {
  if (value === undefined || value === null) return undefined
  if (typeof value === "string") return value
  if (value instanceof Uint8Array)
    return decodeUtf8(asBuffer(value), 0, value.length) ?? asBuffer(value).toString("hex")
  const plain = fromValue(value)
  return typeof plain === "object" ? jsonOf(plain) : String(plain)
}

export const jsonOf = (value: FieldValue): string =>
  JSON.stringify(value, (_, each: unknown) => (typeof each === "bigint" ? String(each) : each))

export const addEntries = (table: Record<string, FieldValue>, entries: Entries): Record<string, FieldValue> => {
  for (const [key, value] of entries) setEntry(table, keyOf(key), fromValue(value))
  return table
}

/** A key that is a collection has no text: turning nested ones into JSON again and again would double their size each time. */
const keyOf = (key: Value): string =>
  ["list", "map", "array", "described"].includes(typeOf(key)) ? "" : (textOf(key) ?? "")

export const fromValue = (value: Value): FieldValue => {
  if (isList(value)) return value.map(fromValue)
  if (!isTagged(value)) return value
  switch (value.type) {
    case "ulong":
    case "long":
      return Number.isSafeInteger(Number(value.value)) ? Number(value.value) : value.value
    case "timestamp": {
      const date = new Date(Number(value.value))
      return Number.isNaN(date.getTime()) ? value.value : date
    }
    case "char":
      return value.value <= 0x10ffff ? String.fromCodePoint(value.value) : "\ufffd"
    case "uuid":
      return `urn:uuid:${uuidText(value.value)}`
    case "map":
      return addEntries({}, value.value)
    case "array":
    case "described":
      return fromValue(value.value)
    default:
      return value.value
  }
}
