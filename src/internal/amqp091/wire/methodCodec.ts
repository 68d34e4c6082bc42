/**
 * Method frames to and from bytes, driven by the method table. The few methods that occur once for each message
 * also have a direct form, which tests hold equal to the table's.
 */
import type { ByteReader } from "../../bytes/byteReader.js"
import { ByteWriter } from "../../bytes/byteWriter.js"
import { checkInteger, ProtocolError } from "../../bytes/codecErrors.js"
import type { Properties } from "../../data/properties.js"
import { readTable } from "./decodeTable.js"
import { writeTable } from "./encodeTable.js"
import { beginFrame, endFrame } from "./frames.js"
import {
  type Arguments,
  type FieldType,
  type MethodName,
  methodName,
  methods,
  type PartialArguments
} from "./methods.js"
import { CLASS_BASIC, FRAME_METHOD } from "./protocol.js"

/** A method from the peer. For one that carries a message, the header and body frames are already joined to it. */
export interface MethodFrame<Name extends MethodName> {
  readonly channel: number
  readonly name: Name
  readonly args: Arguments<Name>
  properties: Properties
  body: Uint8Array
  /** Larger than `body.length` if the body was over the limit, and was skipped. */
  bodySize: number
}

export type Frame<Names extends MethodName = MethodName> = { [Name in Names]: MethodFrame<Name> }[Names]

const NO_PROPERTIES: Properties = {}
const NO_BYTES = new Uint8Array(0)

const writeField = (out: ByteWriter, field: string, type: Exclude<FieldType, "bit">, value: unknown): void => {
  switch (type) {
    case "octet":
      return out.u8(checkInteger(field, value ?? 0, 0, 0xff))
    case "short":
      return out.u16(checkInteger(field, value ?? 0, 0, 0xffff))
    case "long":
      return out.u32(checkInteger(field, value ?? 0, 0, 0xffff_ffff))
    case "longlong":
      return out.i64(checkInteger(field, value ?? 0, 0, Number.MAX_SAFE_INTEGER))
    case "shortstr":
      return out.shortString(field, value ?? "")
    case "longstr":
      return out.longString((value as Uint8Array | undefined) ?? NO_BYTES)
    case "table":
      return writeTable(out, field, value ?? {})
  }
}

/** One whole method frame. */
export const encodeMethod = <Name extends MethodName>(
  channel: number,
  name: Name,
  args: PartialArguments<Name>
): Buffer => {
  const { classId, fields, methodId } = methods[name]
  const values: Readonly<Record<string, unknown>> = args
  const out = new ByteWriter(64)
  const mark = beginFrame(out, FRAME_METHOD, channel)
  out.u16(classId)
  out.u16(methodId)
  // Neighbouring bits share a byte. No method has more than eight in a row.
  let bit = 0
  for (const [field, type] of Object.entries(fields)) {
    if (type === "bit") {
      if (bit === 0) out.u8(0)
      if (values[field]) out.buffer[out.offset - 1]! |= 1 << bit
      bit++
    } else {
      bit = 0
      writeField(out, field, type, values[field])
    }
  }
  endFrame(out, mark)
  return out.take()
}

export const writePublish = (out: ByteWriter, exchange: string, routingKey: string, mandatory: boolean): void => {
  const mark = beginFrame(out, FRAME_METHOD, 0)
  out.u32((CLASS_BASIC << 16) | 40)
  out.u16(0)
  out.shortString("exchange", exchange)
  out.shortString("routingKey", routingKey)
  out.u8(mandatory ? 1 : 0)
  endFrame(out, mark)
}

export type SettleMethod = "basic.ack" | "basic.nack" | "basic.reject"

/** `flag` is `multiple` for an ack, and `requeue` for a nack or a reject. */
export const writeSettle = (
  out: ByteWriter,
  channel: number,
  name: SettleMethod,
  tag: number,
  { multiple, requeue }: { multiple: boolean; requeue: boolean }
): void => {
  const mark = beginFrame(out, FRAME_METHOD, channel)
  out.u32((CLASS_BASIC << 16) | methods[name].methodId)
  out.i64(tag)
  out.u8(name === "basic.reject" ? Number(requeue) : Number(multiple) | (Number(requeue) << 1))
  endFrame(out, mark)
}

const readField = (input: ByteReader, type: Exclude<FieldType, "bit">): unknown => {
  switch (type) {
    case "octet":
      return input.u8()
    case "short":
      return input.u16()
    case "long":
      return input.u32()
    case "longlong":
      return input.u64()
    case "shortstr":
      return input.shortString()
    case "longstr":
      return input.bytes(input.u32()).slice()
    case "table":
      return readTable(input, "refuse")
  }
}

const readArguments = (input: ByteReader, name: MethodName): object => {
  const args: Record<string, unknown> = {}
  let bits = 0
  let bit = 0
  for (const [field, type] of Object.entries(methods[name].fields)) {
    if (type === "bit") {
      if (bit === 0) bits = input.u8()
      args[field] = (bits & (1 << bit++)) !== 0
    } else {
      bit = 0
      args[field] = readField(input, type)
    }
  }
  return args
}

const frame = (channel: number, name: MethodName, args: object): Frame =>
  ({ channel, name, args, properties: NO_PROPERTIES, body: NO_BYTES, bodySize: 0 }) as Frame

export const readMethod = (input: ByteReader, channel: number): Frame => {
  const classId = input.u16()
  const methodId = input.u16()
  if (classId === CLASS_BASIC && methodId === 60) {
    return frame(channel, "basic.deliver", {
      consumerTag: input.repeatedString(),
      deliveryTag: input.u64(),
      redelivered: (input.u8() & 1) !== 0,
      exchange: input.repeatedString(),
      routingKey: input.repeatedString()
    } satisfies Arguments<"basic.deliver">)
  }
  if (classId === CLASS_BASIC && methodId === 80) {
    return frame(channel, "basic.ack", {
      deliveryTag: input.u64(),
      multiple: (input.u8() & 1) !== 0
    } satisfies Arguments<"basic.ack">)
  }
  const name = methodName(classId, methodId)
  if (name === undefined) throw new ProtocolError(`method ${classId}.${methodId} is unknown`)
  return frame(channel, name, readArguments(input, name))
}

export const carriesMessage = (name: MethodName): boolean =>
  name === "basic.deliver" || name === "basic.get-ok" || name === "basic.return" || name === "basic.publish"
