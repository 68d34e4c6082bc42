/** The content header frame: the size of the body, and the message's properties. */
import type { ByteReader } from "../../bytes/byteReader.js"
import type { ByteWriter } from "../../bytes/byteWriter.js"
import { checkInteger, ProtocolError } from "../../bytes/codecErrors.js"
import type { Properties } from "../../data/properties.js"
import { readTable } from "./decodeTable.js"
import { writeTable, writeTimestamp } from "./encodeTable.js"
import { beginFrame, endFrame } from "./frames.js"
import { CLASS_BASIC, FRAME_HEADER } from "./protocol.js"

const CONTENT_TYPE = 0x8000
const CONTENT_ENCODING = 0x4000
const HEADERS = 0x2000
const DELIVERY_MODE = 0x1000
const PRIORITY = 0x0800
const CORRELATION_ID = 0x0400
const REPLY_TO = 0x0200
const EXPIRATION = 0x0100
const MESSAGE_ID = 0x0080
const TIMESTAMP = 0x0040
const TYPE = 0x0020
const USER_ID = 0x0010
const APP_ID = 0x0008
const CLUSTER_ID = 0x0004

const TRANSIENT = 1
const PERSISTENT = 2

const writeText = (out: ByteWriter, flag: number, field: string, value: string): number => {
  out.shortString(field, value)
  return flag
}

/** Writes a whole header frame, and returns the size of its payload. */
export const writeHeader = (out: ByteWriter, channel: number, bodySize: number, from: Properties): number => {
  const mark = beginFrame(out, FRAME_HEADER, channel)
  out.u32(CLASS_BASIC << 16)
  out.i64(bodySize)
  const flagsAt = out.length
  out.u16(0)

  const { appId, clusterId, contentEncoding, contentType, correlationId, expiration, headers } = from
  const { messageId, priority, replyTo, timestamp, type, userId } = from
  let flags = DELIVERY_MODE
  if (contentType !== undefined) flags |= writeText(out, CONTENT_TYPE, "contentType", contentType)
  if (contentEncoding !== undefined) flags |= writeText(out, CONTENT_ENCODING, "contentEncoding", contentEncoding)
  if (headers !== undefined) {
    flags |= HEADERS
    writeTable(out, "headers", headers)
  }
  out.u8(from.persistent === false ? TRANSIENT : PERSISTENT)
  if (priority !== undefined) {
    flags |= PRIORITY
    out.u8(checkInteger("priority", priority, 0, 0xff))
  }
  if (correlationId !== undefined) flags |= writeText(out, CORRELATION_ID, "correlationId", correlationId)
  if (replyTo !== undefined) flags |= writeText(out, REPLY_TO, "replyTo", replyTo)
  if (expiration !== undefined) flags |= writeText(out, EXPIRATION, "expiration", String(expiration))
  if (messageId !== undefined) flags |= writeText(out, MESSAGE_ID, "messageId", messageId)
  if (timestamp !== undefined) {
    flags |= TIMESTAMP
    writeTimestamp(out, "timestamp", timestamp)
  }
  if (type !== undefined) flags |= writeText(out, TYPE, "type", type)
  if (userId !== undefined) flags |= writeText(out, USER_ID, "userId", userId)
  if (appId !== undefined) flags |= writeText(out, APP_ID, "appId", appId)
  if (clusterId !== undefined) flags |= writeText(out, CLUSTER_ID, "clusterId", clusterId)

  out.view.setUint16(out.start + flagsAt, flags)
  return endFrame(out, mark)
}

/** Reads the start of a header frame's payload. `readProperties` reads the rest. */
export const readBodySize = (input: ByteReader): number => {
  const classId = input.u16()
  if (classId !== CLASS_BASIC) throw new ProtocolError(`a content header names class ${classId}`)
  input.skip(2)
  return input.u64()
}

/** `expiration` is always text, and `timestamp` always a `bigint`. */
export const readProperties = (input: ByteReader): Properties => {
  const flags = input.u16()
  return {
    contentType: flags & CONTENT_TYPE ? input.repeatedString() : undefined,
    contentEncoding: flags & CONTENT_ENCODING ? input.repeatedString() : undefined,
    headers: flags & HEADERS ? readTable(input, "keepRaw") : undefined,
    persistent: flags & DELIVERY_MODE ? input.u8() === PERSISTENT : false,
    priority: flags & PRIORITY ? input.u8() : undefined,
    correlationId: flags & CORRELATION_ID ? input.shortString() : undefined,
    replyTo: flags & REPLY_TO ? input.shortString() : undefined,
    expiration: flags & EXPIRATION ? input.repeatedString() : undefined,
    messageId: flags & MESSAGE_ID ? input.shortString() : undefined,
    timestamp: flags & TIMESTAMP ? input.big64() : undefined,
    type: flags & TYPE ? input.repeatedString() : undefined,
    userId: flags & USER_ID ? input.repeatedString() : undefined,
    appId: flags & APP_ID ? input.repeatedString() : undefined,
    clusterId: flags & CLUSTER_ID ? input.repeatedString() : undefined
  }
}
