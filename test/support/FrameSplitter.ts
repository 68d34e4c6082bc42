// Written apart from the library's codec, so that a mistake there cannot hide itself from the tests.

const HEADER_SIZE = 7
const FRAME_TYPES = new Set([1, 2, 3, 8])
/** The "A" of "AMQP", the eight bytes that open a connection and are not a frame. */
const PROTOCOL_HEADER = 0x41

export interface FrameSink {
  /** Asked at the start of each frame. */
  wantsFrame(): boolean
  /** A whole frame that was asked for, with its header and end marker. */
  frame(bytes: Buffer): void
  /** Everything else, as soon as it arrives. */
  bytes(bytes: Buffer): void
}

/**
 * Follows the frame boundaries of one direction of a connection. It does so even while no frame is wanted, so that a
 * tap can begin at any moment; it then only skips from header to header and copies nothing.
 */
export class FrameSplitter {
  private readonly header = Buffer.alloc(HEADER_SIZE)
  private headerFill = 0
  /** Of the current frame, after its header. */
  private remaining = 0
  /** The pieces so far of a wanted frame. */
  private pieces: Array<Buffer> | undefined
  /** The stream is not AMQP (TLS, say), and passes unexamined. */
  private opaque = false

  constructor(private readonly sink: FrameSink) {}

  push(chunk: Buffer): void {
    let handedOn = 0
    let offset = 0
    while (offset < chunk.length && !this.opaque) {
      if (this.remaining > 0) {
        const step = Math.min(this.remaining, chunk.length - offset)
        offset += step
        this.remaining -= step
        if (this.remaining === 0 && this.pieces) {
          const frame = Buffer.concat([...this.pieces, chunk.subarray(handedOn, offset)])
          this.pieces = undefined
          handedOn = offset
          this.sink.frame(frame)
        }
        continue
      }

      const byte = chunk[offset] as number
      if (this.headerFill === 0 && byte !== PROTOCOL_HEADER) {
        if (!FRAME_TYPES.has(byte)) this.opaque = true
        else if (this.sink.wantsFrame()) {
          if (offset > handedOn) this.sink.bytes(chunk.subarray(handedOn, offset))
          handedOn = offset
          this.pieces = []
        }
      }
      offset++
      this.header[this.headerFill++] = byte
      if (this.headerFill === HEADER_SIZE) {
        this.headerFill = 0
        this.remaining = this.header[0] === PROTOCOL_HEADER ? 1 : this.header.readUInt32BE(3) + 1
      }
    }

    if (handedOn === chunk.length) return
    if (this.pieces) this.pieces.push(chunk.subarray(handedOn))
    else this.sink.bytes(chunk.subarray(handedOn))
  }
}
