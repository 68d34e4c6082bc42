/**
 * Bytes in, frames out, however the bytes are split.
 *
 * - A size is checked before anything is allocated for it.
 * - A method that carries a message comes out once, with its properties and its whole body.
 * - A body that arrived in one frame is a view of the chunk, so a chunk must not change after `parse`.
 * - Each byte is copied at most twice, so the cost is linear.
 * - After a `ProtocolError` the parser is of no further use.
 */
import { ByteReader } from "../../bytes/byteReader.js"
import { ProtocolError } from "../../bytes/codecErrors.js"
import { asBuffer } from "../../bytes/text.js"
import { carriesMessage, type Frame, readMethod } from "./methodCodec.js"
import { readBodySize, readProperties } from "./properties.js"
import {
  FRAME_BODY,
  FRAME_END,
  FRAME_HEADER,
  FRAME_HEARTBEAT,
  FRAME_METHOD,
  FRAME_OVERHEAD,
  FRAME_PREFIX_SIZE,
  MAX_FRAME_SIZE,
  MAX_MESSAGE_SIZE
} from "./protocol.js"

/** A message whose frames are still arriving. */
interface Assembly {
  readonly frame: Frame
  /** Body bytes still to come; -1 until the header has arrived. */
  missing: number
  headerSize: number
}

/** Otherwise a peer could make us hold a header of the largest size for each of 65,535 channels. */
const MAX_HELD_HEADER_BYTES = 2 * MAX_FRAME_SIZE

export class Parser {
  /** The negotiated frame size. */
  frameMax: number

  /** The start of a frame that a chunk ended in: first its prefix, then, once the size is known, all of it. */
  private readonly prefix = Buffer.alloc(FRAME_PREFIX_SIZE)
  private partial: Buffer = this.prefix
  private filled = 0

  private readonly assemblies: Array<Assembly | undefined> = []
  private assemblingBytes = 0
  private heldHeaderBytes = 0

  constructor(
    frameMax: number,
    private readonly maxMessageSize: number = MAX_MESSAGE_SIZE
  ) {
    this.frameMax = frameMax
  }

  /** Appends to `frames`, so that the caller keeps those that came before an error. */
  parse(chunk: Uint8Array, frames: Array<Frame>): void {
    const buffer = asBuffer(chunk)
    const input = new ByteReader(buffer)
    let at = this.filled > 0 ? this.continuePartial(buffer, 0, frames) : 0
    while (buffer.length - at >= FRAME_PREFIX_SIZE) {
      const end = at + this.frameSize(buffer, at)
      if (end > buffer.length) break
      this.readFrame(input, at, end, frames)
      at = end
    }
    if (at < buffer.length) this.continuePartial(buffer, at, frames)
  }

  /** Returns the position after the bytes that it took. */
  private continuePartial(buffer: Buffer, from: number, frames: Array<Frame>): number {
    const copied = buffer.copy(this.partial, this.filled, from)
    this.filled += copied
    if (this.filled < this.partial.length) return from + copied
    if (this.partial === this.prefix) {
      this.partial = Buffer.allocUnsafe(this.frameSize(this.prefix, 0))
      this.prefix.copy(this.partial)
      return this.continuePartial(buffer, from + copied, frames)
    }
    const whole = this.partial
    this.partial = this.prefix
    this.filled = 0
    this.readFrame(new ByteReader(whole), 0, whole.length, frames)
    return from + copied
  }

  private frameSize(buffer: Buffer, at: number): number {
    const type = buffer[at]!
    const size = ((buffer[at + 3]! << 24) | (buffer[at + 4]! << 16) | (buffer[at + 5]! << 8) | buffer[at + 6]!) >>> 0
    let limit = this.frameMax
    // RabbitMQ sends a header as it was published, even to a client that negotiated smaller frames.
    if (type === FRAME_HEADER) limit = MAX_FRAME_SIZE
    else if (type === FRAME_HEARTBEAT) limit = 0
    else if (type !== FRAME_METHOD && type !== FRAME_BODY) throw new ProtocolError(`frame type ${type} is unknown`)
    if (size > limit) throw new ProtocolError(`a frame of ${size} bytes is over the limit of ${limit}`)
    return size + FRAME_OVERHEAD
  }

  private readFrame(input: ByteReader, start: number, end: number, frames: Array<Frame>): void {
    const buffer = input.buffer
    if (buffer[end - 1] !== FRAME_END) throw new ProtocolError("a frame does not end where its size says")
    const type = buffer[start]
    const channel = (buffer[start + 1]! << 8) | buffer[start + 2]!
    if (type === FRAME_HEARTBEAT) {
      if (channel !== 0) throw new ProtocolError(`a heartbeat came on channel ${channel}`)
      return
    }
    input.offset = start + FRAME_PREFIX_SIZE
    input.end = end - 1

    const assembly = this.assemblies[channel]
    if (type === FRAME_METHOD) {
      if (assembly !== undefined) throw new ProtocolError(`a method came within a message on channel ${channel}`)
      const frame = readMethod(input, channel)
      if (input.offset < input.end) throw new ProtocolError(`${frame.name} is longer than its fields`)
      if (carriesMessage(frame.name)) this.assemblies[channel] = { frame, missing: -1, headerSize: 0 }
      else frames.push(frame)
      return
    }
    if (assembly === undefined || (type === FRAME_HEADER) !== assembly.missing < 0) {
      throw new ProtocolError(`a ${type === FRAME_HEADER ? "header" : "body"} came out of order on channel ${channel}`)
    }
    if (type === FRAME_HEADER) this.readHeader(input, assembly)
    else this.readBody(input, assembly)
    if (assembly.missing === 0) {
      this.assemblies[channel] = undefined
      this.heldHeaderBytes -= assembly.headerSize
      frames.push(assembly.frame)
    }
  }

  private readHeader(input: ByteReader, assembly: Assembly): void {
    assembly.headerSize = input.end - input.offset
    this.heldHeaderBytes += assembly.headerSize
    if (this.heldHeaderBytes > MAX_HELD_HEADER_BYTES) {
      throw new ProtocolError(`the headers of unfinished messages add up to more than ${MAX_HELD_HEADER_BYTES} bytes`)
    }
    const size = readBodySize(input)
    if (size > MAX_MESSAGE_SIZE) {
      throw new ProtocolError(`a body of ${size} bytes is over the limit of ${MAX_MESSAGE_SIZE}`)
    }
    assembly.frame.properties = readProperties(input)
    if (input.offset < input.end) throw new ProtocolError("a content header is longer than its properties")
    assembly.missing = assembly.frame.bodySize = size
  }

  private readBody(input: ByteReader, assembly: Assembly): void {
    const { frame, missing } = assembly
    const piece = input.bytes(input.end - input.offset)
    if (piece.length > missing) throw new ProtocolError("a body is longer than its header says")
    assembly.missing -= piece.length
    if (frame.bodySize > this.maxMessageSize || piece.length === 0) return
    if (piece.length === frame.bodySize) {
      frame.body = piece
      return
    }
    if (missing === frame.bodySize) {
      this.assemblingBytes += frame.bodySize
      if (this.assemblingBytes > 2 * this.maxMessageSize) {
        throw new ProtocolError(`unfinished messages add up to more than ${2 * this.maxMessageSize} bytes`)
      }
      frame.body = new Uint8Array(Buffer.allocUnsafeSlow(frame.bodySize).buffer)
    }
    frame.body.set(piece, frame.bodySize - missing)
    if (assembly.missing === 0) this.assemblingBytes -= frame.bodySize
  }
}
