/**
 * What one raw channel has to send: acks, then methods, then messages.
 * A message that has begun is finished before anything else on its channel, so its frames go out as a unit.
 */
import type { ByteWriter } from "../../bytes/byteWriter.js"
import type { WriteBuffer, WriteListener } from "../../bytes/writeBuffer.js"
import { Deque } from "../../data/deque.js"
import type { FrameSource, SocketWriter } from "../../transport/socketWriter.js"
import { FRAME_BODY, FRAME_END, FRAME_OVERHEAD } from "../wire/protocol.js"

/** A message, encoded for no channel in particular. `afterWrite` runs once: after its last frame, or the raw connection's end. */
export interface Content extends WriteListener {
  /** From `start` to `end`: the method frame, the header frame and, if it is small, the body frame. */
  readonly buffer: Buffer
  readonly start: number
  readonly headerAt: number
  readonly bodyAt: number
  readonly end: number
  /** A body that is not in `buffer`. */
  readonly segments: ReadonlyArray<Uint8Array> | undefined
  readonly bodySize: number
}

export interface ContentSource {
  /** The returned message counts as sent: it takes the next confirm number, and can no longer be withdrawn. */
  next(): Content | undefined
}

export interface AckSource {
  writeAcks(out: ByteWriter): void
  readonly hasUnsent: boolean
}

interface Unfinished {
  readonly content: Content
  readonly segments: ReadonlyArray<Uint8Array>
  index: number
  offset: number
  missing: number
}

const setChannel = (buffer: Buffer, frameAt: number, channel: number): void => {
  buffer[frameAt + 1] = channel >> 8
  buffer[frameAt + 2] = channel
}

export class ChannelWriter implements FrameSource {
  isAwake = false
  acks: AckSource | undefined = undefined
  source: ContentSource | undefined = undefined
  /** Runs once all that is queued has been handed to the writer. */
  onDrained: (() => void) | undefined = undefined

  private readonly methods = new Deque<Uint8Array>()
  private unfinished: Unfinished | undefined = undefined

  constructor(
    private readonly writer: SocketWriter,
    private readonly channel: number,
    private readonly frameMax: number
  ) {}

  /** How many methods are waiting for the writer. */
  get backlog(): number {
    return this.methods.size
  }

  wake(): void {
    this.writer.wake(this)
  }

  send(frames: Uint8Array): void {
    this.methods.push(frames)
    this.wake()
  }

  fill(writeBuffer: WriteBuffer, limit: number): boolean {
    if (this.unfinished !== undefined && !this.continueBody(writeBuffer, limit)) return true
    if (this.acks?.hasUnsent) this.acks.writeAcks(writeBuffer.out)
    while (this.methods.size > 0) writeBuffer.out.bytes(this.methods.shift()!)
    this.onDrained?.()

    while (writeBuffer.size < limit) {
      const content = this.source?.next()
      if (content === undefined) return false
      this.begin(writeBuffer, content)
      if (this.unfinished !== undefined && !this.continueBody(writeBuffer, limit)) break
    }
    return true
  }

  /** The raw connection has ended. */
  abort(): void {
    const content = this.unfinished?.content
    this.unfinished = undefined
    if (content !== undefined) this.writer.afterLastWrite({ afterWrite: () => content.afterWrite(false) })
  }

  private begin(writeBuffer: WriteBuffer, content: Content): void {
    const { bodyAt, buffer, end, segments, start } = content
    setChannel(buffer, start, this.channel)
    setChannel(buffer, content.headerAt, this.channel)
    if (bodyAt < end) setChannel(buffer, bodyAt, this.channel)
    writeBuffer.addRange(buffer, start, end)
    if (segments !== undefined) this.unfinished = { content, segments, index: 0, offset: 0, missing: content.bodySize }
    else writeBuffer.notify(content)
  }

  /** Returns whether the body is complete. */
  private continueBody(writeBuffer: WriteBuffer, limit: number): boolean {
    const body = this.unfinished!
    while (body.missing > 0) {
      if (writeBuffer.size >= limit) return false
      this.writeBodyFrame(writeBuffer, body)
    }
    this.unfinished = undefined
    writeBuffer.notify(body.content)
    return true
  }

  private writeBodyFrame(writeBuffer: WriteBuffer, body: Unfinished): void {
    let room = Math.min(body.missing, this.frameMax - FRAME_OVERHEAD)
    body.missing -= room
    const out = writeBuffer.out
    out.u8(FRAME_BODY)
    out.u16(this.channel)
    out.u32(room)
    while (room > 0) {
      const segment = body.segments[body.index]
      if (segment === undefined) throw new RangeError("a body shrank or was detached before its release")
      const size = Math.min(room, segment.length - body.offset)
      if (size > 0) {
        writeBuffer.lend(segment.subarray(body.offset, body.offset + size))
        body.offset += size
        room -= size
      }
      if (body.offset >= segment.length) {
        body.index++
        body.offset = 0
      }
    }
    writeBuffer.out.u8(FRAME_END)
  }
}
