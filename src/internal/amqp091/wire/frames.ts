/** The prefix and the end marker around the payload of a frame. */
import type { ByteWriter } from "../../bytes/byteWriter.js"
import { FRAME_END, FRAME_PREFIX_SIZE } from "./protocol.js"

/** Returns the mark for `endFrame`. */
export const beginFrame = (out: ByteWriter, type: number, channel: number): number => {
  const at = out.claim(FRAME_PREFIX_SIZE)
  out.buffer[at] = type
  out.view.setUint16(at + 1, channel)
  return out.length
}

/** Returns the size of the payload. */
export const endFrame = (out: ByteWriter, mark: number): number => {
  const size = out.closeLength(mark)
  out.u8(FRAME_END)
  return size
}
