import * as fc from "effect/FastCheck"
import assert from "node:assert/strict"
import { carriesMessage, encodeMethod, type Frame } from "../../src/internal/amqp091/wire/methodCodec.js"
import { type MethodName, methods } from "../../src/internal/amqp091/wire/methods.js"
import { Parser } from "../../src/internal/amqp091/wire/parser.js"
import { writeHeader } from "../../src/internal/amqp091/wire/properties.js"
import { MAX_FRAME_SIZE } from "../../src/internal/amqp091/wire/protocol.js"
import { argumentsOf, properties } from "../internal/amqp091/wire/arbitraries.js"
import { allocatedBy, frame, headerFrame, HEARTBEAT, join, written } from "../internal/amqp091/wire/bytes.js"
import { mutate, WIRE_TOKENS } from "./mutate.js"
import type { Random } from "./Random.js"
import { checkRoundTrip, orProtocolError, validTables } from "./tables.js"
import type { Target } from "./Target.js"

const FRAME_MAX = 4096
/** Small, so that bodies fall on both sides of it. */
const MAX_MESSAGE = 3000

const payloadOf = (bytes: Buffer): Buffer => bytes.subarray(7, -1)

const outcome = (chunks: ReadonlyArray<Buffer>, size: number): { frames: Array<Frame>; error: string | undefined } => {
  const parser = new Parser(FRAME_MAX, MAX_MESSAGE)
  const frames: Array<Frame> = []
  let error: string | undefined
  const allocated = allocatedBy(() => {
    error = orProtocolError(() => void chunks.forEach((chunk) => parser.parse(chunk, frames)))?.message
  })
  // Beyond copies of what has arrived, only one frame and the unfinished bodies may be allocated on the peer's word.
  assert.ok(allocated <= 2 * size + MAX_FRAME_SIZE + 8 + 2 * MAX_MESSAGE, `allocated ${allocated} bytes`)
  return { frames, error }
}

const split = (random: Random, input: Buffer): Array<Buffer> => {
  const longest = random.pick(input.length < 500 ? [2, 9, 100] : [40, 1000, 10_000])
  const chunks: Array<Buffer> = []
  for (let at = 0; at < input.length; at += chunks.at(-1)!.length) {
    chunks.push(input.subarray(at, at + random.below(longest)))
  }
  return chunks
}

export const frames = (seed: number): Target => {
  const payloads = (names: ReadonlyArray<MethodName>) =>
    names.flatMap((name) =>
      fc.sample(argumentsOf(name), { seed, numRuns: 8 }).map((args) => payloadOf(encodeMethod(0, name, args)))
    )
  const names = Object.keys(methods) as Array<MethodName>
  const plain = payloads(names.filter((name) => !carriesMessage(name)))
  const carriers = payloads(names.filter(carriesMessage))
  const propertyLists = [
    ...fc
      .sample(properties, { seed, numRuns: 200 })
      .map((from) => payloadOf(written((out) => writeHeader(out, 0, 0, from))).subarray(12)),
    ...validTables(seed).map((headers) => join("2000", headers))
  ]

  /** The frames of one heartbeat, method or message. */
  const unit = (random: Random): Array<Buffer> => {
    const channel = random.pick([0, 1, 1, 2, 65_535])
    if (random.oneIn(10)) return [HEARTBEAT]
    if (random.oneIn(2)) return [frame(1, channel, random.pick(plain))]
    const pieces = random.some(0, 3, () => Buffer.alloc(random.below(random.pick([4, 50, 3000])), random.below(256)))
    const size = pieces.reduce((sum, piece) => sum + piece.length, 0)
    return [
      frame(1, channel, random.pick(carriers)),
      headerFrame(channel, size, random.pick(propertyLists)),
      ...pieces.filter((piece) => size > 0 || piece.length > 0).map((piece) => frame(3, channel, piece))
    ]
  }

  return {
    name: "frames",
    generate(random) {
      const all = random.some(1, 4, () => unit(random)).flat()
      const [chosen] = all.splice(random.below(all.length), random.oneIn(8) ? 1 : 0)
      // One frame out of its place, or missing.
      if (chosen !== undefined) all.splice(random.below(all.length + 1), 0, ...random.some(0, 2, () => chosen))
      else if (random.oneIn(3)) return mutate(random, Buffer.concat(all), WIRE_TOKENS)
      else {
        // A sound frame around a broken payload reaches the decoders behind the framing.
        const at = random.below(all.length)
        const bytes = all[at]!
        all[at] = frame(bytes[0]!, bytes.readUInt16BE(1), mutate(random, payloadOf(bytes), WIRE_TOKENS))
      }
      return Buffer.concat(all)
    },
    check(input, random) {
      const whole = outcome([input], input.length)
      assert.deepEqual(outcome(split(random, input), input.length), whole)
      for (const { body, bodySize, properties } of whole.frames) {
        assert.equal(body.length, bodySize > MAX_MESSAGE ? 0 : bodySize)
        if (properties.headers !== undefined) checkRoundTrip(properties.headers)
      }
      return whole.error === undefined
    }
  }
}
