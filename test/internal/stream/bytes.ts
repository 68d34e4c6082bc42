// Chunks and their entries, written without the library's encoders.
import { crc32 } from "node:zlib"

const u32 = (value: number) => Buffer.from(value.toString(16).padStart(8, "0"), "hex")

/** With a 32-bit size in front, as a frame or a plain entry has. */
export const sized = (bytes: Uint8Array) => Buffer.concat([u32(bytes.length), bytes])

export const subEntry = (codec: number, count: number, unpackedSize: number, stored: Uint8Array) =>
  Buffer.concat([Buffer.of(0x80 | (codec << 4)), u32(count).subarray(2), u32(unpackedSize), sized(stored)])

export const deliverFrame = (firstOffset: number, records: number, entries: ReadonlyArray<Buffer>) => {
  const data = Buffer.concat(entries)
  const header = Buffer.alloc(48)
  header[0] = 0x50
  header.writeUInt16BE(entries.length, 2)
  header.writeUInt32BE(records, 4)
  header.writeBigUInt64BE(BigInt(firstOffset), 24)
  header.writeUInt32BE(crc32(data), 32)
  header.writeUInt32BE(data.length, 36)
  // A trailer and a Bloom filter are announced, and never sent.
  header.writeUInt32BE(22, 40)
  header[44] = 16
  return sized(Buffer.concat([Buffer.of(0, 8, 0, 1, 7), header, data]))
}
