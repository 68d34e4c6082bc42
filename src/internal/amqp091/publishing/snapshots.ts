/** Copies of what a caller gave, for a message that cannot be encoded, or get the publisher's own memory, at once. */
import { ByteReader } from "../../bytes/byteReader.js"
import { ByteWriter } from "../../bytes/byteWriter.js"
import type { Table } from "../../data/table.js"
import { bytesOf, completed, type Message } from "../../message/message.js"
import { readTable } from "../wire/decodeTable.js"
import { writeTable } from "../wire/encodeTable.js"

/** The latest copy that was made from each piece of memory, while a message holds it. */
const latest = new WeakMap<ArrayBufferLike, WeakRef<Buffer>>()

const isEqual = (copy: Buffer, segments: ReadonlyArray<Uint8Array>): boolean => {
  let at = 0
  return segments.every((segment) => copy.subarray(at, (at += segment.length)).equals(segment)) && at === copy.length
}

/**
 * The bytes as they are now. Messages that are given the same unchanged buffer share one copy, so the copies take no
 * more memory than the caller's own data.
 */
export const snapshotBytes = (segments: ReadonlyArray<Uint8Array>): Uint8Array => {
  if (segments.length === 0) return new Uint8Array()
  const memory = segments[0]!.buffer
  const known = latest.get(memory)?.deref()
  if (known !== undefined && isEqual(known, segments)) return known
  const copy = Buffer.concat(segments)
  const reference = new WeakRef(copy)
  latest.set(memory, reference).set(copy.buffer, reference)
  return copy
}

const snapshotTable = (table: Table): Table => {
  const out = new ByteWriter(256)
  writeTable(out, "headers", table)
  return readTable(new ByteReader(out.take()), "keepRaw")
}

/**
 * The message as it is now, except that a body with `release` is not copied. An invalid one is left for the encoder to
 * refuse.
 */
export const snapshotMessage = (message: Message): Message => {
  try {
    const copy = completed(message)
    const { body, headers, release, timestamp } = copy
    const bytes = bytesOf(body)
    return {
      ...copy,
      body: bytes === undefined ? body : release === undefined ? snapshotBytes(bytes) : bytes,
      headers: headers && snapshotTable(headers),
      timestamp: timestamp instanceof Date ? new Date(timestamp) : timestamp
    }
  } catch {
    return message
  }
}
