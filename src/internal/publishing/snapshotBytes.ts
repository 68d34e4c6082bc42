/** Copies of bodies, for messages that cannot get the publisher's own memory at once. */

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
