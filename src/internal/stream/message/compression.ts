/** The codecs of sub-entries, and the checksum of chunks. */
import * as Zlib from "node:zlib"
import { rootOf } from "../../errors/secrets.js"
import { refuse } from "../../errors/validate.js"
import type { Unpack } from "../wire/chunk.js"
import { CODECS } from "../wire/protocol.js"

/** A codec for sub-entries. For Snappy and LZ4, other clients expect the framed formats. */
export interface Compression {
  readonly name: "gzip" | "snappy" | "lz4" | "zstd"
  /** It must not keep `bytes`. */
  readonly compress: (bytes: Uint8Array) => Uint8Array
  /** `size` is what the publisher declared. It must throw rather than make more than that. */
  readonly decompress: (bytes: Uint8Array, size: number) => Uint8Array
}

export const gzip: Compression = {
  name: "gzip",
  compress: (bytes) => Zlib.gzipSync(bytes),
  decompress: (bytes, size) => Zlib.gunzipSync(bytes, { maxOutputLength: Math.max(size, 1) })
}

/** Throws `InvalidInput`. */
export const checkCompression = (field: string, codec: Compression): Compression =>
  CODECS.indexOf(codec?.name) > 0 && typeof codec.compress === "function" && typeof codec.decompress === "function"
    ? codec
    : refuse(field, `must have a name (${CODECS.slice(1).join(", ")}), and the functions compress and decompress`)

export const unpackWith =
  (codecs: ReadonlyArray<Compression>): Unpack =>
  (number, stored, size) => {
    const name = CODECS[number] ?? `codec ${number}`
    const codec = [...codecs, gzip].find((each) => each.name === name)
    if (codec === undefined)
      throw new Error(`it is compressed with ${name}. Give the consumer that codec in compressions`)
    let unpacked: Uint8Array
    try {
      unpacked = codec.decompress(stored, size)
    } catch (error) {
      throw new Error(`it does not unpack with ${name} to the declared ${size} bytes: ${rootOf(error).message}`, {
        cause: error
      })
    }
    if (unpacked.length !== size) throw new Error(`it unpacks to ${unpacked.length} bytes, but declares ${size}`)
    return unpacked
  }

/** A gzip file ends with the CRC-32 of its content, and the size. */
const crc32OfGzip = (bytes: Uint8Array): number => {
  const stored = Zlib.gzipSync(bytes, { level: 0 })
  return stored.readUInt32LE(stored.length - 8)
}

/** Node has its own from 20.15 on. */
export const crc32: (bytes: Uint8Array) => number = Zlib.crc32 ?? crc32OfGzip
