/** The few frames that the benchmark writes itself. Independent of the client under test. */
import { Buffer } from "node:buffer"

export const METHOD = 1
export const HEADER = 2
export const BODY = 3
export const HEARTBEAT = 8
export const FRAME_END = 0xce
export const PREFIX_SIZE = 7
export const FRAME_MAX = 131072

export const octet = (value) => Buffer.of(value)
export const short = (value) => Buffer.of(value >>> 8, value)
export const long = (value) => Buffer.of(value >>> 24, value >>> 16, value >>> 8, value)
export const longLong = (value) => Buffer.concat([long(0), long(value)])
export const shortString = (text) => Buffer.concat([octet(Buffer.byteLength(text)), Buffer.from(text)])
export const longString = (value) => Buffer.concat([long(Buffer.byteLength(value)), Buffer.from(value)])

const field = (value) => {
  if (typeof value === "string") return [Buffer.from("S"), longString(value)]
  if (typeof value === "number") return [Buffer.from("I"), long(value)]
  if (typeof value === "boolean") return [Buffer.from("t"), octet(Number(value))]
  return [Buffer.from("F"), table(value)]
}

export const table = (entries) =>
  longString(Buffer.concat(Object.entries(entries).flatMap(([key, value]) => [shortString(key), ...field(value)])))

export const frame = (type, channel, ...parts) =>
  Buffer.concat([octet(type), short(channel), longString(Buffer.concat(parts)), octet(FRAME_END)])

export const method = (channel, classId, methodId, ...fields) =>
  frame(METHOD, channel, short(classId), short(methodId), ...fields)

/** Half strings and half integers, or `undefined` for none. */
export const sampleHeaders = (count) =>
  count === 0
    ? undefined
    : Object.fromEntries(Array.from({ length: count }, (_, at) => [`header-${at}`, at % 2 ? at * 1e5 : `value-${at}`]))

/** A whole persistent delivery, and where the low 32 bits of its tag go. */
export const delivery = ({ body, channel, consumerTag, frameMax, headers }) => {
  const tag = shortString(consumerTag)
  const fields = sampleHeaders(headers)
  const properties = fields === undefined ? [short(0x1000), octet(2)] : [short(0x3000), table(fields), octet(2)]
  const frames = [
    method(channel, 60, 60, tag, longLong(1), octet(0), shortString(""), shortString("bench")),
    frame(HEADER, channel, short(60), short(0), longLong(body.length), ...properties)
  ]
  const room = frameMax - PREFIX_SIZE - 1
  for (let at = 0; at < body.length; at += room) frames.push(frame(BODY, channel, body.subarray(at, at + room)))
  return { bytes: Buffer.concat(frames), tagAt: PREFIX_SIZE + 4 + tag.length + 4 }
}
