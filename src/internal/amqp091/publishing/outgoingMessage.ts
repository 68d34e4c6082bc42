/**
 * One message, from its call to its outcome.
 *
 * Its frames are encoded at the call, which is also what validates it. The frames and the body have a reference count:
 * one until the outcome is known, as a resend may read them, and one while a socket write reads them. The last `unref`
 * frees the memory and runs `release`.
 */
import { BlockPool } from "../../bytes/blockPool.js"
import type { ByteWriter } from "../../bytes/byteWriter.js"
import { openRecord, type Slab } from "../../bytes/slabs.js"
import type { Linked } from "../../data/linkedList.js"
import { refuse } from "../../errors/validate.js"
import type { Body, Message } from "../../message/message.js"
import { segmentsOf, sizeOf, writeBody } from "../../publishing/body.js"
import { StagedMessage } from "../../publishing/messageStage.js"
import type { PendingPublish } from "../../publishing/pendingPublish.js"
import type { Outgoing } from "../../publishing/protocol.js"
import { snapshotBytes } from "../../publishing/snapshotBytes.js"
import type { ManagedConnection } from "../managed/managedConnection.js"
import type { Content } from "../raw/channelWriter.js"
import { beginFrame, endFrame } from "../wire/frames.js"
import { writePublish } from "../wire/methodCodec.js"
import { writeHeader } from "../wire/properties.js"
import { FRAME_BODY, FRAME_OVERHEAD, MIN_FRAME_SIZE } from "../wire/protocol.js"
import { checkRoutingHeaders, DIRECT_REPLY_TO, withValidExpiration } from "./brokerRules.js"

/** A body of up to this size fits one frame at any negotiated frame size, so it can be framed in advance. */
const INLINE_BODY = MIN_FRAME_SIZE - FRAME_OVERHEAD

const writeBodyFrame = (out: ByteWriter, body: Body): void => {
  const mark = beginFrame(out, FRAME_BODY, 0)
  writeBody(out, body)
  endFrame(out, mark)
}

export const headerTooLarge = (size: number, frameMax: number): string =>
  `and the other properties must fit one frame of ${frameMax} bytes, but take ${size}`

export class OutgoingMessage extends StagedMessage implements Content, Outgoing, Linked<OutgoingMessage> {
  previous: OutgoingMessage | undefined = undefined
  next: OutgoingMessage | undefined = undefined

  readonly exchange: string
  routingKey: string
  readonly mandatory: boolean
  /** The further routing keys of its `CC` and `BCC` headers. */
  readonly otherKeys: ReadonlyArray<unknown> | undefined
  readonly userId: string | undefined
  readonly replyTo: string | undefined
  readonly bodySize: number
  readonly size: number
  /** The record's count of renamed queues at the call. */
  readonly renames: number
  buffer: Buffer
  start: number
  headerAt: number
  bodyAt: number
  end: number
  segments: ReadonlyArray<Uint8Array> | undefined = undefined

  mayHaveArrived = false
  /** Whether it was unconfirmed when the broker closed the connection and blamed a publish. See `PoisonProbe`. */
  isSuspect = false
  /** Whether it has been sent again because the broker refused a later message. */
  wasResentForAnother = false

  /** The caller's body, until it is copied. Only text stays here beyond the call's encoding, as it cannot change. */
  private uncopied: Body | undefined = undefined
  private release: (() => void) | undefined = undefined
  private slab: Slab | undefined
  private refs = 1

  /** Throws if the message is invalid. `copiesNow` saves a second pass over a small body, but takes memory early. */
  constructor(
    readonly pending: PendingPublish,
    readonly index: number,
    message: Message,
    { latest, record, settings }: ManagedConnection,
    copiesNow: boolean
  ) {
    super()
    const { body, exchange = "", expiration, headers, release, routingKey = "" } = message
    const bodySize = (this.bodySize = sizeOf(body))
    if (bodySize > settings.maxMessageSize) {
      refuse("body", `must be at most ${settings.maxMessageSize} bytes, but has ${bodySize}`)
    }
    const properties = expiration === undefined ? message : withValidExpiration(message, expiration)
    if (headers) checkRoutingHeaders(headers)
    if (release !== undefined && typeof release !== "function") refuse("release", "must be a function")
    this.renames = record.renames
    this.exchange = exchange
    this.routingKey = routingKey
    this.otherKeys = headers && (headers.CC ?? headers.BCC) !== undefined ? [headers.CC, headers.BCC].flat() : undefined
    this.userId = message.userId
    this.replyTo = message.replyTo
    this.mandatory = message.mandatory ?? (exchange === "" && !String(routingKey).startsWith(DIRECT_REPLY_TO))

    const out = openRecord()
    writePublish(out, exchange, routingKey, this.mandatory)
    const headerAt = out.length
    // The broker strips line breaks when it declares a name, so one that has them can match nothing.
    if (hasLineBreak(exchange || routingKey))
      refuse(exchange ? "exchange" : "routingKey", "must not contain a line break")
    const headerSize = writeHeader(out, 0, bodySize, properties) + FRAME_OVERHEAD
    if (headerSize > latest.frameMax) refuse("headers", headerTooLarge(headerSize, latest.frameMax))
    const bodyAt = out.length

    if (bodySize > 0) {
      if (release !== undefined) this.segments = segmentsOf(body)
      else if (copiesNow && bodySize <= INLINE_BODY) writeBodyFrame(out, body)
      else this.uncopied = body
    }
    this.release = release
    this.slab = out.hold()
    this.size = bodyAt + bodySize
    this.buffer = out.buffer
    this.start = out.start
    this.headerAt = out.start + headerAt
    this.bodyAt = out.start + bodyAt
    this.end = out.offset
  }

  takeSnapshot(): void {
    const body = this.uncopied
    if (body === undefined || typeof body === "string") return
    this.uncopied = undefined
    this.segments = [snapshotBytes(segmentsOf(body))]
  }

  takeOwnership(pool: BlockPool): void {
    const body = this.uncopied
    if (body === undefined) return
    this.uncopied = undefined
    if (this.bodySize <= INLINE_BODY) this.moveBesideBody(body)
    else if (this.bodySize < BlockPool.SMALLEST_BODY) {
      const out = openRecord()
      writeBody(out, body)
      const slab = out.hold()
      this.segments = [out.take()]
      this.release = () => slab.unref()
    } else {
      const blocks = (this.segments = pool.copy(segmentsOf(body), this.bodySize))
      this.release = () => pool.giveBack(blocks)
    }
  }

  /**
   * False if the caller has detached or resized a zero-copy body. Sending that would be a frame error, which closes the
   * connection.
   */
  get isWhole(): boolean {
    return this.segments === undefined || sizeOf(this.segments) === this.bodySize
  }

  /** The old frames' memory is not reused, as an earlier write may still read it. */
  readdress(routingKey: string): void {
    if (routingKey === this.routingKey) return
    this.routingKey = routingKey
    const out = openRecord()
    writePublish(out, this.exchange, routingKey, this.mandatory)
    const methodSize = out.length
    out.bytes(this.buffer.subarray(this.headerAt, this.end))
    this.slab = out.hold()
    this.buffer = out.buffer
    this.start = out.start
    this.bodyAt += out.start + methodSize - this.headerAt
    this.headerAt = out.start + methodSize
    this.end = out.offset
  }

  /** Call as it is handed to the writer. */
  markSent(): void {
    this.advance("send")
    this.refs++
  }

  /** Stops the frames' memory from being reused: a message that has timed out may still be compared with a late return. */
  keepFrames(): void {
    this.slab = undefined
  }

  afterWrite(isWritten: boolean): void {
    this.pending.window.written(this, isWritten)
    this.unref()
  }

  unref(): void {
    if (--this.refs > 0) return
    this.slab?.unref()
    const release = this.release
    this.segments = this.uncopied = this.release = undefined
    if (release !== undefined) this.pending.window.runRelease(release)
  }

  private moveBesideBody(body: Body): void {
    const out = openRecord()
    out.bytes(this.buffer.subarray(this.start, this.end))
    writeBodyFrame(out, body)
    this.slab?.unref()
    this.slab = out.hold()
    const shift = out.start - this.start
    this.buffer = out.buffer
    this.start += shift
    this.headerAt += shift
    this.bodyAt += shift
    this.end = out.offset
  }
}

const hasLineBreak = (name: string): boolean => name.includes("\n") || name.includes("\r")
