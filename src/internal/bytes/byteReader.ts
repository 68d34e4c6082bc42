/** Reads big-endian values from a range of a buffer. No read passes `end`, whatever a length field claims. */
import { ProtocolError } from "./codecErrors.js"
import { decodeRepeatedText, decodeShortText } from "./text.js"

export class ByteReader {
  offset = 0
  end: number
  private readonly memory: ArrayBufferLike
  private readonly base: number

  constructor(readonly buffer: Buffer) {
    this.end = buffer.length
    this.memory = buffer.buffer
    this.base = buffer.byteOffset
  }

  /** Passes `size` bytes and returns where they start. */
  skip(size: number): number {
    const at = this.offset
    if (size > this.end - at) {
      throw new ProtocolError(`a field of ${size} bytes is announced where only ${this.end - at} are left`)
    }
    this.offset = at + size
    return at
  }

  u8(): number {
    return this.buffer[this.skip(1)]!
  }

  u16(): number {
    const at = this.skip(2)
    return (this.buffer[at]! << 8) | this.buffer[at + 1]!
  }

  i32(): number {
    const at = this.skip(4)
    const buffer = this.buffer
    return (buffer[at]! << 24) | (buffer[at + 1]! << 16) | (buffer[at + 2]! << 8) | buffer[at + 3]!
  }

  u32(): number {
    return this.i32() >>> 0
  }

  /** For counters and sizes, which stay far below 2^53. */
  u64(): number {
    const high = this.u32()
    const low = this.u32()
    return high === 0 ? low : high * 0x1_0000_0000 + low
  }

  big64(): bigint {
    return this.buffer.readBigUInt64BE(this.skip(8))
  }

  f32(): number {
    return this.buffer.readFloatBE(this.skip(4))
  }

  f64(): number {
    return this.buffer.readDoubleBE(this.skip(8))
  }

  /** A view, not a copy. */
  bytes(size: number): Uint8Array {
    return this.viewOf(this.skip(size), size)
  }

  /** For a range that has been passed. */
  viewOf(at: number, size: number): Uint8Array {
    return new Uint8Array(this.memory, this.base + at, size)
  }

  shortString(): string {
    const start = this.skip(this.u8())
    return decodeShortText(this.buffer, start, this.offset)
  }

  /** A short string that is likely to have been seen before, such as a routing key or a table key. */
  repeatedString(): string {
    const start = this.skip(this.u8())
    return decodeRepeatedText(this.buffer, start, this.offset)
  }
}
