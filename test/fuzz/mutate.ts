import { hex } from "../internal/amqp091/wire/bytes.js"
import type { Random } from "./Random.js"

/** Lengths at the edges, type tags, frame types, and bytes that are not UTF-8. */
export const WIRE_TOKENS: ReadonlyArray<Buffer> = [
  ..."00 01 02 03 08 7f 80 ce ff c0 c3 eda080 efbfbd 0000 ffff 7ff8 7f80".split(" "),
  ..."00000000 00000001 00001000 00001001 01000000 01000001 20000000 7fffffff 80000000 ffffffff".split(" "),
  ..."0020000000000000 8000000000000000 ffffffffffffffff".split(" "),
  ...Array.from("tbBsuIilLfdDSxTFAVU", (tag) => `'${tag}'`),
  "09'__proto__'",
  "01'7' 'b' 00",
  "'A' 00000000",
  "'F' 00000000"
].map(hex)

const MAX_SIZE = 64 * 1024

const mutateOnce = (random: Random, bytes: Buffer, tokens: ReadonlyArray<Buffer>): Buffer => {
  const at = random.below(bytes.length + 1)
  const span = 1 + random.below(random.pick([1, 8, 64]))
  const replace = (removed: number, ...inserted: Array<Uint8Array>) =>
    Buffer.concat([bytes.subarray(0, at), ...inserted, bytes.subarray(at + removed)])
  const token = random.pick(tokens)
  const byte = bytes[at] ?? 0
  // Most mutations keep the size, since the others rarely get past the first length field.
  switch (random.below(12)) {
    case 0:
      return replace(span)
    case 1:
      return replace(0, token)
    case 2:
      return random.oneIn(4) ? bytes.subarray(0, at) : replace(0, bytes.subarray(random.below(at), at))
    case 3: {
      const piece = bytes.subarray(at, at + span)
      return replace(0, Buffer.alloc(piece.length * random.below(random.pick([4, 1000])), piece.length ? piece : 0))
    }
    case 4:
      return replace(1, Buffer.of(random.below(256)))
    case 5:
    case 6:
      return replace(1, Buffer.of(byte + random.below(9) - 4))
    case 7:
    case 8:
      return replace(1, Buffer.of(byte ^ (1 << random.below(8))))
    default:
      return replace(token.length, token)
  }
}

/** Returns a changed copy, never the input. */
export const mutate = (random: Random, bytes: Buffer, tokens: ReadonlyArray<Buffer>): Buffer => {
  let result = bytes
  for (let left = random.pick([1, 1, 1, 2, 3, 8]); left > 0; left--) {
    result = mutateOnce(random, result, tokens).subarray(0, MAX_SIZE)
  }
  return result
}
