/** Spans by OpenTelemetry's messaging conventions, and their context in a W3C `traceparent` header. */
import * as Option from "effect/Option"
import * as Tracer from "effect/Tracer"
import { isPropagated } from "#effect/telemetry"
import type { Table } from "../data/table.js"

/**
 * When to make spans. With `"auto"`, a publish is traced if its fiber has a span, and a handler if its message
 * carries a trace context.
 */
export type Tracing = "auto" | "always" | "never"

export const TRACING_CHOICES: ReadonlyArray<Tracing> = ["auto", "always", "never"]

/** An unnamed `Effect.fn` makes a span that is only there for stack traces. */
export const isInTrace = (span: Tracer.AnySpan | undefined): boolean =>
  span !== undefined && (isPropagated(span) || (span._tag === "Span" && isInTrace(Option.getOrUndefined(span.parent))))

const traceparent = /^(?!ff)([0-9a-f]{2})-(?!0{32})([0-9a-f]{32})-(?!0{16})([0-9a-f]{16})-([0-9a-f]{2})(-.*)?$/

/** The context that a message carries. A malformed one is ignored. */
export const extractContext = (headers: Table): Tracer.ExternalSpan | undefined => {
  const header = headers.traceparent
  if (header === undefined) return undefined
  const text = header instanceof Uint8Array ? Buffer.from(header).toString() : header
  const match = typeof text === "string" ? traceparent.exec(text.trim()) : null
  // Only a later version of the format may have further fields.
  if (match === null || (match[1] === "00" && match[5] !== undefined)) return undefined
  return Tracer.externalSpan({ traceId: match[2]!, spanId: match[3]!, sampled: (parseInt(match[4]!, 16) & 1) === 1 })
}

/** The header for a span, unless its ids are not W3C ids, as when tracing is turned off. */
export const contextHeader = (span: Tracer.AnySpan): Table | undefined => {
  const header = `00-${span.traceId}-${span.spanId}-${span.sampled ? "01" : "00"}`
  return traceparent.test(header) ? { traceparent: header } : undefined
}

export interface Traced {
  readonly exchange: string
  readonly routingKey: string
  readonly queue?: string | undefined
  readonly messageId?: string | undefined
  readonly correlationId?: string | undefined
  readonly deliveryTag?: number | undefined
}

const destinationOf = ({ exchange, queue, routingKey }: Traced): string =>
  [exchange, routingKey, queue === routingKey ? undefined : queue].filter(Boolean).join(":") || "amq.default"

/** The name and the attributes of the span for one message or a batch. */
export const describeSpan = (
  operation: "publish" | "process",
  messages: ReadonlyArray<Traced>,
  server: { readonly host: string; readonly port: number }
): { readonly name: string; readonly attributes: Record<string, unknown> } => {
  const first = messages[0]!
  const isOneRoute = messages.every((each) => each.exchange === first.exchange && each.routingKey === first.routingKey)
  const only = messages.length === 1 ? first : undefined
  const destination = isOneRoute ? destinationOf(first) : first.queue
  const isAnonymous = destination !== undefined && /amq\.(gen-|rabbitmq\.reply-to)/.test(destination)
  const attributes: Record<string, unknown> = {
    "messaging.system": "rabbitmq",
    "messaging.operation.name": operation,
    "messaging.operation.type": operation === "publish" ? "send" : "process",
    "server.address": server.host,
    "server.port": server.port
  }
  const set = (key: string, value: unknown): void => {
    if (value !== undefined && value !== "") attributes[key] = value
  }
  set("messaging.destination.name", destination)
  set("messaging.destination.anonymous", isAnonymous || undefined)
  set("messaging.rabbitmq.destination.routing_key", isOneRoute ? first.routingKey : undefined)
  set("messaging.rabbitmq.message.delivery_tag", only?.deliveryTag)
  set("messaging.message.id", only?.messageId)
  set("messaging.message.conversation_id", only?.correlationId)
  set("messaging.batch.message_count", only === undefined ? messages.length : undefined)
  return { name: destination === undefined || isAnonymous ? operation : `${operation} ${destination}`, attributes }
}
