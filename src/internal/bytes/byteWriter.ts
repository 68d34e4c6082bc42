/**
 * Appends big-endian values to a slab. Bytes before `start` belong to earlier records, and are left alone until
 * `rewind`. A record that outgrows the slab moves to a new one, so positions within it are relative to `start`.
 */
import { describe, EncodeError } from "./codecErrors.js"
import { encodeShortText } from "./text.js"

const SHORT_STRING_LIMIT = 255
/** Below this, a loop beats the call into native code. */
const SHORT_RUN = 48

export class ByteWriter {
  buffer: Buffer
  view: DataView
  start = 0
  offset = 0

  constructor(private readonly slabSize: number) {
    this.buffer = Buffer.allocUnsafeSlow(slabSize)
    this.view = new DataView(this.buffer.buffer)
  }

  /** The size of the open record. */
  get length(): number {
    return this.offset - this.start
  }

  /** Leaves the open record where it is, and starts the next. */
  begin(): void {
    this.start = this.offset
  }

  /** Ends the open record and returns a view of it. */
  take(): Buffer {
    const record = this.buffer.subarray(this.start, this.offset)
    this.start = this.offset
    return record
  }

  /** Reuses the slab. Nobody may still read what was written. */
  rewind(): void {
    this.start = this.offset = 0
  }

  /** Makes room for `size` bytes and returns where they go. It may replace `buffer` and `view`: read those after. */
  claim(size: number): number {
    if (this.offset + size > this.buffer.length) this.grow(size)
    const at = this.offset
    this.offset = at + size
    return at
  }

  protected allocate(size: number): Buffer {
    return Buffer.allocUnsafeSlow(size)
  }

  private grow(size: number): void {
    const length = this.length
    const buffer = this.allocate(length + size <= this.slabSize ? this.slabSize : 2 * length + size)
    this.buffer.copy(buffer, 0, this.start, this.offset)
    this.buffer = buffer
    this.view = new DataView(buffer.buffer)
    this.start = 0
    this.offset = length
  }

  u8(value: number): void {
    const at = this.claim(1)
    this.buffer[at] = value
  }

  u16(value: number): void {
    const at = this.claim(2)
    this.view.setUint16(at, value)
  }

  u32(value: number): void {
    const at = this.claim(4)
    this.view.setUint32(at, value)
  }

  /** A safe integer of either sign, in 64 bits. */
  i64(value: number): void {
    const at = this.claim(8)
    this.view.setInt32(at, Math.floor(value / 0x1_0000_0000))
    this.view.setUint32(at + 4, value >>> 0)
  }

  big64(value: bigint): void {
    const at = this.claim(8)
    this.view.setBigUint64(at, value)
  }

  f32(value: number): void {
    const at = this.claim(4)
    this.view.setFloat32(at, value)
  }

  f64(value: number): void {
    const at = this.claim(8)
    this.view.setFloat64(at, value)
  }

  bytes(bytes: Uint8Array): void {
    const at = this.claim(bytes.length)
    this.buffer.set(bytes, at)
  }

  /** Writes text as UTF-8, with no length before it. */
  utf8(text: string): void {
    if (text.length <= SHORT_RUN && this.ascii(text)) return
    const size = Buffer.byteLength(text)
    const at = this.claim(size)
    this.buffer.write(text, at, size)
  }

  /** Writes the text if it is all ASCII, and otherwise nothing. */
  private ascii(text: string): boolean {
    const at = this.claim(text.length)
    const buffer = this.buffer
    let seen = 0
    for (let index = 0; index < text.length; index++) {
      const code = text.charCodeAt(index)
      seen |= code
      buffer[at + index] = code
    }
    if (seen >= 0x80) this.offset = at
    return seen < 0x80
  }

  shortString(field: string, text: unknown): void {
    if (typeof text !== "string") throw new EncodeError(field, `must be a string, but is ${describe(text)}`)
    this.u8(text.length)
    if (text.length <= SHORT_STRING_LIMIT && this.ascii(text)) return
    const bytes = encodeShortText(text)
    if (bytes.length > SHORT_STRING_LIMIT) {
      throw new EncodeError(field, `must be at most ${SHORT_STRING_LIMIT} bytes, but has ${bytes.length}`)
    }
    this.buffer[this.offset - 1] = bytes.length
    this.bytes(bytes)
  }

  longString(value: string | Uint8Array): void {
    const mark = this.openLength()
    if (typeof value === "string") this.utf8(value)
    else this.bytes(value)
    this.closeLength(mark)
  }

  /** Leaves room for a 32-bit length, which `closeLength` fills in. */
  openLength(): number {
    this.claim(4)
    return this.length
  }

  /** Returns the number of bytes written since the mark. */
  closeLength(mark: number): number {
    const size = this.length - mark
    this.view.setUint32(this.start + mark - 4, size)
    return size
  }
}
