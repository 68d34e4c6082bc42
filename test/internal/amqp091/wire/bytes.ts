/** Builds frames without the library's encoder, and runs its codec over whole buffers. */
import { ByteReader } from "../../../../src/internal/bytes/byteReader.js"
import { ByteWriter } from "../../../../src/internal/bytes/byteWriter.js"
import { readTable, type TooDeep } from "../../../../src/internal/amqp091/wire/decodeTable.js"
import { writeTable } from "../../../../src/internal/amqp091/wire/encodeTable.js"
import type { Table } from "../../../../src/internal/data/table.js"
import type { Frame } from "../../../../src/internal/amqp091/wire/methodCodec.js"
import { Parser } from "../../../../src/internal/amqp091/wire/parser.js"
import { EncodeError } from "../../../../src/internal/bytes/codecErrors.js"

export const FRAME_MAX = 131_072

/** Pairs of hexadecimal digits, with 'text' in single quotes for its UTF-8 bytes. Spaces mean nothing. */
export const hex = (source: string): Buffer =>
  Buffer.concat(
    source.split("'").map((part, index) => {
      if (index % 2 === 1) return Buffer.from(part)
      const digits = part.replace(/\s/g, "")
      if (!/^([0-9a-f]{2})*$/.test(digits)) throw new Error(`Not whole bytes: ${part}`)
      return Buffer.from(digits, "hex")
    })
  )

type Part = string | Uint8Array

export const join = (...parts: ReadonlyArray<Part>): Buffer =>
  Buffer.concat(parts.map((part) => (typeof part === "string" ? hex(part) : part)))

const unsigned = (value: number | bigint, size: number): Buffer => hex(value.toString(16).padStart(2 * size, "0"))

/** The parts after their 32-bit length, as in a table, an array or a long string. */
export const sized = (...parts: ReadonlyArray<Part>): Buffer => {
  const content = join(...parts)
  return join(unsigned(content.length, 4), content)
}

export const frame = (type: number, channel: number, ...payload: ReadonlyArray<Part>): Buffer =>
  join(unsigned(type, 1), unsigned(channel, 2), sized(...payload), "ce")

export const HEARTBEAT: Buffer = frame(8, 0)

export const deliverFrame = (channel: number): Buffer =>
  frame(1, channel, "003c 003c 01'c' 0000000000000001 00 01'e' 01'k'")

/** `properties` starts with the flags. */
export const headerFrame = (channel: number, bodySize: number | bigint, properties: Part = "0000"): Buffer =>
  frame(2, channel, "003c 0000", unsigned(bodySize, 8), properties)

export const delivery = (channel: number, body: Uint8Array, properties?: Part, frameMax = FRAME_MAX): Buffer => {
  const frames = [deliverFrame(channel), headerFrame(channel, body.length, properties)]
  for (let at = 0; at < body.length; at += frameMax - 8) {
    frames.push(frame(3, channel, body.subarray(at, at + frameMax - 8)))
  }
  return Buffer.concat(frames)
}

/** A table that is `depth` levels deep, counting itself. Built flat, since the depth can be in the thousands. */
export const nestedTable = (depth: number): Buffer =>
  join(...Array.from({ length: depth - 1 }, (_, at) => join(unsigned(7 * (depth - 1 - at), 4), "01'n' 'F'")), sized())

export const chunksOf = (bytes: Uint8Array, size: number): Array<Uint8Array> =>
  Array.from({ length: Math.ceil(bytes.length / size) }, (_, index) => bytes.subarray(index * size, (index + 1) * size))

export const parse = (chunks: Uint8Array | ReadonlyArray<Uint8Array>, parser = new Parser(FRAME_MAX)): Array<Frame> => {
  const frames: Array<Frame> = []
  for (const chunk of chunks instanceof Uint8Array ? [chunks] : chunks) parser.parse(chunk, frames)
  return frames
}

/** The slab is tiny, so that nearly every record has to move while it is written. */
export const written = (write: (out: ByteWriter) => unknown): Buffer => {
  const out = new ByteWriter(8)
  out.u8(0xee)
  out.begin()
  write(out)
  return out.take()
}

export const encodeTable = (table: unknown): Buffer => written((out) => writeTable(out, "headers", table))

export const decodeTable = (bytes: Buffer, tooDeep: TooDeep = "keepRaw"): Table =>
  readTable(new ByteReader(bytes), tooDeep)

/** The error of an encoding that has to fail. */
export const refusal = (encode: () => unknown): EncodeError => {
  try {
    encode()
  } catch (error) {
    if (error instanceof EncodeError) return error
    throw error
  }
  throw new Error("The value was encoded")
}

const allocators = {
  allocUnsafe: Buffer.allocUnsafe.bind(Buffer),
  allocUnsafeSlow: Buffer.allocUnsafeSlow.bind(Buffer)
}

/** The bytes of all buffers that `run` allocates, and so a bound on how many it copies. */
export const allocatedBy = (run: () => void): number => {
  let total = 0
  for (const name of ["allocUnsafe", "allocUnsafeSlow"] as const) {
    Buffer[name] = (size) => {
      total += size
      return allocators[name](size)
    }
  }
  try {
    run()
    return total
  } finally {
    Object.assign(Buffer, allocators)
  }
}
