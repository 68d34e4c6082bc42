/** The three forms of a body. */
import type { ByteWriter } from "../bytes/byteWriter.js"
import { describe } from "../bytes/codecErrors.js"
import { refuse } from "../errors/validate.js"
import type { Body } from "../message/message.js"

const refuseBody = (body: unknown): never =>
  refuse("body", `must be a string, a Uint8Array or an array of them, but is ${describe(body)}`)

export const sizeOf = (body: Body): number => {
  if (body instanceof Uint8Array) return body.length
  if (typeof body === "string") return Buffer.byteLength(body)
  if (!Array.isArray(body)) return refuseBody(body)
  let size = 0
  for (const segment of body) size += segment instanceof Uint8Array ? segment.length : refuseBody(body)
  return size
}

export const writeBody = (out: ByteWriter, body: Body): void => {
  if (body instanceof Uint8Array) out.bytes(body)
  else if (typeof body === "string") out.utf8(body)
  else for (const segment of body) out.bytes(segment)
}

export const segmentsOf = (body: Body): ReadonlyArray<Uint8Array> =>
  body instanceof Uint8Array ? [body] : typeof body === "string" ? [Buffer.from(body)] : [...body]
