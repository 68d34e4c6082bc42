/** Batches and keys of decoded bodies, for deliveries of any protocol. */
import * as Cause from "effect/Cause"
import * as Effect from "effect/Effect"
import * as Option from "effect/Option"
import { InvalidInput } from "../../AmqpError.js"
import { decodeMessage, type DecodingFormat, type Encoded } from "../message/codec.js"
import type { HandleBatch } from "./batchHandler.js"

/** The handler gets the deliveries that decode, and does not run if there are none. Each other one fails by itself. */
export const decodingBatch =
  <A, I, FormatR, E, R, D extends Encoded>(
    format: DecodingFormat<A, I, FormatR>,
    handler: (values: ReadonlyArray<A>, deliveries: ReadonlyArray<D>) => Effect.Effect<unknown, E, R>
  ): HandleBatch<D, E, R | FormatR> =>
  (batch, failOne) => {
    const values: Array<A> = []
    const deliveries: Array<D> = []
    let goesOn = true
    const decode = (delivery: D, index: number) =>
      Effect.matchEffect(decodeMessage(format, delivery), {
        onFailure: (error) => Effect.map(failOne(index, Cause.fail(error)), (hasMore) => void (goesOn = hasMore)),
        onSuccess: (value) => {
          values.push(value)
          deliveries.push(delivery)
          return Effect.void
        }
      })
    const decodeAll = Effect.forEach(batch, (each, index) => (goesOn ? decode(each, index) : Effect.void), {
      discard: true
    })
    return Effect.flatMap(decodeAll, () => (values.length === 0 ? Effect.void : handler(values, deliveries)))
  }

/** A key is needed as the delivery arrives, so a format that has to wait cannot give one. */
export const decodingKey =
  <A, I, Key, D extends Encoded>(
    format: DecodingFormat<A, I, never>,
    keyOf: (value: A, delivery: D) => Key
  ): ((delivery: D) => Key | undefined) =>
  (delivery) => {
    const exit = Effect.runSyncExit(decodeMessage(format, delivery))
    if (exit._tag === "Success") return keyOf(exit.value, delivery)
    if (Option.isSome(Cause.failureOption(exit.cause))) return undefined
    throw new InvalidInput({
      field: "key",
      problem: "needs a format that decodes without waiting. Give it a schema of only the key's fields"
    })
  }
