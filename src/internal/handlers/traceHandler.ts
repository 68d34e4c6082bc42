import * as Cause from "effect/Cause"
import * as Effect from "effect/Effect"
import { linkTo, withSpan } from "#effect/telemetry"
import type { Table } from "../data/table.js"
import { errorType } from "../errors/summary.js"
import { describeSpan, extractContext, type Traced } from "../telemetry/tracing.js"
import type { Endpoint } from "../transport/pipe.js"

/** Runs a handler in a consumer span: the child of one message's context, or linked to those of a batch. */
export const traceHandler = (
  endpoint: Endpoint,
  deliveries: ReadonlyArray<Traced & { readonly headers: Table }>,
  isForced: boolean,
  handle: () => Effect.Effect<unknown, unknown>
): Effect.Effect<unknown, unknown> => {
  const contexts = deliveries.flatMap((delivery) => extractContext(delivery.headers) ?? [])
  if (contexts.length === 0 && !isForced) return handle()
  const parent = deliveries.length === 1 ? contexts[0] : undefined
  const { attributes, name } = describeSpan("process", deliveries, endpoint)
  return Effect.suspend(handle).pipe(
    Effect.tapErrorCause((cause) => Effect.annotateCurrentSpan("error.type", errorType(Cause.squash(cause)))),
    withSpan(name, {
      kind: "consumer",
      attributes,
      parent,
      root: parent === undefined,
      links: contexts.map(linkTo)
    })
  )
}
