/** The field types of the stream protocol. */
import type { ByteReader } from "../../bytes/byteReader.js"
import type { ByteWriter } from "../../bytes/byteWriter.js"
import { checkInteger } from "../../bytes/codecErrors.js"

export const writeString = (out: ByteWriter, text: string): void => {
  out.u16(checkInteger("a name's length", Buffer.byteLength(text), 0, 0x7fff))
  out.utf8(text)
}

export const writeStrings = (out: ByteWriter, texts: ReadonlyArray<string>): void => {
  out.u32(texts.length)
  for (const text of texts) writeString(out, text)
}

export type StringMap = Readonly<Record<string, string>>

export const writeMap = (out: ByteWriter, map: StringMap): void => {
  const entries = Object.entries(map)
  out.u32(entries.length)
  for (const text of entries.flat()) writeString(out, text)
}

/** A null string reads as empty. */
export const readString = (input: ByteReader): string => {
  const size = input.u16()
  const start = input.skip(size === 0xffff ? 0 : size)
  return input.buffer.toString(undefined, start, input.offset)
}

/** Each item takes at least a byte, so a false count runs into the end of the frame. */
export const readArray = <A>(input: ByteReader, readItem: (input: ByteReader) => A): Array<A> => {
  const items: Array<A> = []
  for (let count = input.u32(); count > 0; count--) items.push(readItem(input))
  return items
}

export const readMap = <A>(input: ByteReader, readValue: (input: ByteReader) => A): Record<string, A> =>
  Object.fromEntries(readArray(input, () => [readString(input), readValue(input)]))

export const readSigned64 = (input: ByteReader): number => Number(BigInt.asIntN(64, input.big64()))
