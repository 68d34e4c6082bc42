/** A stored message as a delivery. It reads both forms in which the broker has stored 0-9-1 messages. */
import { bareDataAt, decodeSections, HEADER, PROPERTY, type Sections } from "../../amqp10/message.js"
import type { Value } from "../../amqp10/values.js"
import { asBuffer } from "../../bytes/text.js"
import type { Properties } from "../../data/properties.js"
import type { FieldValue, Table } from "../../data/table.js"
import { FILTER_VALUE } from "../../message/filterValue.js"
import type { ChunkCursor } from "../wire/chunk.js"
import { addEntries, fromValue, jsonOf, textOf } from "./headerValues.js"
import type { Amqp10Properties, StreamDelivery } from "./streamMessage.js"

const NO_HEADERS: Table = Object.freeze({})
const QUEUE_ADDRESS = "/queues/"

/** These are the broker's way to store properties, and no headers. */
const STORED_PROPERTIES = [
  "x-exchange",
  "x-routing-key",
  "x-basic-type",
  "x-basic-app-id",
  "x-basic-delivery-mode",
  "x-basic-priority",
  "x-basic-expiration"
] as const

const plainOf = (value: Value | undefined): FieldValue | undefined =>
  value === undefined ? undefined : fromValue(value)
const asText = (value: unknown): string | undefined => (typeof value === "string" ? value : undefined)
const asNumber = (value: unknown): number | undefined => (typeof value === "number" ? value : undefined)
const asDate = (value: unknown): Date | undefined => (value instanceof Date ? value : undefined)

/** RabbitMQ 4.3 stores the reply address of a 0-9-1 message as that of a queue. */
const queueOf = (address: string | undefined): string | undefined => {
  try {
    return address?.startsWith(QUEUE_ADDRESS) ? decodeURIComponent(address.slice(QUEUE_ADDRESS.length)) : address
  } catch {
    return address
  }
}

const bodyBytes = (value: FieldValue): Uint8Array =>
  value instanceof Uint8Array ? value : Buffer.from(typeof value === "string" ? value : jsonOf(value))

export class StoredMessage implements StreamDelivery {
  body: Uint8Array
  exchange = ""
  routingKey: string
  headers: Table = NO_HEADERS
  contentType: string | undefined = undefined
  contentEncoding: string | undefined = undefined
  persistent = true
  priority: number | undefined = undefined
  correlationId: string | undefined = undefined
  replyTo: string | undefined = undefined
  expiration: string | undefined = undefined
  messageId: string | undefined = undefined
  timestamp: Date | undefined = undefined
  type: string | undefined = undefined
  userId: string | undefined = undefined
  appId: string | undefined = undefined
  readonly clusterId: undefined = undefined
  subject: string | undefined = undefined
  to: string | undefined = undefined
  groupId: string | undefined = undefined
  groupSequence: number | undefined = undefined
  replyToGroupId: string | undefined = undefined
  absoluteExpiryTime: Date | undefined = undefined
  value: FieldValue | undefined = undefined
  readonly offset: number
  readonly queue: string
  readonly #timeMillis: number

  /** Reads the cursor's current message. Throws `ProtocolError`. */
  constructor(
    readonly stream: string,
    cursor: ChunkCursor
  ) {
    const { buffer, chunk, end, offset, start } = cursor
    this.queue = this.routingKey = stream
    this.offset = offset
    this.#timeMillis = chunk.timeMillis
    const bodyAt = bareDataAt(buffer, start, end)
    this.body = bodyAt < 0 ? this.read(decodeSections(buffer.subarray(start, end))) : cursor.restFrom(bodyAt)
  }

  get text(): string {
    return asBuffer(this.body).toString()
  }

  get storedAt(): Date {
    return new Date(this.#timeMillis)
  }

  get filterValue(): string | undefined {
    return asText(this.headers[FILTER_VALUE])
  }

  get properties(): Properties & Amqp10Properties {
    const {
      body: _,
      exchange: _exchange,
      offset: _offset,
      queue: _queue,
      routingKey: _key,
      stream: _stream,
      value: _value,
      ...all
    } = this
    const given = Object.entries(all).filter(([, each]) => each !== undefined && each !== NO_HEADERS)
    return Object.fromEntries(given)
  }

  /** Returns the body. */
  private read({ applicationProperties, body, header, messageAnnotations, properties }: Sections): Uint8Array {
    if (properties !== undefined) this.readProperties(properties)
    if (header !== undefined) {
      this.persistent = header[HEADER.durable] === true
      this.priority = asNumber(plainOf(header[HEADER.priority]))
      this.expiration = textOf(header[HEADER.ttl])
    }
    if ((messageAnnotations ?? applicationProperties) !== undefined) {
      this.readHeaders(addEntries(addEntries({}, applicationProperties ?? []), messageAnnotations ?? []))
    }
    if (body === undefined) return new Uint8Array()
    if (body.type === "data") return body.sections.length === 1 ? body.sections[0]! : Buffer.concat(body.sections)
    return bodyBytes((this.value = fromValue(body.type === "value" ? body.value : body.sections.flat())))
  }

  private readProperties(fields: ReadonlyArray<Value>): void {
    this.messageId = textOf(fields[PROPERTY.messageId])
    this.userId = textOf(fields[PROPERTY.userId])
    this.to = textOf(fields[PROPERTY.to])
    this.subject = textOf(fields[PROPERTY.subject])
    this.replyTo = textOf(fields[PROPERTY.replyTo])
    this.correlationId = textOf(fields[PROPERTY.correlationId])
    this.contentType = textOf(fields[PROPERTY.contentType])
    this.contentEncoding = textOf(fields[PROPERTY.contentEncoding])
    this.absoluteExpiryTime = asDate(plainOf(fields[PROPERTY.absoluteExpiryTime]))
    this.timestamp = asDate(plainOf(fields[PROPERTY.creationTime]))
    this.appId = this.groupId = textOf(fields[PROPERTY.groupId])
    this.groupSequence = asNumber(plainOf(fields[PROPERTY.groupSequence]))
    this.replyToGroupId = textOf(fields[PROPERTY.replyToGroupId])
  }

  private readHeaders(all: Record<string, FieldValue>): void {
    this.headers = all
    if (!STORED_PROPERTIES.some((name) => name in all)) return
    const {
      "x-exchange": exchange,
      "x-routing-key": routingKey,
      "x-basic-type": type,
      "x-basic-app-id": appId,
      "x-basic-delivery-mode": deliveryMode,
      "x-basic-priority": priority,
      "x-basic-expiration": expiration,
      ...headers
    } = all
    this.headers = headers
    this.exchange = asText(exchange) ?? ""
    this.routingKey = asText(routingKey) ?? this.routingKey
    this.type = asText(type)
    this.appId = asText(appId) ?? this.appId
    this.priority ??= asNumber(priority)
    this.expiration ??= asText(expiration)
    if (deliveryMode !== undefined) this.persistent = deliveryMode === 2
    if (exchange !== undefined) this.replyTo = queueOf(this.replyTo)
  }
}
