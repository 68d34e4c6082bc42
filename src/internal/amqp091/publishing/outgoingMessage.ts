/**
 * One message, from its call to its outcome.
 *
 * Its frames are encoded at the call, which is also what validates it. They and the body are held by count: once until
 * the outcome is known, as a resend may read them, and once more while a write is reading them. The last hold to end
 * frees the memory and runs `release`.
 */
import type { Content } from "../raw/channelWriter.js"
import { refuse } from "../../errors/validate.js"
import type { Linked } from "../../data/linkedList.js"
import type { ByteWriter } from "../../bytes/byteWriter.js"
import { writePublish } from "../wire/methodCodec.js"
import { writeHeader } from "../wire/properties.js"
import { describe, FRAME_BODY, FRAME_OVERHEAD, MIN_FRAME_SIZE } from "../wire/protocol.js"
import { BlockPool } from "../../bytes/blockPool.js"
import {
  type Body,
  checkExpiration,
  checkRoutingHeaders,
  DIRECT_REPLY_TO,
  type Message
} from "../../message/message.js"
import { openRecord, type Slab } from "../../bytes/slabs.js"
import { snapshotBytes } from "./snapshots.js"
import type { Submission } from "./pendingPublish.js"

/** `waiting` has no slot yet. `queued` is in the publisher's `Queue`, and `ready` is next for the writer. */
export type Stage = "waiting" | "queued" | "ready" | "sent" | "done"

export interface Limits {
  readonly frameMax: number
  readonly maxMessageSize: number
}

/** Such a body is one frame on any raw connection. */
const INLINE_BODY = MIN_FRAME_SIZE - FRAME_OVERHEAD

const refuseBody = (body: unknown): never =>
  refuse("body", `must be a string, a Uint8Array or an array of them, but is ${describe(body)}`)

const sizeOf = (body: Body): number => {
  if (body instanceof Uint8Array) return body.length
  if (typeof body === "string") return Buffer.byteLength(body)
  if (!Array.isArray(body)) return refuseBody(body)
  let size = 0
  for (const segment of body) size += segment instanceof Uint8Array ? segment.length : refuseBody(body)
  return size
}

const writeBody = (out: ByteWriter, body: Body): void => {
  if (body instanceof Uint8Array) out.bytes(body)
  else if (typeof body === "string") out.utf8(body)
  else for (const segment of body) out.bytes(segment)
}

const writeBodyFrame = (out: ByteWriter, body: Body): void => {
  const mark = out.openFrame(FRAME_BODY, 0)
  writeBody(out, body)
  out.closeFrame(mark)
}

const segmentsOf = (body: Body): ReadonlyArray<Uint8Array> =>
  body instanceof Uint8Array ? [body] : typeof body === "string" ? [Buffer.from(body)] : [...body]

export const headerTooLarge = (size: number, frameMax: number): string =>
  `and the other properties must fit one frame of ${frameMax} bytes, but take ${size}`

export class OutgoingMessage implements Content, Linked<OutgoingMessage> {
  previous: OutgoingMessage | undefined = undefined
  next: OutgoingMessage | undefined = undefined
  stage: Stage = "waiting"

  readonly exchange: string
  readonly routingKey: string
  readonly mandatory: boolean
  readonly userId: string | undefined
  readonly replyTo: string | undefined
  readonly bodySize: number
  /** What it counts towards the limit on bytes. */
  readonly size: number
  buffer: Buffer
  start: number
  headerAt: number
  bodyAt: number
  end: number
  segments: ReadonlyArray<Uint8Array> | undefined = undefined

  /** Whether it has been sent before, with no answer. */
  mayHaveArrived = false
  /** Whether it was unconfirmed when the broker closed the connection over something that it was sent. */
  isSuspect = false

  /** The caller's body, until it is copied. Only text stays here beyond the call's encoding, as it cannot change. */
  private uncopied: Body | undefined = undefined
  private release: (() => void) | undefined = undefined
  private slab: Slab | undefined
  private holds = 1

  /** Throws if the message is invalid. `copiesNow` saves a second pass over a small body, but takes memory early. */
  constructor(
    readonly submission: Submission,
    readonly index: number,
    message: Message,
    limits: Limits,
    copiesNow: boolean
  ) {
    const { body, exchange = "", expiration, headers, release, routingKey = "" } = message
    const bodySize = (this.bodySize = sizeOf(body))
    if (bodySize > limits.maxMessageSize) {
      refuse("body", `must be at most ${limits.maxMessageSize} bytes, but has ${bodySize}`)
    }
    if (expiration !== undefined) checkExpiration(expiration)
    if (headers) checkRoutingHeaders(headers)
    if (release !== undefined && typeof release !== "function") refuse("release", "must be a function")
    this.exchange = exchange
    this.routingKey = routingKey
    this.userId = message.userId
    this.replyTo = message.replyTo
    this.mandatory = message.mandatory ?? (exchange === "" && !String(routingKey).startsWith(DIRECT_REPLY_TO))

    const out = openRecord()
    writePublish(out, exchange, routingKey, this.mandatory)
    const headerAt = out.length
    // The broker strips line breaks when it declares a name, so one that has them can match nothing.
    if (hasLineBreak(exchange || routingKey))
      refuse(exchange ? "exchange" : "routingKey", "must not contain a line break")
    const headerSize = writeHeader(out, 0, bodySize, message) + FRAME_OVERHEAD
    if (headerSize > limits.frameMax) refuse("headers", headerTooLarge(headerSize, limits.frameMax))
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

  /** In place of `takeOwnership`, for a message that may wait behind any number of others. */
  takeSnapshot(): void {
    const body = this.uncopied
    if (body === undefined || typeof body === "string") return
    this.uncopied = undefined
    this.segments = [snapshotBytes(segmentsOf(body))]
  }

  /** Copies the body into the publisher's own memory, if it is still the caller's. */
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

  /** A body that was lent may have been detached or resized since, and its frames would then break the raw connection. */
  get isWhole(): boolean {
    return this.segments === undefined || sizeOf(this.segments) === this.bodySize
  }

  /** Call as it is handed to the writer. */
  markSent(): void {
    this.stage = "sent"
    this.holds++
  }

  /** For one that stays in the ledger after its outcome, where a late return is compared with its frames. */
  keepFrames(): void {
    this.slab = undefined
  }

  afterWrite(isWritten: boolean): void {
    this.submission.owner.written(this, isWritten)
    this.unref()
  }

  unref(): void {
    if (--this.holds > 0) return
    this.slab?.unref()
    const release = this.release
    this.segments = this.uncopied = this.release = undefined
    if (release !== undefined) this.submission.owner.runRelease(release)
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
