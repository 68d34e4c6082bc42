/** The frames that a client sends, each request with the way to read its answer. */
import type { ByteReader } from "../../bytes/byteReader.js"
import { ByteWriter } from "../../bytes/byteWriter.js"
import { ProtocolError } from "../../bytes/codecErrors.js"
import {
  readArray,
  readMap,
  readSigned64,
  readString,
  type StringMap,
  writeMap,
  writeString,
  writeStrings
} from "./fields.js"
import { CODE, type CommandName, KEY, RESPONSE } from "./protocol.js"

/** A node, by the address that it advertises. */
export interface NodeAddress {
  readonly host: string
  readonly port: number
}

export interface Members {
  readonly leader: NodeAddress | undefined
  readonly replicas: ReadonlyArray<NodeAddress>
}

/** Where a subscription starts. */
export type OffsetSpec = "first" | "last" | number | { readonly timeMillis: number }

export interface Answer<A> {
  readonly code: number
  /** Unset unless the code is `Ok`. */
  readonly value: A | undefined
}

export interface Request<A> {
  readonly name: CommandName
  /** What it is about, for errors. */
  readonly stream: string
  write(out: ByteWriter): void
  read(input: ByteReader): Answer<A>
}

const frameOf = (key: number, write: (out: ByteWriter) => void): Uint8Array => {
  const out = new ByteWriter(64)
  const mark = out.openLength()
  out.u16(key)
  out.u16(1)
  write(out)
  out.closeLength(mark)
  return out.take()
}

export const encodeRequest = (request: Request<unknown>, correlationId: number): Uint8Array =>
  frameOf(KEY[request.name], (out) => {
    out.u32(correlationId)
    request.write(out)
  })

type Field = string | ((out: ByteWriter) => void)

const requestOf = <A = void>(
  name: CommandName,
  stream: string,
  fields: ReadonlyArray<Field>,
  readValue?: (input: ByteReader) => A
): Request<A> => ({
  name,
  stream,
  write: (out) => fields.forEach((field) => (typeof field === "string" ? writeString(out, field) : field(out))),
  read: (input) => {
    const code = input.u16()
    return { code, value: code === CODE.Ok ? readValue?.(input) : undefined }
  }
})

const byte =
  (value: number): Field =>
  (out) =>
    out.u8(value)
const short =
  (value: number): Field =>
  (out) =>
    out.u16(value)
const map =
  (value: StringMap): Field =>
  (out) =>
    writeMap(out, value)
const strings =
  (value: ReadonlyArray<string>): Field =>
  (out) =>
    writeStrings(out, value)

const writeOffset = (out: ByteWriter, spec: OffsetSpec): void => {
  if (typeof spec === "string") return out.u16(spec === "first" ? 1 : 2)
  out.u16(typeof spec === "number" ? 4 : 5)
  out.i64(typeof spec === "number" ? spec : spec.timeMillis)
}

const readStringMap = (input: ByteReader): StringMap => readMap(input, readString)
const readStrings = (input: ByteReader): Array<string> => readArray(input, readString)
const readCounter = (input: ByteReader): number => input.u64()

export const peerProperties = (properties: StringMap): Request<StringMap> =>
  requestOf("PeerProperties", "", [map(properties)], readStringMap)

export const saslHandshake = (): Request<Array<string>> => requestOf("SaslHandshake", "", [], readStrings)

export const saslAuthenticate = (mechanism: string, response: Uint8Array): Request<void> =>
  requestOf("SaslAuthenticate", "", [mechanism, (out) => out.longString(response)])

export const openVirtualHost = (vhost: string): Request<StringMap> => requestOf("Open", "", [vhost], readStringMap)

export const closeConnection = (): Request<void> => requestOf("Close", "", [short(CODE.Ok), "OK"])

export const createStream = (stream: string, settings: StringMap): Request<void> =>
  requestOf("Create", stream, [stream, map(settings)])

export const deleteStream = (stream: string): Request<void> => requestOf("Delete", stream, [stream])

export const createSuperStream = (
  name: string,
  partitions: ReadonlyArray<string>,
  bindingKeys: ReadonlyArray<string>,
  settings: StringMap
): Request<void> =>
  requestOf("CreateSuperStream", name, [name, strings(partitions), strings(bindingKeys), map(settings)])

export const deleteSuperStream = (name: string): Request<void> => requestOf("DeleteSuperStream", name, [name])

export const queryPartitions = (name: string): Request<Array<string>> =>
  requestOf("Partitions", name, [name], readStrings)

/** Some old brokers answer with one string, which may be null. A list starts with two zero bytes, and has more. */
const readRoute = (input: ByteReader): Array<string> =>
  input.end - input.offset > 2 && input.buffer.readUInt16BE(input.offset) === 0
    ? readStrings(input)
    : [readString(input)].filter(Boolean)

export const queryRoute = (name: string, key: string): Request<Array<string>> =>
  requestOf("Route", name, [key, name], readRoute)

export const streamStats = (stream: string): Request<Record<string, number>> =>
  requestOf("StreamStats", stream, [stream], (input) => readMap(input, readSigned64))

/** The answer has no code of its own, only one for each stream. */
export const queryMetadata = (stream: string): Request<Members> => ({
  ...requestOf<Members>("Metadata", stream, [strings([stream])]),
  read: (input) => {
    const nodes = new Map(
      readArray(input, () => [input.u16(), { host: readString(input), port: input.u32() }] as const)
    )
    if (input.u32() !== 1 || readString(input) !== stream) throw new ProtocolError("metadata came for another stream")
    const code = input.u16()
    const leader = nodes.get(input.u16())
    const replicas = readArray(input, () => nodes.get(input.u16())).filter((node) => node !== undefined)
    return { code, value: code === CODE.Ok ? { leader, replicas } : undefined }
  }
})

/** An empty reference turns deduplication off. */
export const declarePublisher = (id: number, reference: string, stream: string): Request<void> =>
  requestOf("DeclarePublisher", stream, [byte(id), reference, stream])

export const deletePublisher = (id: number): Request<void> => requestOf("DeletePublisher", "", [byte(id)])

export const queryPublisherSequence = (reference: string, stream: string): Request<number> =>
  requestOf("QueryPublisherSequence", stream, [reference, stream], readCounter)

/**
 * It always starts with one credit. The broker sends only while the credit is over half of what a subscription started
 * with, so any more would make single credits wait.
 */
export const subscribe = (id: number, stream: string, from: OffsetSpec, properties: StringMap): Request<void> =>
  requestOf("Subscribe", stream, [byte(id), stream, (out) => writeOffset(out, from), short(1), map(properties)])

export const unsubscribe = (id: number): Request<void> => requestOf("Unsubscribe", "", [byte(id)])

export const queryOffset = (reference: string, stream: string): Request<number> =>
  requestOf("QueryOffset", stream, [reference, stream], readCounter)

export const storeOffsetFrame = (reference: string, stream: string, offset: number): Uint8Array =>
  frameOf(KEY.StoreOffset, (out) => {
    writeString(out, reference)
    writeString(out, stream)
    out.i64(offset)
  })

export const creditFrame = (id: number, credit: number): Uint8Array =>
  frameOf(KEY.Credit, (out) => {
    out.u8(id)
    out.u16(credit)
  })

export const tuneFrame = (frameMax: number, heartbeatSeconds: number): Uint8Array =>
  frameOf(KEY.Tune, (out) => {
    out.u32(frameMax)
    out.u32(heartbeatSeconds)
  })

export const closeAnswerFrame = (correlationId: number): Uint8Array =>
  frameOf(KEY.Close | RESPONSE, (out) => {
    out.u32(correlationId)
    out.u16(CODE.Ok)
  })

/** With no offset, an activated subscription starts where Subscribe said. */
export const consumerUpdateAnswerFrame = (correlationId: number, from: OffsetSpec | undefined): Uint8Array =>
  frameOf(KEY.ConsumerUpdate | RESPONSE, (out) => {
    out.u32(correlationId)
    out.u16(CODE.Ok)
    if (from === undefined) out.u16(0)
    else writeOffset(out, from)
  })

export const HEARTBEAT_FRAME: Uint8Array = frameOf(KEY.Heartbeat, () => {})
