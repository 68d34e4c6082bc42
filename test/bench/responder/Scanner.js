/** Finds the frames in a byte stream. Bodies are only measured, never copied. */
import { Buffer } from "node:buffer"
import { BODY, FRAME_END, PREFIX_SIZE } from "./frames.js"

const PROTOCOL_HEADER_SIZE = 8

export class Scanner {
  /** The start of a frame that the last chunk ended in. */
  carry = undefined
  greeted = false
  /** The body frame being passed over. `bodyLeft` includes its end marker. */
  bodyLeft = 0
  bodySize = 0
  bodyChannel = 0

  /** `listener` has `onGreeting()`, `onBody(channel, size)` and `onFrame(type, channel, bytes, start, end)`. */
  constructor(listener) {
    this.listener = listener
  }

  /** Keeps no view of `chunk`, so the caller may reuse it. */
  scan(chunk) {
    const bytes = this.carry === undefined ? chunk : Buffer.concat([this.carry, chunk])
    let at = 0
    if (!this.greeted && bytes.length >= PROTOCOL_HEADER_SIZE) {
      this.greeted = true
      at = PROTOCOL_HEADER_SIZE
      this.listener.onGreeting()
    }
    if (this.greeted) at = this.scanFrames(bytes, at)
    this.carry = at < bytes.length ? Buffer.from(bytes.subarray(at)) : undefined
  }

  scanFrames(bytes, from) {
    let at = from
    for (;;) {
      if (this.bodyLeft > 0) {
        const passed = Math.min(this.bodyLeft, bytes.length - at)
        at += passed
        this.bodyLeft -= passed
        if (this.bodyLeft > 0) return at
        if (bytes[at - 1] !== FRAME_END) throw new Error("a body frame has no end marker")
        this.listener.onBody(this.bodyChannel, this.bodySize)
      }
      if (bytes.length - at < PREFIX_SIZE) return at
      const type = bytes[at]
      const channel = (bytes[at + 1] << 8) | bytes[at + 2]
      const size = bytes.readUInt32BE(at + 3)
      const start = at + PREFIX_SIZE
      if (type === BODY) {
        this.bodyChannel = channel
        this.bodySize = size
        this.bodyLeft = size + 1
        at = start
      } else {
        const end = start + size
        if (end >= bytes.length) return at
        if (bytes[end] !== FRAME_END) throw new Error("a frame has no end marker")
        this.listener.onFrame(type, channel, bytes, start, end)
        at = end + 1
      }
    }
  }
}
