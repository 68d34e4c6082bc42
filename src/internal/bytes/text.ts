/**
 * Short strings as text. The broker does not check that keys and properties are UTF-8, so a byte that is not
 * becomes a lone surrogate (U+DC80 to U+DCFF), and turns back into that byte when it is sent again.
 */
import { isUtf8 } from "node:buffer"

const ESCAPE_BASE = 0xdc00
const escapedByte = /[\udc80-\udcff]/u

export const asBuffer = (bytes: Uint8Array): Buffer =>
  Buffer.isBuffer(bytes) ? bytes : Buffer.from(bytes.buffer, bytes.byteOffset, bytes.length)

/** The text of the range, or `undefined` if it is not UTF-8. */
export const decodeUtf8 = (buffer: Buffer, start: number, end: number): string | undefined => {
  const text = buffer.toString(undefined, start, end)
  return !text.includes("\ufffd") || isUtf8(buffer.subarray(start, end)) ? text : undefined
}

export const decodeShortText = (buffer: Buffer, start: number, end: number): string =>
  decodeUtf8(buffer, start, end) ??
  String.fromCharCode(...Array.from(buffer.subarray(start, end), (byte) => (byte < 0x80 ? byte : ESCAPE_BASE + byte)))

export const encodeShortText = (text: string): Buffer =>
  escapedByte.test(text)
    ? Buffer.concat(
        Array.from(text, (character) =>
          escapedByte.test(character) ? Buffer.of(character.charCodeAt(0) - ESCAPE_BASE) : Buffer.from(character)
        )
      )
    : Buffer.from(text)

const RECENT_SLOTS = 4096
const HASHED_BYTES = 8
const recent: Array<string> = new Array<string>(RECENT_SLOTS).fill("")

/** For text that repeats from message to message: comparing a few bytes is far cheaper than making a string. */
export const decodeRepeatedText = (buffer: Buffer, start: number, end: number): string => {
  const length = end - start
  if (length === 0) return ""
  let hash = length
  // Names that belong together tend to differ near their ends.
  for (let at = Math.max(start, end - HASHED_BYTES); at < end; at++) hash = (hash * 31 + buffer[at]!) | 0
  const slot = (hash + buffer[start]! * 131) & (RECENT_SLOTS - 1)
  const known = recent[slot]!
  if (known.length === length) {
    let index = 0
    while (index < length && known.charCodeAt(index) === buffer[start + index]) index++
    if (index === length) return known
  }
  const text = decodeShortText(buffer, start, end)
  // Only where each byte is one character does the comparison above prove equality.
  if (text.length === length) recent[slot] = text
  return text
}
