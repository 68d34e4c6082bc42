/** An AMQP 1.0 message: a run of sections, each a described value. */
import { ByteReader } from "../bytes/byteReader.js"
import type { ByteWriter } from "../bytes/byteWriter.js"
import { ProtocolError } from "../bytes/codecErrors.js"
import { ValueDecoder } from "./decodeValue.js"
import { writeSized, writeValue } from "./encodeValue.js"
import { DESCRIBED, type Entries, FORMAT_CODES, isList, isTagged, type Value } from "./values.js"

export type Body =
  | { readonly type: "data"; readonly sections: ReadonlyArray<Uint8Array> }
  | { readonly type: "sequence"; readonly sections: ReadonlyArray<ReadonlyArray<Value>> }
  | { readonly type: "value"; readonly value: Value }

/** The header and the properties are lists, whose fields have the places that `HEADER` and `PROPERTY` give. */
export interface Sections {
  header?: ReadonlyArray<Value> | undefined
  deliveryAnnotations?: Entries | undefined
  messageAnnotations?: Entries | undefined
  properties?: ReadonlyArray<Value> | undefined
  applicationProperties?: Entries | undefined
  body?: Body | undefined
  footer?: Entries | undefined
}

export const HEADER = { durable: 0, priority: 1, ttl: 2, firstAcquirer: 3, deliveryCount: 4 } as const

export const PROPERTY = {
  messageId: 0,
  userId: 1,
  to: 2,
  subject: 3,
  replyTo: 4,
  correlationId: 5,
  contentType: 6,
  contentEncoding: 7,
  absoluteExpiryTime: 8,
  creationTime: 9,
  groupId: 10,
  groupSequence: 11,
  replyToGroupId: 12
} as const

const FIRST_SECTION = 0x70
const SMALL_ULONG = 0x53

/** In the order of their descriptors' numbers, each with the name that may stand for its number. */
const SECTIONS = [
  ["header", "amqp:header:list"],
  ["deliveryAnnotations", "amqp:delivery-annotations:map"],
  ["messageAnnotations", "amqp:message-annotations:map"],
  ["properties", "amqp:properties:list"],
  ["applicationProperties", "amqp:application-properties:map"],
  ["data", "amqp:data:binary"],
  ["sequence", "amqp:amqp-sequence:list"],
  ["value", "amqp:amqp-value:*"],
  ["footer", "amqp:footer:map"]
] as const

type SectionName = (typeof SECTIONS)[number][0]

const CODES = Object.fromEntries(SECTIONS.map(([name], index) => [name, FIRST_SECTION + index])) as Record<
  SectionName,
  number
>

const sectionOf = (descriptor: Value): SectionName | undefined => {
  if (!isTagged(descriptor)) return undefined
  if (descriptor.type === "ulong") return SECTIONS[Number(descriptor.value) - FIRST_SECTION]?.[0]
  return descriptor.type === "symbol" ? SECTIONS.find(([, symbol]) => symbol === descriptor.value)?.[0] : undefined
}

const malformed = (problem: string): never => {
  throw new ProtocolError(problem)
}

const asList = (name: SectionName, value: Value): ReadonlyArray<Value> =>
  isList(value) ? value : value === null ? [] : malformed(`its ${name} section is not a list`)

const asMap = (name: SectionName, value: Value): Entries =>
  isTagged(value) && value.type === "map"
    ? value.value
    : value === null
      ? []
      : malformed(`its ${name} section is not a map`)

/** Throws `ProtocolError`. The sections may come in any order, as the broker does not check it. */
export const decodeSections = (bytes: Buffer): Sections => {
  if (bytes[0] !== DESCRIBED) malformed("it is not an AMQP 1.0 message")
  const input = new ByteReader(bytes)
  const decoder = new ValueDecoder(input)
  const sections: Sections = {}
  const data: Array<Uint8Array> = []
  const sequence: Array<ReadonlyArray<Value>> = []
  const setBody = (body: Body): void => {
    const { type } = sections.body ?? {}
    if (type !== undefined && (type !== body.type || type === "value")) malformed("it has more than one body")
    sections.body = body
  }
  while (input.offset < input.end) {
    const name = (input.u8() === DESCRIBED && sectionOf(decoder.read())) || malformed("it has an unknown section")
    const value = decoder.read()
    if (name === "header" || name === "properties") sections[name] = asList(name, value)
    else if (name === "value") setBody({ type: name, value })
    else if (name === "sequence") {
      sequence.push(asList(name, value))
      setBody({ type: name, sections: sequence })
    } else if (name === "data") {
      data.push(
        value instanceof Uint8Array ? value : value === null ? new Uint8Array() : malformed("its data is not binary")
      )
      setBody({ type: name, sections: data })
    } else sections[name] = asMap(name, value)
  }
  return sections
}

/** Where the body starts, if the range holds one data section and nothing else. Otherwise -1. */
export const bareDataAt = (bytes: Buffer, start: number, end: number): number => {
  if (end - start < 5 || bytes[start] !== DESCRIBED || bytes[start + 1] !== SMALL_ULONG) return -1
  if (bytes[start + 2] !== CODES.data) return -1
  const code = bytes[start + 3]
  if (code === FORMAT_CODES.binary[1]) return bytes[start + 4] === end - start - 5 ? start + 5 : -1
  return code === FORMAT_CODES.binary[0] && end - start >= 8 && bytes.readUInt32BE(start + 4) === end - start - 8
    ? start + 8
    : -1
}

const writeDescriptor = (out: ByteWriter, code: number): void => {
  out.u16(SMALL_ULONG)
  out.u8(code)
}

const writeSection = (out: ByteWriter, name: SectionName, value: Value | undefined): void => {
  if (value === undefined) return
  writeDescriptor(out, CODES[name])
  writeValue(out, value)
}

const mapOf = (entries: Entries | undefined): Value | undefined => entries && { type: "map", value: entries }

/** Starts a data section. The caller writes its bytes. */
export const beginData = (out: ByteWriter, size: number): void => {
  writeDescriptor(out, CODES.data)
  writeSized(out, "binary", size)
}

/** Throws `EncodeError`. */
export const writeSections = (out: ByteWriter, sections: Sections): void => {
  const { body } = sections
  writeSection(out, "header", sections.header)
  writeSection(out, "deliveryAnnotations", mapOf(sections.deliveryAnnotations))
  writeSection(out, "messageAnnotations", mapOf(sections.messageAnnotations))
  writeSection(out, "properties", sections.properties)
  writeSection(out, "applicationProperties", mapOf(sections.applicationProperties))
  if (body?.type === "value") writeSection(out, "value", body.value)
  else if (body !== undefined) for (const each of body.sections) writeSection(out, body.type, each)
  writeSection(out, "footer", mapOf(sections.footer))
}
