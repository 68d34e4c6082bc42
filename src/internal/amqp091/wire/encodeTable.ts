/** Field tables to bytes, with the type tags that RabbitMQ uses. They differ from the specification's. */
import type { ByteWriter } from "../../bytes/byteWriter.js"
import { checkBigInteger, checkInteger, describe, EncodeError } from "../../bytes/codecErrors.js"
import { isTable, type Table, Typed, wireTypes } from "../../data/table.js"
import { MAX_TABLE_DEPTH } from "./protocol.js"

const INT32_MIN = -0x8000_0000
const INT32_MAX = 0x7fff_ffff
const UINT32_MAX = 0xffff_ffff

/** Errors start with no field name; each enclosing level puts its own in front. */
const HERE = ""
const within = (error: unknown, step: string): unknown =>
  error instanceof EncodeError ? new EncodeError(step + error.field, error.problem) : error

const tag = (out: ByteWriter, letter: string): void => out.u8(letter.charCodeAt(0))

/** The broker closes the connection over NaN or an infinity. */
const checkFinite = (value: unknown): number => {
  if (typeof value === "number" && Number.isFinite(value)) return value
  throw new EncodeError(HERE, `must be a finite number, but is ${describe(value)}`)
}

export const writeTimestamp = (out: ByteWriter, field: string, value: unknown): void => {
  if (value instanceof Date) {
    if (!(value.getTime() >= 0)) throw new EncodeError(field, "must be a valid date, from 1970 on")
    out.i64(Math.floor(value.getTime() / 1000))
  } else out.big64(checkBigInteger(field, value, 0n, 2n ** 64n - 1n))
}

const writeInt64 = (out: ByteWriter, value: unknown): void => {
  tag(out, "l")
  out.big64(checkBigInteger(HERE, value, -(2n ** 63n), 2n ** 63n - 1n))
}

const writeSized = (out: ByteWriter, letter: string, value: unknown): void => {
  if (!(value instanceof Uint8Array)) throw new EncodeError(HERE, `must be bytes, but is ${describe(value)}`)
  tag(out, letter)
  out.longString(value)
}

const writeTyped = (out: ByteWriter, { scale, type, value }: Typed): void => {
  switch (type) {
    case "int8":
      tag(out, "b")
      return out.u8(checkInteger(HERE, value, -0x80, 0x7f))
    case "uint8":
      tag(out, "B")
      return out.u8(checkInteger(HERE, value, 0, 0xff))
    case "int16":
      tag(out, "s")
      return out.u16(checkInteger(HERE, value, -0x8000, 0x7fff))
    case "uint16":
      tag(out, "u")
      return out.u16(checkInteger(HERE, value, 0, 0xffff))
    case "int32":
      tag(out, "I")
      return out.u32(checkInteger(HERE, value, INT32_MIN, INT32_MAX))
    case "uint32":
      tag(out, "i")
      return out.u32(checkInteger(HERE, value, 0, UINT32_MAX))
    case "int64":
      return writeInt64(out, value)
    case "float32":
      tag(out, "f")
      return out.f32(checkFinite(Math.fround(checkFinite(value))))
    case "float64":
      tag(out, "d")
      return out.f64(checkFinite(value))
    case "decimal":
      tag(out, "D")
      out.u8(checkInteger(".scale", scale, 0, 0xff))
      return out.u32(checkInteger(HERE, value, INT32_MIN, INT32_MAX))
    case "timestamp":
      tag(out, "T")
      return writeTimestamp(out, HERE, value)
    case "longString":
      return writeSized(out, "S", value)
    case "rawTable":
      return writeSized(out, "F", value)
    case "rawArray":
      return writeSized(out, "A", value)
  }
}

/** The wire type that a plain number gets. */
export const naturalType = (value: number): "int32" | "int64" | "float64" => {
  if (!Number.isSafeInteger(value) || Object.is(value, -0)) return "float64"
  return value >= INT32_MIN && value <= INT32_MAX ? "int32" : "int64"
}

const writeNumber = (out: ByteWriter, value: number): void => {
  switch (naturalType(value)) {
    case "int32":
      tag(out, "I")
      return out.u32(value)
    case "int64":
      tag(out, "l")
      return out.i64(value)
    case "float64":
      tag(out, "d")
      return out.f64(checkFinite(value))
  }
}

const writeValue = (out: ByteWriter, value: unknown, arrivedAs: Typed | undefined, depth: number): void => {
  if (arrivedAs !== undefined && Object.is(arrivedAs.value, value)) return writeTyped(out, arrivedAs)
  if (typeof value === "string") {
    tag(out, "S")
    return out.longString(value)
  }
  if (typeof value === "number") return writeNumber(out, value)
  if (typeof value === "bigint") return writeInt64(out, value)
  if (typeof value === "boolean") {
    tag(out, "t")
    return out.u8(value ? 1 : 0)
  }
  if (value === null) return tag(out, "V")
  if (value instanceof Typed) return writeTyped(out, value)
  if (value instanceof Uint8Array) return writeSized(out, "x", value)
  if (value instanceof Date) {
    tag(out, "T")
    return writeTimestamp(out, HERE, value)
  }
  if (depth >= MAX_TABLE_DEPTH) throw new EncodeError(HERE, `is nested more than ${MAX_TABLE_DEPTH} levels deep`)
  if (Array.isArray(value)) {
    tag(out, "A")
    return writeArray(out, value, depth + 1)
  }
  if (!isTable(value)) throw new EncodeError(HERE, `cannot be carried in a table: it is ${describe(value)}`)
  tag(out, "F")
  writeEntries(out, value, depth + 1)
}

const writeArray = (out: ByteWriter, values: ReadonlyArray<unknown>, depth: number): void => {
  const mark = out.openLength()
  const types = wireTypes.get(values)
  for (let index = 0; index < values.length; index++) {
    try {
      writeValue(out, values[index], types?.get(index), depth)
    } catch (error) {
      throw within(error, `[${index}]`)
    }
  }
  out.closeLength(mark)
}

const writeEntries = (out: ByteWriter, table: Table, depth: number): void => {
  const mark = out.openLength()
  const types = wireTypes.get(table)
  for (const key of Object.keys(table)) {
    const value = table[key]
    if (value === undefined) continue
    try {
      out.shortString(" (the key)", key)
      writeValue(out, value, types?.get(key), depth)
    } catch (error) {
      throw within(error, `.${key.length > 60 ? `${key.slice(0, 60)}…` : key}`)
    }
  }
  out.closeLength(mark)
}

export const writeTable = (out: ByteWriter, field: string, table: unknown): void => {
  if (!isTable(table)) throw new EncodeError(field, `must be a plain object, but is ${describe(table)}`)
  try {
    writeEntries(out, table, 1)
  } catch (error) {
    throw within(error, field)
  }
}
