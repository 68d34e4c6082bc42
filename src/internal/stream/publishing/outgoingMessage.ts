/**
 * One message, from its call to its outcome. It is encoded at the call, which is also what validates it, as a 32-bit
 * size and an AMQP 1.0 message. The sender copies those bytes into each write, so no socket ever holds them.
 */
import { beginData, writeSections } from "../../amqp10/message.js"
import type { ByteWriter } from "../../bytes/byteWriter.js"
import { checkBigInteger } from "../../bytes/codecErrors.js"
import { openRecord, type Slab } from "../../bytes/slabs.js"
import type { Linked } from "../../data/linkedList.js"
import { checkText, refuse } from "../../errors/validate.js"
import { FILTER_VALUE } from "../../message/filterValue.js"
import type { Body } from "../../message/message.js"
import { segmentsOf, sizeOf, writeBody } from "../../publishing/body.js"
import { StagedMessage } from "../../publishing/messageStage.js"
import type { PendingPublish } from "../../publishing/pendingPublish.js"
import type { Outgoing } from "../../publishing/protocol.js"
import { snapshotBytes } from "../../publishing/snapshotBytes.js"
import type { StreamMessage } from "../message/streamMessage.js"
import { envelopeSections } from "../message/writeMessage.js"
import { PUBLISH_OVERHEAD, PUBLISHING_ID_SIZE } from "../wire/protocol.js"

export interface EncodeRules {
  readonly stream: string
  readonly frameMax: number
  readonly isOldForm: boolean
  readonly canFilter: boolean
}

/** A body beyond this is not copied for each message that waits for a slot: many may share one buffer. */
const SMALL_BODY = 4096
const LENGTH_SIZE = 4

const checkPublishingId = (id: number | bigint): number =>
  Number(checkBigInteger("publishingId", id, 0n, BigInt(Number.MAX_SAFE_INTEGER)))

export const tooLarge = (size: number, frameMax: number): string =>
  `and its properties take ${size} bytes in a frame, but the connection's frameMax is ${frameMax}`

export class OutgoingMessage extends StagedMessage implements Outgoing, Linked<OutgoingMessage> {
  previous: OutgoingMessage | undefined = undefined
  next: OutgoingMessage | undefined = undefined

  readonly exchange = ""
  /** The stream, or its partition once that is known. */
  routingKey: string
  readonly key: string | undefined
  /** The user's own. */
  readonly publishingId: number | undefined
  readonly filterValue: string | undefined
  readonly size: number
  /** What it takes in a Publish frame by itself. */
  readonly entrySize: number
  /** It stays `sent` while it waits to be sent again, and that alone tells its outcome. */
  readonly mayHaveArrived = false

  private buffer: Buffer
  private start: number
  private end: number
  private uncopied: Body | undefined = undefined
  private slab: Slab | undefined
  private readonly release: (() => void) | undefined

  /** Throws if the message is invalid. */
  constructor(
    readonly pending: PendingPublish,
    readonly index: number,
    message: StreamMessage,
    rules: EncodeRules,
    copiesNow: boolean
  ) {
    super()
    const { body, publishingId, release } = message
    const bodySize = sizeOf(body)
    if (release !== undefined && typeof release !== "function") refuse("release", "must be a function")
    const sections = envelopeSections(message, rules.isOldForm)
    const filterValue = message.filterValue ?? message.headers?.[FILTER_VALUE]
    this.filterValue =
      rules.canFilter && typeof filterValue === "string" ? checkText("filterValue", filterValue) : undefined
    this.routingKey = rules.stream
    this.key = message.key
    this.publishingId = publishingId === undefined ? undefined : checkPublishingId(publishingId)

    const out = openRecord()
    out.claim(LENGTH_SIZE)
    if (sections !== undefined) writeSections(out, sections)
    beginData(out, bodySize)
    this.size = out.length + bodySize
    this.entrySize =
      PUBLISHING_ID_SIZE + this.size + (this.filterValue === undefined ? 0 : 2 + Buffer.byteLength(this.filterValue))
    if (PUBLISH_OVERHEAD + this.entrySize > rules.frameMax)
      refuse("body", tooLarge(PUBLISH_OVERHEAD + this.entrySize, rules.frameMax))
    out.view.setUint32(out.start, this.size - LENGTH_SIZE)
    if (copiesNow || bodySize <= SMALL_BODY) writeBody(out, body)
    else this.uncopied = body
    this.release = release
    this.slab = out.hold()
    this.buffer = out.buffer
    this.start = out.start
    this.end = out.offset
  }

  takeSnapshot(): void {
    const body = this.uncopied
    if (body !== undefined && typeof body !== "string") this.uncopied = snapshotBytes(segmentsOf(body))
  }

  takeOwnership(): void {
    const body = this.uncopied
    if (body === undefined) return
    this.uncopied = undefined
    const out = openRecord()
    this.copyTo(out)
    writeBody(out, body)
    this.slab?.unref()
    this.slab = out.hold()
    this.buffer = out.buffer
    this.start = out.start
    this.end = out.offset
  }

  copyTo(out: ByteWriter): void {
    const at = out.claim(this.end - this.start)
    this.buffer.copy(out.buffer, at, this.start, this.end)
  }

  /** Its entry may yet be sent again, for another message with the same publishing id. */
  keepFrames(): void {
    this.slab = undefined
  }

  unref(): void {
    this.slab?.unref()
    this.slab = this.uncopied = undefined
    if (this.release !== undefined) this.pending.window.runRelease(this.release)
  }
}
