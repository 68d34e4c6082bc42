/** Spans by OpenTelemetry's messaging conventions. */
import * as Cause from "effect/Cause"
import * as Effect from "effect/Effect"
import * as Option from "effect/Option"
import type * as Tracer from "effect/Tracer"
import { currentSpan, isPropagated, withSpan } from "#effect/telemetry"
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

/** Runs an effect in a span that names the type of its failure. */
export const withMessagingSpan = <A, E, R>(
  effect: Effect.Effect<A, E, R>,
  name: string,
  options: Parameters<typeof withSpan>[1]
): Effect.Effect<A, E, R> =>
  effect.pipe(
    Effect.tapErrorCause((cause) => Effect.annotateCurrentSpan("error.type", errorType(Cause.squash(cause)))),
    withSpan(name, options)
  )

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
