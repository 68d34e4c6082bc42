/** The values of a field table, and the memory of the wire types in which a decoded table arrived. */

/** What a table or an array can hold. */
export type FieldValue =
  string | number | bigint | boolean | null | Date | Uint8Array | Typed | ReadonlyArray<FieldValue> | Table

/** Message headers, or the arguments of a declaration. An entry that is `undefined` is left out. */
export interface Table {
  readonly [key: string]: FieldValue | undefined
}

/** The wire types that can be forced. `rawTable` and `rawArray` hold nesting that was too deep or too large to decode. */
export type WireType =
  | "int8"
  | "uint8"
  | "int16"
  | "uint16"
  | "int32"
  | "uint32"
  | "int64"
  | "float32"
  | "float64"
  | "decimal"
  | "timestamp"
  | "longString"
  | "rawTable"
  | "rawArray"

/** A value together with its wire type. */
export class Typed {
  /** Keeps a plain table with the same keys from passing as one. */
  declare private readonly nominal: never

  constructor(
    readonly type: WireType,
    /** For a decimal, its digits without the point; for a timestamp, seconds since 1970. */
    readonly value: number | bigint | Uint8Array,
    /** For a decimal, the number of digits after the point. */
    readonly scale: number = 0
  ) {}
}

export type WireTypes = Map<string | number, Typed>

/**
 * For a decoded table or array, the entries whose plain value would be encoded as another type than it arrived in.
 * Kept beside the table, so that users see plain data.
 */
export const wireTypes: WeakMap<object, WireTypes> = new WeakMap()

/** Plain assignment would take `__proto__` for the prototype. */
export const setEntry = (table: Record<string, FieldValue | undefined>, key: string, value: FieldValue): void => {
  if (key !== "__proto__") table[key] = value
  else Object.defineProperty(table, key, { value, enumerable: true, writable: true, configurable: true })
}

/** Later tables win, and a later `undefined` removes the entry. Wire types carry over. */
export const mergeTables = (...tables: ReadonlyArray<Table | undefined>): Table => {
  const merged: Record<string, FieldValue> = {}
  let types: WireTypes | undefined
  for (const table of tables) {
    if (table === undefined) continue
    const known = wireTypes.get(table)
    for (const key of Object.keys(table)) {
      const value = table[key]
      if (value === undefined) Reflect.deleteProperty(merged, key)
      else setEntry(merged, key, value)
      const typed = known?.get(key)
      if (typed !== undefined) (types ??= new Map()).set(key, typed)
      else types?.delete(key)
    }
  }
  if (types !== undefined) wireTypes.set(merged, types)
  return merged
}

export const isTable = (value: unknown): value is Table =>
  Object.prototype.toString.call(value) === "[object Object]" && !(value instanceof Typed)

const MAX_DATE_SECONDS = 8_640_000_000_000n

/** The date of a wire timestamp, if a `Date` can hold it. */
export const dateOfSeconds = (seconds: bigint): Date | undefined =>
  seconds <= MAX_DATE_SECONDS ? new Date(Number(seconds) * 1000) : undefined
