/** How the deliveries of a reader become jobs for a user's handler. */
import type * as Effect from "effect/Effect"
import type { Background } from "../../effect/time.js"
import { checkCount, checkMillis, refuse } from "../../errors/validate.js"
import { type BatchHandlerOf, BatchKey, runBatch } from "../../handlers/batchHandler.js"
import { ByKey, InBatches, InOrder } from "../../handlers/jobQueue.js"
import { MAX_PREFETCH } from "../../handlers/options.js"
import type { StreamDelivery } from "../message/streamMessage.js"
import type { Delivery } from "./chunkBuffer.js"
import type { JobHooks, Jobs, MakeJobs } from "./dispatcher.js"
import type { StreamConsumerOptions } from "./options.js"

/** What a consumer does with its messages. Success counts them as handled. */
export type Handler<E, R> =
  ((delivery: StreamDelivery) => Effect.Effect<unknown, E, R>) | BatchHandlerOf<StreamDelivery, E, R>

export interface Handling {
  readonly batchSize: number
  readonly makeJobs: MakeJobs
  /** In place of the drain timeout, for a stop. */
  readonly stopMillis?: number
}

/** Throws `InvalidInput`. */
export const handlingOf = (
  handler: Handler<unknown, never>,
  { key }: StreamConsumerOptions,
  background: Background
): Handling => {
  if (typeof handler === "function") {
    const makeJobs = (): Jobs<Delivery> => ({
      jobQueue: key === undefined ? new InOrder() : new ByKey<Delivery>(key),
      handle: handler
    })
    return { batchSize: 1, makeJobs }
  }
  const batch = handler?.[BatchKey] ?? refuse("handler", "must be a function, or come from Consumer.batched")
  if (key !== undefined) refuse("key", "cannot be used with batches")
  const batchSize = checkCount("size", batch.size, MAX_PREFETCH)
  const waitMillis = checkMillis("within", batch.within ?? 100)
  const makeJobs = ({ failOne, wake }: JobHooks): Jobs<Array<Delivery>> => {
    const jobQueue = new InBatches<Delivery>(batchSize, waitMillis, background, () => false)
    jobQueue.onReady = wake
    return { jobQueue, handle: (job) => runBatch<Delivery, unknown, never>(job, batch.handle, failOne) }
  }
  return { batchSize, makeJobs }
}
