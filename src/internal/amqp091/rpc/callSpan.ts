/** The one span of a call, from its request to its reply. */
import * as Effect from "effect/Effect"
import { currentSpan } from "#effect/telemetry"
import type { Table } from "../../data/table.js"
import { contextHeader } from "../../telemetry/traceContext.js"
import { describeSpan, isTraced, type Tracing, withMessagingSpan } from "../../telemetry/tracing.js"
import { type Named, nameOf } from "../../topology/named.js"
import type { ManagedConnection } from "../managed/managedConnection.js"

/** `call` gets the headers that carry the span to the server, if there is one. */
export const traceCall = <A, E, R>(
  connection: ManagedConnection,
  tracing: Tracing,
  queue: Named,
  call: (context: Table | undefined) => Effect.Effect<A, E, R>
): Effect.Effect<A, E, R> =>
  Effect.suspend(() => {
    if (!isTraced(tracing)) return call(undefined)
    const route = { exchange: "", routingKey: String(nameOf(queue)) }
    const { attributes, name } = describeSpan("call", [route], connection.latest.settings.endpoint)
    const traced = Effect.suspend(() => {
      const span = currentSpan()
      return call(span && contextHeader(span))
    })
    return withMessagingSpan(traced, name, { kind: "client", attributes, captureStackTrace: false })
  })
