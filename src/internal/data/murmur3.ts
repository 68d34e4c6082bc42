/** MurmurHash3 for x86 in 32 bits, with the seed by which RabbitMQ's stream clients choose a partition. */
const SEED = 104_729

const rotateLeft = (value: number, bits: number): number => (value << bits) | (value >>> (32 - bits))
const scramble = (block: number): number => Math.imul(rotateLeft(Math.imul(block, 0xcc9e2d51), 15), 0x1b873593)

/** Unsigned. */
export const hashBytes = (bytes: Buffer): number => {
  const tail = bytes.length % 4
  const tailAt = bytes.length - tail
  let hash = SEED
  for (let at = 0; at < tailAt; at += 4) {
    hash = (Math.imul(rotateLeft(hash ^ scramble(bytes.readInt32LE(at)), 13), 5) + 0xe6546b64) | 0
  }
  if (tail > 0) hash ^= scramble(bytes.readUIntLE(tailAt, tail))
  hash ^= bytes.length
  hash = Math.imul(hash ^ (hash >>> 16), 0x85ebca6b)
  hash = Math.imul(hash ^ (hash >>> 13), 0xc2b2ae35)
  return (hash ^ (hash >>> 16)) >>> 0
}

export const hashKey = (key: string): number => hashBytes(Buffer.from(key))
