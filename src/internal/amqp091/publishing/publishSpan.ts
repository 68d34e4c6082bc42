/** The producer span of a publishing call. */
import * as Cause from "effect/Cause"
import type * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import type * as Tracer from "effect/Tracer"
import { currentSpan, makeSpan } from "#effect/telemetry"
import { errorType } from "../../errors/summary.js"
import type { Envelope, Message } from "../../message/message.js"
import { describeSpan, isInTrace, type Tracing } from "../../telemetry/tracing.js"
import type { Endpoint } from "../../transport/pipe.js"

/** A span is named before its messages have been checked. */
const textOf = (name: unknown): string => (typeof name === "string" ? name : "")

export const isTraced = (tracing: Tracing): boolean =>
  tracing === "always" || (tracing === "auto" && isInTrace(currentSpan()))

export const startPublishSpan = (
  messages: ReadonlyArray<Message>,
  defaults: Envelope | undefined,
  endpoint: Endpoint
): Effect.Effect<Tracer.Span> => {
  const traced = messages.map((message) => ({
    exchange: textOf(message?.exchange ?? defaults?.exchange),
    routingKey: textOf(message?.routingKey ?? defaults?.routingKey),
    messageId: message?.messageId,
    correlationId: message?.correlationId
  }))
  const { attributes, name } = describeSpan("publish", traced, endpoint)
  return makeSpan(name, { kind: "producer", attributes })
}

export const endPublishSpan = (span: Tracer.Span, cause: Cause.Cause<unknown> | undefined, nanos: bigint): void => {
  if (cause && !Cause.isInterruptedOnly(cause)) span.attribute("error.type", errorType(Cause.squash(cause)))
  span.end(nanos, cause ? Exit.failCause(cause) : Exit.void)
}
