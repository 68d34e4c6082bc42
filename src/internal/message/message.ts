/** A message as users write it. */
import type { Properties } from "../data/properties.js"
import { isTable, mergeTables, type Table } from "../data/table.js"

/** Text, which is sent as UTF-8; bytes; or segments of bytes, which are sent one after the other. */
export type Body = string | Uint8Array | ReadonlyArray<Uint8Array>

/** Where a message goes, and its properties. */
export interface Envelope extends Properties {
  /** By default the nameless exchange, which routes to the queue that `routingKey` names. */
  readonly exchange?: string | undefined
  /** Default empty. */
  readonly routingKey?: string | undefined
  /**
   * Whether it is a failure that no queue takes the message. By default it is for the nameless exchange, unless the
   * message is a direct reply.
   */
  readonly mandatory?: boolean | undefined
}

/** A message to publish. */
export interface Message extends Envelope {
  /** Without `release` it is copied as the call takes the message, so a later change to it is never sent. */
  readonly body: Body
  /**
   * Makes the publish zero-copy: the body goes to the socket as it is, and must not change until this has run.
   * It runs exactly once for each run of the publishing effect, whatever the outcome, and possibly after it.
   */
  readonly release?: (() => void) | undefined
}

/** What is not a table is passed on as it is, for the encoder to refuse. */
const mergeHeaders = (under: Table | undefined, over: Table | undefined): Table | undefined => {
  if (under === undefined || over === undefined) return over === undefined ? under : over
  if (under === over || !isTable(under)) return under
  return isTable(over) ? mergeTables(under, over) : over
}

/** A message's own `tracestate` and `baggage` win, but its `traceparent` must name the span that sends it. */
export const withTraceContext = (headers: Table | undefined, context: Table | undefined): Table | undefined => {
  if (context === undefined || headers === undefined) return context ?? headers
  return mergeHeaders(mergeHeaders(context, headers), { traceparent: context.traceparent })
}

const NO_DEFAULTS: Envelope = {}

/** A copy of a message that has every property, and that its maker may change. */
export type Completed = { -readonly [Key in keyof Message]-?: Message[Key] }

/**
 * A message over its defaults, with a trace context on top. Headers are merged. Each property is named, because a
 * spread would miss the getters of a class.
 */
export const completed = (message: Message, defaults: Envelope = NO_DEFAULTS, context?: Table): Completed => ({
  body: message.body,
  release: message.release,
  headers: withTraceContext(mergeHeaders(defaults.headers, message.headers), context),
  exchange: message.exchange ?? defaults.exchange,
  routingKey: message.routingKey ?? defaults.routingKey,
  mandatory: message.mandatory ?? defaults.mandatory,
  contentType: message.contentType ?? defaults.contentType,
  contentEncoding: message.contentEncoding ?? defaults.contentEncoding,
  persistent: message.persistent ?? defaults.persistent,
  priority: message.priority ?? defaults.priority,
  correlationId: message.correlationId ?? defaults.correlationId,
  replyTo: message.replyTo ?? defaults.replyTo,
  expiration: message.expiration ?? defaults.expiration,
  messageId: message.messageId ?? defaults.messageId,
  timestamp: message.timestamp ?? defaults.timestamp,
  type: message.type ?? defaults.type,
  userId: message.userId ?? defaults.userId,
  appId: message.appId ?? defaults.appId,
  clusterId: message.clusterId ?? defaults.clusterId
})

/** Turns the copy of a typed message into the encoded one. */
export const withBody = (copy: Completed, body: Body, contentType: string): Completed => {
  copy.body = body
  copy.contentType = contentType
  return copy
}

/** The segments of a body of bytes. Text cannot change, and anything else is for the encoder to refuse. */
export const bytesOf = (body: Body): ReadonlyArray<Uint8Array> | undefined => {
  if (body instanceof Uint8Array) return [body]
  return Array.isArray(body) && body.every((segment) => segment instanceof Uint8Array) ? [...body] : undefined
}
