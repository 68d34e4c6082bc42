/** Bytes to field tables. Every value is a copy, so a table keeps no read buffer alive. */
import type { ByteReader } from "../../bytes/byteReader.js"
import { ProtocolError } from "../../bytes/codecErrors.js"
import { decodeUtf8 } from "../../bytes/text.js"
import {
  dateOfSeconds,
  type FieldValue,
  setEntry,
  type Table,
  Typed,
  type WireType,
  type WireTypes,
  wireTypes
} from "../../data/table.js"
import { naturalType } from "./encodeTable.js"
import { MAX_TABLE_DEPTH, MAX_TABLE_VALUES } from "./protocol.js"

/** Nesting beyond the limits is an error in a method, but must not make a message undeliverable. */
export type TooDeep = "refuse" | "keepRaw"

/** Shared by a table and all that is nested in it. */
interface Limits {
  readonly tooDeep: TooDeep
  valuesLeft: number
}

/** Decodes one table or array, and notes the entries whose wire type their plain value does not imply. */
class Container {
  private types: WireTypes | undefined

  constructor(
    private readonly input: ByteReader,
    private readonly limits: Limits,
    private readonly depth: number
  ) {}

  table(): Table {
    const table: Record<string, FieldValue> = {}
    const outerEnd = this.enter()
    while (this.hasNext()) {
      const key = this.input.repeatedString()
      // A repeated key must not inherit the type of the entry that it replaces.
      this.types?.delete(key)
      setEntry(table, key, this.value(key))
    }
    return this.leave(table, outerEnd)
  }

  array(): ReadonlyArray<FieldValue> {
    const values: Array<FieldValue> = []
    const outerEnd = this.enter()
    while (this.hasNext()) values.push(this.value(values.length))
    return this.leave(values, outerEnd)
  }

  /** A nested container breaks off when the values run out. The outermost table keeps all of its entries. */
  private hasNext(): boolean {
    return this.input.offset < this.input.end && (--this.limits.valuesLeft >= 0 || this.depth === 1)
  }

  /** Narrows the reader to this container's bytes. */
  private enter(): number {
    const input = this.input
    const outerEnd = input.end
    const start = input.skip(input.u32())
    input.end = input.offset
    input.offset = start
    return outerEnd
  }

  private leave<A extends object>(container: A, outerEnd: number): A {
    this.input.end = outerEnd
    if (this.types !== undefined) wireTypes.set(container, this.types)
    return container
  }

  private remember<A extends number | Uint8Array>(key: string | number, type: WireType, value: A): A {
    if (typeof value !== "number" || naturalType(value) !== type) {
      this.types ??= new Map()
      this.types.set(key, new Typed(type, value))
    }
    return value
  }

  private copyOfBytes(): Uint8Array {
    return this.input.bytes(this.input.u32()).slice()
  }

  private nested(kind: "rawTable" | "rawArray"): FieldValue {
    const { depth, input, limits } = this
    const start = input.offset
    if (depth < MAX_TABLE_DEPTH) {
      const inner = new Container(input, limits, depth + 1)
      const value = kind === "rawTable" ? inner.table() : inner.array()
      // What broke off is discarded by the outermost table, so its bytes are copied only once.
      if (limits.valuesLeft >= 0 || depth > 1) return value
      input.offset = start
    }
    if (limits.tooDeep === "keepRaw") return new Typed(kind, this.copyOfBytes())
    throw new ProtocolError(
      depth < MAX_TABLE_DEPTH
        ? `a table holds more than ${MAX_TABLE_VALUES} values`
        : `a table is nested more than ${MAX_TABLE_DEPTH} levels deep`
    )
  }

  private value(key: string | number): FieldValue {
    const input = this.input
    const tag = String.fromCharCode(input.u8())
    switch (tag) {
      case "S": {
        const start = input.skip(input.u32())
        return (
          decodeUtf8(input.buffer, start, input.offset) ??
          this.remember(key, "longString", new Uint8Array(input.buffer.subarray(start, input.offset)))
        )
      }
      case "I":
        return input.i32()
      case "t":
        return input.u8() !== 0
      case "l":
      case "L": {
        const exact = BigInt.asIntN(64, input.big64())
        return Number.isSafeInteger(Number(exact)) ? this.remember(key, "int64", Number(exact)) : exact
      }
      case "d":
        return this.remember(key, "float64", input.f64())
      case "f":
        return this.remember(key, "float32", input.f32())
      case "b":
        return this.remember(key, "int8", (input.u8() << 24) >> 24)
      case "B":
        return this.remember(key, "uint8", input.u8())
      case "s":
        return this.remember(key, "int16", (input.u16() << 16) >> 16)
      case "u":
        return this.remember(key, "uint16", input.u16())
      case "i":
        return this.remember(key, "uint32", input.u32())
      case "D": {
        const scale = input.u8()
        return new Typed("decimal", input.i32(), scale)
      }
      case "T": {
        const seconds = input.big64()
        return dateOfSeconds(seconds) ?? new Typed("timestamp", seconds)
      }
      case "x":
        return this.copyOfBytes()
      case "V":
        return null
      case "F":
        return this.nested("rawTable")
      case "A":
        return this.nested("rawArray")
      default:
        throw new ProtocolError(`a table holds the unknown field type ${tag.charCodeAt(0)}`)
    }
  }
}

export const readTable = (input: ByteReader, tooDeep: TooDeep): Table =>
  new Container(input, { tooDeep, valuesLeft: MAX_TABLE_VALUES }, 1).table()
