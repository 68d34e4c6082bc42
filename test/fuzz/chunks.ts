import * as fc from "effect/FastCheck"
import assert from "node:assert/strict"
import { gzipSync } from "node:zlib"
import { writeSections } from "../../src/internal/amqp10/message.js"
import { ByteWriter } from "../../src/internal/bytes/byteWriter.js"
import { ProtocolError } from "../../src/internal/bytes/codecErrors.js"
import { unpackWith } from "../../src/internal/stream/message/compression.js"
import { StoredMessage } from "../../src/internal/stream/message/readMessage.js"
import { type Chunk, ChunkCursor } from "../../src/internal/stream/wire/chunk.js"
import { type Frame, Parser } from "../../src/internal/stream/wire/parser.js"
import { hex } from "../internal/amqp091/wire/bytes.js"
import { messages } from "../internal/amqp10/arbitraries.js"
import { deliverFrame, sized, subEntry } from "../internal/stream/bytes.js"
import { mutate, WIRE_TOKENS } from "./mutate.js"
import type { Random } from "./Random.js"
import type { Target } from "./Target.js"

const LIMIT = 32 * 1024
const TOKENS = [...WIRE_TOKENS, ..."005370 005372 005373 005375 005377 45 c0 d0 d1 e0 f0 b1 90".split(" ").map(hex)]

/** Returns whether every message could be read. Each offset of the chunk must be accounted for, once. */
const readsWhole = (chunk: Chunk): boolean => {
  const cursor = new ChunkCursor(chunk, 0, unpackWith([]), LIMIT)
  let isWhole = true
  let expected = chunk.firstOffset
  for (; cursor.next(); expected = cursor.nextOffset) {
    assert.ok(cursor.offset === expected && cursor.nextOffset > expected)
    try {
      if (cursor.problem !== undefined) isWhole = false
      else assert.ok(new StoredMessage("stream", cursor).body instanceof Uint8Array)
    } catch (error) {
      if (!(error instanceof ProtocolError)) throw error
      isWhole = false
    }
  }
  assert.equal(expected, chunk.firstOffset + chunk.records)
  return isWhole
}

/** Deliver frames with AMQP 1.0 messages, damaged at any level. */
export const chunks = (seed: number): Target => {
  const samples = fc.sample(messages, { seed, numRuns: 300 }).map((sections) => {
    const out = new ByteWriter(64)
    writeSections(out, sections)
    return Buffer.from(out.take())
  })
  const damaged = (random: Random, bytes: Buffer, oneIn: number) =>
    random.oneIn(oneIn) ? mutate(random, bytes, TOKENS) : bytes
  return {
    name: "stream chunks",
    generate(random) {
      const groups = random.some(1, 2, () => random.some(1, 2, () => sized(damaged(random, random.pick(samples), 3))))
      const entries = groups.flatMap((group) => {
        const plain = damaged(random, Buffer.concat(group), 10)
        const codec = random.pick([undefined, 0, 1])
        return codec === undefined
          ? group
          : [subEntry(codec, group.length, plain.length, codec ? gzipSync(plain) : plain)]
      })
      return damaged(random, deliverFrame(random.below(1000), groups.flat().length, entries), 3)
    },
    check(input, random) {
      const parser = new Parser(LIMIT)
      const frames: Array<Frame> = []
      const cut = random.below(input.length + 1)
      try {
        for (const read of [input.subarray(0, cut), input.subarray(cut)]) parser.parse(read, frames)
      } catch (error) {
        if (error instanceof ProtocolError) return false
        throw error
      }
      return frames.length > 0 && frames.every((frame) => frame.name === "Deliver" && readsWhole(frame.chunk))
    }
  }
}
