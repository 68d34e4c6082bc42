/**
 * The W3C headers `traceparent`, `tracestate` and `baggage`. An Effect span has no place for the last two, so they ride
 * on the external span of the incoming message, where each outgoing message finds them among its span's ancestors.
 */
import * as Context from "effect/Context"
import * as Option from "effect/Option"
import * as Predicate from "effect/Predicate"
import type * as Tracer from "effect/Tracer"
import { annotationsOf, externalSpan } from "#effect/telemetry"
import type { Table } from "../data/table.js"
import { TraceState } from "./traceState.js"

interface Incoming {
  readonly flags: number
  readonly tracestate: string | undefined
  readonly baggage: string | undefined
}

const Incoming = Context.GenericTag<Incoming>("effect-rabbitmq/IncomingTraceContext")
/** `@effect/opentelemetry` reads these from a parent. Tags are equal by their keys, so it need not be installed. */
const OtelFlags = Context.GenericTag<number>("@effect/opentelemetry/Tracer/OtelTraceFlags")
const OtelState = Context.GenericTag<TraceState>("@effect/opentelemetry/Tracer/OtelTraceState")

const SAMPLED = 1
const RANDOM_TRACE_ID = 2
/** The standard's limit for baggage. A longer header could make the handler's own publishes too large for a frame. */
const MAX_LIST_LENGTH = 8192

const traceparent = /^(?!ff)([0-9a-f]{2})-(?!0{32})([0-9a-f]{32})-(?!0{16})([0-9a-f]{16})-([0-9a-f]{2})(-.*)?$/

const TRACE_ID = /^(?!0{32})[0-9a-f]{32}$/
const SPAN_ID = /^(?!0{16})[0-9a-f]{16}$/

const textOf = (header: unknown): string =>
  header instanceof Uint8Array ? Buffer.from(header).toString() : typeof header === "string" ? header : ""

const listOf = (header: unknown): string | undefined => {
  const text = textOf(header)
  return text.length <= MAX_LIST_LENGTH && text.includes("=") && /^[\t -~]+$/.test(text) ? text : undefined
}

/** The context that a message carries. A malformed one is ignored. */
export const extractContext = (headers: Table): Tracer.ExternalSpan | undefined => {
  if (headers.traceparent === undefined) return undefined
  const match = traceparent.exec(textOf(headers.traceparent).trim())
  // Only a later version of the format may have further fields.
  if (match === null || (match[1] === "00" && match[5] !== undefined)) return undefined
  const flags = parseInt(match[4]!, 16)
  const tracestate = listOf(headers.tracestate)
  const always = Context.add(
    Context.make(Incoming, { flags, tracestate, baggage: listOf(headers.baggage) }),
    OtelFlags,
    flags
  )
  return externalSpan(
    { traceId: match[2]!, spanId: match[3]!, sampled: (flags & SAMPLED) !== 0 },
    tracestate === undefined ? always : Context.add(always, OtelState, new TraceState(tracestate))
  )
}

const rootOf = (span: Tracer.AnySpan): Tracer.AnySpan => {
  let root = span
  while (root._tag === "Span" && Option.isSome(root.parent)) root = root.parent.value
  return root
}

interface OtelSpan {
  spanContext(): { readonly traceState?: Pick<TraceState, "serialize"> | undefined }
}

const otelSpanOf = (span: Tracer.AnySpan): OtelSpan | undefined =>
  Predicate.hasProperty(span, "span") && Predicate.hasProperty(span.span, "spanContext")
    ? (span.span as OtelSpan)
    : undefined

/** The headers for a span, unless its ids are not W3C ids, as when tracing is turned off. */
export const contextHeader = (span: Tracer.AnySpan): Table | undefined => {
  const root = rootOf(span)
  const incoming = Option.getOrUndefined(Context.getOption(annotationsOf(root), Incoming))
  const otel = otelSpanOf(span)
  // OpenTelemetry's sampler has seen the parent, and its decision counts. Effect 3's own tracer calls every span sampled.
  const isSampled = span.sampled && (otel !== undefined || root.sampled)
  if (!TRACE_ID.test(span.traceId) || !SPAN_ID.test(span.spanId)) return undefined
  const header = `00-${span.traceId}-${span.spanId}-0${((incoming?.flags ?? 0) & RANDOM_TRACE_ID) | Number(isSampled)}`
  const tracestate = otel?.spanContext().traceState?.serialize() ?? incoming?.tracestate
  const baggage = incoming?.baggage
  const headers: Record<string, string> = { traceparent: header }
  if (tracestate) headers.tracestate = tracestate
  if (baggage) headers.baggage = baggage
  return headers
}
