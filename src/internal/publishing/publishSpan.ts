/** The producer span of a publishing call. */
import * as Cause from "effect/Cause"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import type * as Tracer from "effect/Tracer"
import { errorType } from "../errors/summary.js"
import type { Message } from "../message/message.js"
import { describeSpan, type SpanOptions } from "../telemetry/tracing.js"
import type { PublishProtocol } from "./protocol.js"

/** A span is named before its messages have been checked. */
const textOf = (name: unknown): string => (typeof name === "string" ? name : "")

export const startPublishSpan = (
  messages: ReadonlyArray<Message>,
  protocol: PublishProtocol
): Effect.Effect<Tracer.Span> => {
  const traced = messages.map((message) => {
    const { exchange, routingKey } = protocol.routeOf(message)
    return {
      exchange: textOf(exchange),
      routingKey: textOf(routingKey),
      messageId: message?.messageId,
      correlationId: message?.correlationId
    }
  })
  const { attributes, name } = describeSpan("publish", traced, protocol.endpoint)
  const options: SpanOptions = { kind: "producer", attributes, captureStackTrace: false }
  return Effect.makeSpan(name, options)
}

export const endPublishSpan = (span: Tracer.Span, cause: Cause.Cause<unknown> | undefined, nanos: bigint): void => {
  if (cause && !Cause.isInterruptedOnly(cause)) span.attribute("error.type", errorType(Cause.squash(cause)))
  span.end(nanos, cause ? Exit.failCause(cause) : Exit.void)
}
