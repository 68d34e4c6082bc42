/** A handler of batches, for deliveries of any protocol. */
import type * as Cause from "effect/Cause"
import type * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"

/** When a batch is handed over. */
export interface BatchOptions {
  /** The most deliveries in a batch. */
  readonly size: number
  /** How long the first delivery of a batch waits for it to fill. Default 100 milliseconds. */
  readonly within?: Duration.DurationInput | undefined
}

export const BatchKey: unique symbol = Symbol.for("effect-rabbitmq/BatchHandler")

/**
 * Fails the delivery at this index by itself. The result of its batch then no longer counts for it. Tells whether any
 * later delivery of the batch is still to be handled.
 */
export type FailOne = (index: number, cause: Cause.Cause<unknown>) => Effect.Effect<boolean>

export type HandleBatch<D, E, R> = (deliveries: ReadonlyArray<D>, failOne: FailOne) => Effect.Effect<unknown, E, R>

export interface BatchHandlerOf<D, E, R> {
  readonly [BatchKey]: BatchOptions & { readonly handle: HandleBatch<D, E, R> }
}

/**
 * Runs the handler on a job, and takes out of the job each delivery that fails by itself. The handler gets a copy, so
 * that nothing it does to the array changes what is settled. `fail` may call `takeRest`, to take out the later ones too.
 */
export const runBatch = <D, E, R>(
  job: Array<D>,
  handle: HandleBatch<D, E, R>,
  fail: (delivery: D, cause: Cause.Cause<unknown>, takeRest: () => Array<D>) => Effect.Effect<void>
): Effect.Effect<unknown, E, R> => {
  const given = [...job]
  return handle(given, (index, cause) => {
    const delivery = given[index]!
    const at = job.indexOf(delivery)
    job.splice(at, 1)
    return Effect.map(
      fail(delivery, cause, () => job.splice(at)),
      () => job.length > at
    )
  })
}
