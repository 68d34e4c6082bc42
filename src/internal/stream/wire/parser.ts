/**
 * Bytes to frames. A frame within one read is a view of it, and one that spans reads is put together with one copy.
 * The negotiated frame size does not bound a chunk, so chunks have a limit of their own, over which only the header is kept.
 */
import { ByteReader } from "../../bytes/byteReader.js"
import { ProtocolError } from "../../bytes/codecErrors.js"
import { asBuffer } from "../../bytes/text.js"
import { type Chunk, CHUNK_HEADER_SIZE, readChunk } from "./chunk.js"
import { readArray, readString } from "./fields.js"
import { KEY, RESPONSE } from "./protocol.js"

/** What the broker sends to one publisher or subscription. */
export type MemberFrame =
  | { readonly name: "PublishConfirm"; readonly id: number; readonly publishingIds: ReadonlyArray<number> }
  | {
      readonly name: "PublishError"
      readonly id: number
      readonly errors: ReadonlyArray<{ readonly publishingId: number; readonly code: number }>
    }
  | { readonly name: "Deliver"; readonly id: number; readonly chunk: Chunk }
  | { readonly name: "ConsumerUpdate"; readonly id: number; readonly correlationId: number; readonly isActive: boolean }

export type Frame =
  | MemberFrame
  | { readonly name: "Answer"; readonly key: number; readonly correlationId: number; readonly content: ByteReader }
  | { readonly name: "MetadataUpdate"; readonly stream: string }
  | { readonly name: "Tune"; readonly frameMax: number; readonly heartbeatSeconds: number }
  | { readonly name: "Close"; readonly correlationId: number; readonly code: number; readonly reason: string }

const SIZE_FIELD = 4
const KEY_AND_VERSION = 4
/** The limit for every frame but a chunk's. */
const MAX_FRAME_SIZE = 16 * 1024 * 1024
/** Deliver's key, version and subscription id, and the chunk's header. */
const DELIVER_HEAD = KEY_AND_VERSION + 1 + CHUNK_HEADER_SIZE

const readFrame = (bytes: Buffer, isWhole: boolean): Frame | undefined => {
  const input = new ByteReader(bytes)
  const key = input.u16()
  input.skip(2)
  switch (key) {
    case KEY.Deliver:
      return { name: "Deliver", id: input.u8(), chunk: readChunk(input, isWhole) }
    case KEY.PublishConfirm:
      return { name: "PublishConfirm", id: input.u8(), publishingIds: readArray(input, () => input.u64()) }
    case KEY.PublishError:
      return {
        name: "PublishError",
        id: input.u8(),
        errors: readArray(input, () => ({ publishingId: input.u64(), code: input.u16() }))
      }
    case KEY.ConsumerUpdate:
      return { name: "ConsumerUpdate", correlationId: input.u32(), id: input.u8(), isActive: input.u8() !== 0 }
    case KEY.MetadataUpdate:
      input.skip(2)
      return { name: "MetadataUpdate", stream: readString(input) }
    case KEY.Tune:
      return { name: "Tune", frameMax: input.u32(), heartbeatSeconds: input.u32() }
    case KEY.Close:
      return { name: "Close", correlationId: input.u32(), code: input.u16(), reason: readString(input) }
    // Credit is refused for a subscription that is inactive or has ended, and the client learns both in other ways.
    case KEY.Credit | RESPONSE:
    case KEY.Heartbeat:
      return undefined
  }
  // RabbitMQ 3.10 leaves the bit out of two answers.
  const isAnswer = (key & RESPONSE) !== 0 || key === KEY.Route || key === KEY.Partitions
  if (!isAnswer) throw new ProtocolError(`a frame has the unknown key ${key}`)
  return { name: "Answer", key: key & ~RESPONSE, correlationId: input.u32(), content: input }
}

export class Parser {
  /** The size field and the key of the next frame, which together decide what is kept of it. */
  private readonly head = Buffer.alloc(SIZE_FIELD + 2)
  private headFill = 0
  private partial: Buffer | undefined = undefined
  private size = 0
  private seen = 0

  constructor(private readonly maxChunkSize: number) {}

  /** Throws `ProtocolError`, after it has added the frames before the fault. */
  parse(chunk: Uint8Array, frames: Array<Frame>): void {
    const bytes = asBuffer(chunk)
    const add = (frame: Frame | undefined) => frame !== undefined && frames.push(frame)
    for (let at = 0; at < bytes.length;) {
      const { head, partial } = this
      if (partial !== undefined) {
        const step = Math.min(this.size - this.seen, bytes.length - at)
        if (this.seen < partial.length) bytes.copy(partial, this.seen, at, at + step)
        at += step
        if ((this.seen += step) < this.size) return
        this.partial = undefined
        add(readFrame(partial, partial.length === this.size))
        continue
      }
      const start = at - this.headFill
      while (this.headFill < head.length && at < bytes.length) head[this.headFill++] = bytes[at++]!
      if (this.headFill < head.length) return
      this.headFill = 0
      const size = (this.size = head.readUInt32BE(0))
      const kept = this.keptOf(size, head.readUInt16BE(SIZE_FIELD))
      const end = start + SIZE_FIELD + size
      if (start >= 0 && end <= bytes.length) {
        add(readFrame(bytes.subarray(start + SIZE_FIELD, end), kept === size))
        at = end
      } else {
        this.partial = Buffer.allocUnsafeSlow(kept)
        this.seen = head.copy(this.partial, 0, SIZE_FIELD)
      }
    }
  }

  private keptOf(size: number, key: number): number {
    if (key === KEY.Deliver && size > DELIVER_HEAD) return size - DELIVER_HEAD > this.maxChunkSize ? DELIVER_HEAD : size
    if (size >= KEY_AND_VERSION && size <= MAX_FRAME_SIZE) return size
    throw new ProtocolError(
      `a frame announces ${size} bytes, but may have from ${KEY_AND_VERSION} to ${MAX_FRAME_SIZE}`
    )
  }
}
