/** Copies of what a caller gave, for a message that cannot be encoded, or get the publisher's own memory, at once. */
import { ByteReader } from "../../bytes/byteReader.js"
import { ByteWriter } from "../../bytes/byteWriter.js"
import type { Table } from "../../data/table.js"
import { bytesOf, completed, type Message } from "../../message/message.js"
import { snapshotBytes } from "../../publishing/snapshotBytes.js"
import { readTable } from "../wire/decodeTable.js"
import { writeTable } from "../wire/encodeTable.js"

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
