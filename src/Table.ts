/**
 * Field tables: message headers, and the arguments of declarations.
 *
 * Plain values map by themselves. An integer goes as 32 or 64 bits and any other number as a double, a `bigint` as
 * 64 bits, a `Date` as whole seconds. A received integer is a `number` where that is exact, and otherwise a `bigint`.
 * The functions here force a wire type, for a reader in another language that insists on one. A value that does not
 * fit its type fails the operation that sends it, with `InvalidInput`.
 *
 * @module
 */
import * as fieldValue from "./internal/data/table.js"

export type { FieldValue, Table, Typed, WireType } from "./internal/data/table.js"

/** A signed 8-bit integer. */
export const int8 = (value: number): fieldValue.Typed => new fieldValue.Typed("int8", value)

/** An unsigned 8-bit integer. */
export const uint8 = (value: number): fieldValue.Typed => new fieldValue.Typed("uint8", value)

/** A signed 16-bit integer. */
export const int16 = (value: number): fieldValue.Typed => new fieldValue.Typed("int16", value)

/** An unsigned 16-bit integer. */
export const uint16 = (value: number): fieldValue.Typed => new fieldValue.Typed("uint16", value)

/** A signed 32-bit integer. */
export const int32 = (value: number): fieldValue.Typed => new fieldValue.Typed("int32", value)

/** An unsigned 32-bit integer. */
export const uint32 = (value: number): fieldValue.Typed => new fieldValue.Typed("uint32", value)

/** A signed 64-bit integer, however small the value. */
export const int64 = (value: number | bigint): fieldValue.Typed => new fieldValue.Typed("int64", value)

/** A single-precision float. */
export const float32 = (value: number): fieldValue.Typed => new fieldValue.Typed("float32", value)

/** A double, even if the value is whole. */
export const float64 = (value: number): fieldValue.Typed => new fieldValue.Typed("float64", value)

/** A decimal of `digits / 10 ** scale`, so `decimal(1999, 2)` is 19.99. Received decimals have this form too. */
export const decimal = (digits: number, scale: number): fieldValue.Typed =>
  new fieldValue.Typed("decimal", digits, scale)

/** A timestamp in seconds since 1970. One that is received beyond the range of `Date` has this form too. */
export const timestamp = (seconds: number | bigint): fieldValue.Typed => new fieldValue.Typed("timestamp", seconds)

/** Bytes sent as a string instead of as a byte array. They need not be UTF-8. */
export const longString = (bytes: Uint8Array): fieldValue.Typed => new fieldValue.Typed("longString", bytes)

/** Whether a value carries its wire type, as a received decimal does. */
export const isTyped = (value: unknown): value is fieldValue.Typed => value instanceof fieldValue.Typed

/**
 * Joins tables. Later entries win, and a later `undefined` removes the entry.
 * Received entries keep the wire type in which they arrived, where an object spread keeps only their values.
 */
export const merge: (...tables: ReadonlyArray<fieldValue.Table | undefined>) => fieldValue.Table =
  fieldValue.mergeTables
