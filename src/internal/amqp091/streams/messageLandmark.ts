/** A stream has no id that a client can ask for. It is known again by a message that it held at an offset. */
import { asBuffer } from "../../bytes/text.js"
import { hashBytes, hashKey } from "../../data/murmur3.js"
import type { Landmark } from "../../handlers/progress.js"
import { oversizeOf } from "../consuming/delivery.js"
import type { Frame } from "../wire/methodCodec.js"

/** Every delivery is hashed, so a large body counts only by its size and its two ends. */
const END_BYTES = 1024

const hashBody = (body: Buffer): number =>
  body.length <= 2 * END_BYTES
    ? hashBytes(body)
    : (hashBytes(body.subarray(0, END_BYTES)) + 31 * hashBytes(body.subarray(-END_BYTES))) >>> 0

/** The digest is a stored format. It leaves out the headers, which broker versions convert differently. */
export class MessageLandmark implements Landmark {
  private readonly bodyHash: number | undefined
  private readonly bodySize: number
  private readonly properties: Frame<"basic.deliver">["properties"]

  constructor(
    readonly offset: number,
    frame: Frame<"basic.deliver">
  ) {
    // This cannot wait until the digest is asked for, since a handler may change the body.
    this.bodyHash = oversizeOf(frame) === undefined ? hashBody(asBuffer(frame.body)) : undefined
    this.bodySize = frame.bodySize
    this.properties = frame.properties
  }

  get digest(): string | undefined {
    if (this.bodyHash === undefined) return undefined
    const { correlationId, messageId, timestamp } = this.properties
    return `${this.bodySize}-${this.bodyHash}-${hashKey([messageId, correlationId, timestamp].join("\n"))}`
  }
}
