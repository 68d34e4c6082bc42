/** Spans by OpenTelemetry's messaging conventions. */
import * as Cause from "effect/Cause"
import * as Effect from "effect/Effect"
import * as Option from "effect/Option"
import type * as Tracer from "effect/Tracer"
import { currentSpan, isPropagated } from "#effect/telemetry"
import { errorType } from "../errors/summary.js"

/**
 * When to make spans. With `"auto"`, a publish is traced if its fiber has a span, and a handler if its message
 * carries a trace context.
 */
export type Tracing = "auto" | "always" | "never"

export const TRACING_CHOICES: ReadonlyArray<Tracing> = ["auto", "always", "never"]

/** An unnamed `Effect.fn` makes a span that is only there for stack traces. */
const isInTrace = (span: Tracer.AnySpan | undefined): boolean =>
  span !== undefined && (isPropagated(span) || (span._tag === "Span" && isInTrace(Option.getOrUndefined(span.parent))))

/** Whether a publish or a call that begins on the current fiber gets a span. */
export const isTraced = (tracing: Tracing): boolean =>
  tracing === "always" || (tracing === "auto" && isInTrace(currentSpan()))

/** A stack trace would be costly, and show only this library. */
export type SpanOptions = Tracer.SpanOptions & { readonly captureStackTrace: false }

const nameFailure = <E>(cause: Cause.Cause<E>): Effect.Effect<never, E> =>
  Effect.zipRight(Effect.annotateCurrentSpan("error.type", errorType(Cause.squash(cause))), Effect.failCause(cause))

/** Runs an effect in a span that names the type of its failure. */
export const withMessagingSpan = <A, E, R>(
  effect: Effect.Effect<A, E, R>,
  name: string,
  options: SpanOptions
): Effect.Effect<A, E, R> => Effect.withSpan(Effect.catchAllCause(effect, nameFailure), name, options)

export interface Traced {
  readonly exchange: string
  readonly routingKey: string
  readonly queue?: string | undefined
  readonly messageId?: string | undefined
  readonly correlationId?: string | undefined
  readonly deliveryTag?: number | undefined
}

const joined = (first: string, second: string | undefined): string =>
  first && second ? `${first}:${second}` : first || (second ?? "")

const destinationOf = ({ exchange, queue, routingKey }: Traced): string =>
  joined(joined(exchange, routingKey), queue === routingKey ? undefined : queue) || "amq.default"

/** The name and the attributes of the span for one message or a batch. */
export const describeSpan = (
  operation: "publish" | "call" | "process",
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
    "messaging.operation.type": operation === "process" ? "process" : "send",
    "server.address": server.host,
    "server.port": server.port
  }
  if (destination) attributes["messaging.destination.name"] = destination
  if (isAnonymous) attributes["messaging.destination.anonymous"] = true
  if (isOneRoute && first.routingKey) attributes["messaging.rabbitmq.destination.routing_key"] = first.routingKey
  if (only === undefined) attributes["messaging.batch.message_count"] = messages.length
  if (only?.deliveryTag !== undefined) attributes["messaging.rabbitmq.message.delivery_tag"] = only.deliveryTag
  if (only?.messageId) attributes["messaging.message.id"] = only.messageId
  if (only?.correlationId) attributes["messaging.message.conversation_id"] = only.correlationId
  return { name: destination === undefined || isAnonymous ? operation : `${operation} ${destination}`, attributes }
}
