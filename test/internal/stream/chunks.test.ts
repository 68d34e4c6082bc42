import { gzipSync } from "node:zlib"
import * as fc from "effect/FastCheck"
import { expect, it } from "vitest"
import { unpackWith } from "../../../src/internal/stream/message/compression.js"
import { type Chunk, ChunkCursor } from "../../../src/internal/stream/wire/chunk.js"
import { type Frame, Parser } from "../../../src/internal/stream/wire/parser.js"
import { forAll } from "../../support/property.js"
import { deliverFrame, sized, subEntry } from "./bytes.js"

const entries = (...texts: Array<string>) => Buffer.concat(texts.map((text) => sized(Buffer.from(text))))
const packed = entries("d", "e")
const MIXED = [entries("a"), subEntry(0, 2, 10, entries("b", "c")), subEntry(1, 2, 10, gzipSync(packed)), entries("f")]

const chunksOf = (reads: ReadonlyArray<Buffer>, maxSize = 1000): Array<Chunk> => {
  const parser = new Parser(maxSize)
  const frames: Array<Frame> = []
  for (const read of reads) parser.parse(read, frames)
  return frames.flatMap((frame) => (frame.name === "Deliver" ? [frame.chunk] : []))
}

const messagesOf = (chunk: Chunk, from = 0, maxUnpacked = 1000) => {
  const cursor = new ChunkCursor(chunk, from, unpackWith([]), maxUnpacked)
  const found: Array<string> = []
  while (cursor.next()) {
    const { buffer, end, nextOffset, offset, problem, start } = cursor
    found.push(problem === undefined ? `${offset}${buffer.toString("utf8", start, end)}` : `${offset}-${nextOffset}?`)
  }
  return found.join(" ")
}

it("reads plain entries and sub-entries of one chunk, from any offset", () => {
  const [chunk] = chunksOf([deliverFrame(10, 6, MIXED)])
  expect([0, 12, 14, 16].map((from) => messagesOf(chunk!, from))).toEqual([
    "10a 11b 12c 13d 14e 15f",
    "12c 13d 14e 15f",
    "14e 15f",
    ""
  ])
})

it("finds the same chunks wherever the reads end, also after one that is over the limit", () => {
  const large = deliverFrame(6, 1, [sized(Buffer.alloc(2000))])
  const bytes = Buffer.concat([deliverFrame(0, 6, MIXED), large, deliverFrame(7, 1, [entries("g")])])
  forAll(fc.array(fc.oneof(fc.nat(200), fc.nat(bytes.length))), (cuts) => {
    const ends = [...cuts.sort((a, b) => a - b), bytes.length]
    const reads = ends.map((end, index) => bytes.subarray(ends[index - 1] ?? 0, end))
    expect(chunksOf(reads).map((chunk) => messagesOf(chunk))).toEqual(["0a 1b 2c 3d 4e 5f", "6-7?", "7g"])
  })
})

it("lets no sub-entry claim the offsets of a later chunk", () => {
  const [chunk] = chunksOf([deliverFrame(0, 2, [subEntry(0, 500, 5, entries("a"))])])
  expect(messagesOf(chunk!)).toBe("0a 1-2?")
})

it("refuses a chunk whose offsets cannot be counted", () => {
  expect(() => chunksOf([deliverFrame(2 ** 53 - 2, 6, MIXED)])).toThrow("beyond 2^53")
})

it("loses only the sub-entry that declares too much", () => {
  expect(messagesOf(chunksOf([deliverFrame(0, 6, MIXED)])[0]!, 0, 9)).toBe("0a 1b 2c 3-5? 5f")
})
