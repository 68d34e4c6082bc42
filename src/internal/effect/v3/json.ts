/** Between a schema's values and what `JSON.stringify` takes or `JSON.parse` gives. */
import type * as Effect from "effect/Effect"
import * as Schema from "effect/Schema"

/** Effect 3 has one set of services for both directions. */
export type SchemaOf<A, I, DecodeR, EncodeR> = Schema.Schema<A, I, DecodeR & EncodeR>

export const jsonEncoder = <A, I, R>(
  schema: SchemaOf<A, I, unknown, R>
): ((value: A) => Effect.Effect<unknown, unknown, R>) => Schema.encode(schema)

export const jsonDecoder = <A, I, R>(
  schema: SchemaOf<A, I, R, unknown>
): ((json: unknown) => Effect.Effect<A, unknown, R>) => Schema.decodeUnknown(schema)
