/** AMQP 1.0 values to bytes. It throws `EncodeError` for a value that does not fit its type. */
import type { ByteWriter } from "../bytes/byteWriter.js"
import { checkBigInteger, checkInteger, EncodeError } from "../bytes/codecErrors.js"
import {
  type ArrayValue,
  DESCRIBED,
  FORMAT_CODES,
  isList,
  isTagged,
  MAX_DEPTH,
  OPAQUE_SIZES,
  type TypeName,
  typeOf,
  type Value
} from "./values.js"

const FIELD = "value"

const writeInteger = (out: ByteWriter, value: number, bits: 8 | 16 | 32, isSigned: boolean): void => {
  const min = isSigned ? -(2 ** (bits - 1)) : 0
  checkInteger(FIELD, value, min, min + 2 ** bits - 1)
  if (bits === 8) out.u8(value)
  else if (bits === 16) out.u16(value)
  else out.u32(value)
}

const writeCompound = (out: ByteWriter, count: number, writeContent: () => void): void => {
  const mark = out.openLength()
  out.u32(count)
  writeContent()
  out.closeLength(mark)
}

const writeArray = (out: ByteWriter, { descriptors, of, value }: ArrayValue, depth: number): void =>
  writeCompound(out, value.length, () => {
    for (const descriptor of descriptors) {
      out.u8(DESCRIBED)
      writeValue(out, descriptor, depth)
    }
    out.u8(FORMAT_CODES[of][0])
    for (const element of value) {
      if (typeOf(element) !== of) throw new EncodeError(FIELD, `is an array of ${of}, but holds a ${typeOf(element)}`)
      writeWide(out, element, depth)
    }
  })

/** What follows the type's first format code. */
const writeWide = (out: ByteWriter, value: Value, depth: number): void => {
  if (depth > MAX_DEPTH) throw new EncodeError(FIELD, `is nested more than ${MAX_DEPTH} levels deep`)
  if (value === null) return
  if (typeof value === "boolean") return out.u8(Number(value))
  if (typeof value === "string" || value instanceof Uint8Array) return out.longString(value)
  if (isList(value))
    return writeCompound(out, value.length, () => value.forEach((each) => writeValue(out, each, depth + 1)))
  switch (value.type) {
    case "ubyte":
    case "byte":
      return writeInteger(out, value.value, 8, value.type === "byte")
    case "ushort":
    case "short":
      return writeInteger(out, value.value, 16, value.type === "short")
    case "uint":
    case "char":
    case "int":
      return writeInteger(out, value.value, 32, value.type === "int")
    case "ulong":
      return out.big64(checkBigInteger(FIELD, value.value, 0n, 2n ** 64n - 1n))
    case "long":
    case "timestamp":
      return out.big64(checkBigInteger(FIELD, value.value, -(2n ** 63n), 2n ** 63n - 1n))
    case "float":
      return out.f32(value.value)
    case "double":
      return out.f64(value.value)
    case "decimal32":
    case "decimal64":
    case "decimal128":
    case "uuid":
      if (value.value.length === OPAQUE_SIZES[value.type]) return out.bytes(value.value)
      throw new EncodeError(FIELD, `must have ${OPAQUE_SIZES[value.type]} bytes to be a ${value.type}`)
    case "symbol":
      return out.longString(value.value)
    case "map":
      return writeCompound(out, 2 * value.value.length, () => {
        for (const [key, each] of value.value) {
          writeValue(out, key, depth + 1)
          writeValue(out, each, depth + 1)
        }
      })
    case "array":
      return writeArray(out, value, depth + 1)
  }
}

/** The format code and the size of binary, a string or a symbol, in the narrow form where that fits. */
export const writeSized = (out: ByteWriter, type: "binary" | "string" | "symbol", size: number): void => {
  out.u8(FORMAT_CODES[type][size > 0xff ? 0 : 1])
  if (size > 0xff) out.u32(size)
  else out.u8(size)
}

const writeText = (out: ByteWriter, type: "string" | "symbol", text: string): void => {
  writeSized(out, type, Buffer.byteLength(text))
  out.utf8(text)
}

export const writeValue = (out: ByteWriter, value: Value, depth = 0): void => {
  if (depth > MAX_DEPTH) throw new EncodeError(FIELD, `is nested more than ${MAX_DEPTH} levels deep`)
  if (typeof value === "boolean") return out.u8(value ? 0x41 : 0x42)
  if (typeof value === "string") return writeText(out, "string", value)
  if (value instanceof Uint8Array) {
    writeSized(out, "binary", value.length)
    return out.bytes(value)
  }
  if (isTagged(value) && value.type === "symbol") return writeText(out, "symbol", value.value)
  if (isTagged(value) && value.type === "described") {
    out.u8(DESCRIBED)
    writeValue(out, value.descriptor, depth + 1)
    return writeValue(out, value.value, depth + 1)
  }
  out.u8(FORMAT_CODES[typeOf(value) as TypeName][0])
  writeWide(out, value, depth)
}
