/** Bytes to AMQP 1.0 values, in every width. Whatever the bytes, it gives a value or throws `ProtocolError`. */
import type { ByteReader } from "../bytes/byteReader.js"
import { ProtocolError } from "../bytes/codecErrors.js"
import {
  type ArrayValue,
  DESCRIBED,
  type Entries,
  FORMAT_CODES,
  MAX_DEPTH,
  MAX_VALUES,
  OPAQUE_SIZES,
  type TypeName,
  type Value
} from "./values.js"

const TYPES_BY_CODE = new Map<number, TypeName>(
  Object.entries(FORMAT_CODES).flatMap(([type, codes]) => codes.map((code) => [code, type as TypeName] as const))
)

const unknownCode = (code: number): never => {
  throw new ProtocolError(`0x${code.toString(16)} is no format code of AMQP 1.0`)
}

/** One for each message, as it counts the values. Binary values are views of the input. */
export class ValueDecoder {
  private allowance = MAX_VALUES

  constructor(private readonly input: ByteReader) {}

  read(depth = 0): Value {
    this.admit(1, depth)
    const code = this.input.u8()
    if (code !== DESCRIBED) return this.readAs(code, depth)
    return { type: "described", descriptor: this.read(depth + 1), value: this.read(depth + 1) }
  }

  private admit(count: number, depth: number): void {
    if (depth > MAX_DEPTH) throw new ProtocolError(`its values are nested more than ${MAX_DEPTH} levels deep`)
    if ((this.allowance -= count) < 0) throw new ProtocolError(`it has more than ${MAX_VALUES} values`)
  }

  private readAs(code: number, depth: number): Value {
    const { input } = this
    const type = TYPES_BY_CODE.get(code) ?? unknownCode(code)
    const isSmall = code < 0x60
    const isZero = code < 0x50
    switch (type) {
      case "null":
        return null
      case "boolean":
        return isZero ? code === 0x41 : input.u8() !== 0
      case "ubyte":
        return { type, value: input.u8() }
      case "ushort":
        return { type, value: input.u16() }
      case "uint":
      case "char":
        return { type, value: isZero ? 0 : isSmall ? input.u8() : input.u32() }
      case "ulong":
        return { type, value: isZero ? 0n : isSmall ? BigInt(input.u8()) : input.big64() }
      case "byte":
      case "int":
        return { type, value: isSmall ? (input.u8() << 24) >> 24 : input.i32() }
      case "short":
        return { type, value: (input.u16() << 16) >> 16 }
      case "long":
      case "timestamp":
        return { type, value: isSmall ? BigInt((input.u8() << 24) >> 24) : BigInt.asIntN(64, input.big64()) }
      case "float":
        return { type, value: input.f32() }
      case "double":
        return { type, value: input.f64() }
      case "decimal32":
      case "decimal64":
      case "decimal128":
      case "uuid":
        return { type, value: input.bytes(OPAQUE_SIZES[type]) }
      case "binary":
        return input.bytes(this.readSize(code))
      case "string":
        return this.readText(code)
      case "symbol":
        return { type, value: this.readText(code) }
      case "list":
        return isZero ? [] : this.readCompound(code, (count) => this.readItems(count, depth + 1))
      case "map":
        return { type, value: this.readCompound(code, (count) => this.readEntries(count, depth + 1)) }
      case "array":
        return this.readCompound(code, (count) => this.readArray(count, depth + 1))
    }
  }

  private readSize(code: number): number {
    return (code & 0x10) === 0 ? this.input.u8() : this.input.u32()
  }

  /** The broker stores text from AMQP 0-9-1 that is not UTF-8, so that is no error. */
  private readText(code: number): string {
    const start = this.input.skip(this.readSize(code))
    return this.input.buffer.toString(undefined, start, this.input.offset)
  }

  private readCompound<A>(code: number, readContent: (count: number) => A): A {
    const { input } = this
    const outerEnd = input.end
    const start = input.skip(this.readSize(code))
    input.end = input.offset
    input.offset = start
    const content = readContent(this.readSize(code))
    input.offset = input.end
    input.end = outerEnd
    return content
  }

  private readItems(count: number, depth: number): Array<Value> {
    const items: Array<Value> = []
    while (items.length < count) items.push(this.read(depth))
    return items
  }

  private readEntries(count: number, depth: number): Entries {
    if (count % 2 === 1) throw new ProtocolError("a map has a key without a value")
    const entries: Array<readonly [Value, Value]> = []
    while (entries.length < count / 2) entries.push([this.read(depth), this.read(depth)])
    return entries
  }

  private readArray(count: number, depth: number): ArrayValue {
    const { input } = this
    this.admit(count, depth)
    const descriptors: Array<Value> = []
    // Some encoders write no constructor for an empty array.
    let code = count === 0 && input.offset === input.end ? FORMAT_CODES.null[0] : input.u8()
    for (; code === DESCRIBED; code = input.u8()) descriptors.push(this.read(depth))
    const of = TYPES_BY_CODE.get(code) ?? unknownCode(code)
    return { type: "array", of, descriptors, value: Array.from({ length: count }, () => this.readAs(code, depth)) }
  }
}
