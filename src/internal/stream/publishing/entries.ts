/** What one publishing id stands for, and the frames that carry it. */
import { ByteWriter } from "../../bytes/byteWriter.js"
import type { Linked } from "../../data/linkedList.js"
import type { Compression } from "../message/compression.js"
import { writeString } from "../wire/fields.js"
import {
  CODECS,
  KEY,
  PUBLISH_OVERHEAD,
  PUBLISHING_ID_SIZE,
  SUB_ENTRY,
  SUB_ENTRY_HEADER_SIZE
} from "../wire/protocol.js"
import type { OutgoingMessage } from "./outgoingMessage.js"

/** It is sent again exactly as it is: other groups under the same ids would defeat deduplication. */
export interface Entry extends Linked<Entry> {
  readonly id: number
  /** All that its confirm completes. */
  readonly messages: Array<OutgoingMessage>
  /** Unset for a plain entry, which is its first message. */
  readonly subEntry: Uint8Array | undefined
}

export const entrySize = ({ messages, subEntry }: Entry): number =>
  subEntry === undefined ? messages[0]!.entrySize : PUBLISHING_ID_SIZE + subEntry.length

/** The most bytes of messages in a sub-entry. A reader has to unpack it whole, and it must fit a frame even if it does not shrink. */
export const subEntryRoom = (frameMax: number): number =>
  Math.min(1024 * 1024, frameMax - PUBLISH_OVERHEAD - PUBLISHING_ID_SIZE - SUB_ENTRY_HEADER_SIZE)

/** Throws what the codec throws. */
export const packSubEntry = (
  messages: ReadonlyArray<OutgoingMessage>,
  size: number,
  compression: Compression | undefined
): Uint8Array => {
  const plain = new ByteWriter(size)
  for (const message of messages) message.copyTo(plain)
  const unpacked = plain.take()
  const packed = compression === undefined ? unpacked : compression.compress(unpacked)
  if (!(packed instanceof Uint8Array)) throw new Error("it gave no bytes")
  const isSmaller = compression !== undefined && packed.length < size
  const stored = isSmaller ? packed : unpacked
  const out = new ByteWriter(SUB_ENTRY_HEADER_SIZE + stored.length)
  out.u8(SUB_ENTRY | (isSmaller ? CODECS.indexOf(compression.name) << 4 : 0))
  out.u16(messages.length)
  out.u32(size)
  out.longString(stored)
  return out.take()
}

/** Writes entries in as few Publish frames as their sizes allow. Those with a filter value need frames of version 2. */
export class PublishFrames {
  private mark = 0
  private count = 0
  private version = 0

  constructor(
    private readonly out: ByteWriter,
    private readonly publisherId: number,
    private readonly frameMax: number
  ) {}

  add(entry: Entry): void {
    const { out } = this
    const message = entry.messages[0]!
    const version = entry.subEntry === undefined && message.filterValue !== undefined ? 2 : 1
    if (version !== this.version || out.length - this.mark + entrySize(entry) > this.frameMax) {
      this.end()
      this.mark = out.openLength()
      out.u16(KEY.Publish)
      out.u16((this.version = version))
      out.u8(this.publisherId)
      out.u32(0)
    }
    this.count++
    out.i64(entry.id)
    if (version === 2) writeString(out, message.filterValue!)
    if (entry.subEntry === undefined) message.copyTo(out)
    else out.bytes(entry.subEntry)
  }

  end(): void {
    if (this.count === 0) return
    const { mark, out } = this
    out.closeLength(mark)
    out.view.setUint32(out.start + mark + PUBLISH_OVERHEAD - 4, this.count)
    this.count = this.version = 0
  }
}
