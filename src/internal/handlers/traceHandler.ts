import * as Effect from "effect/Effect"
import { linkTo } from "#effect/telemetry"
import type { Table } from "../data/table.js"
import { extractContext } from "../telemetry/traceContext.js"
import { describeSpan, type Traced, withMessagingSpan } from "../telemetry/tracing.js"
import type { Endpoint } from "../transport/pipe.js"

/** Runs a handler in a consumer span: the child of one message's context, or linked to those of a batch. */
export const traceHandler = (
  endpoint: Endpoint,
  deliveries: ReadonlyArray<Traced & { readonly headers: Table }>,
  isForced: boolean,
  handle: () => Effect.Effect<unknown, unknown>
): Effect.Effect<unknown, unknown> => {
  const contexts = deliveries.map(({ headers }) => extractContext(headers)).filter((each) => each !== undefined)
  if (contexts.length === 0 && !isForced) return handle()
  const parent = deliveries.length === 1 ? contexts[0] : undefined
  const { attributes, name } = describeSpan("process", deliveries, endpoint)
  return withMessagingSpan(Effect.suspend(handle), name, {
    kind: "consumer",
    attributes,
    parent,
    root: parent === undefined,
    links: contexts.map(linkTo),
    captureStackTrace: false
  })
}
