/** Between a schema's values and what `JSON.stringify` takes or `JSON.parse` gives. */
import type * as Effect from "effect/Effect"
import * as Schema from "effect/Schema"
import * as SchemaAST from "effect/SchemaAST"

/** Effect 3 has one set of services for both directions. */
export type SchemaOf<A, I, DecodeR, EncodeR> = Schema.Schema<A, I, DecodeR & EncodeR>

export type AnySchema = Schema.Schema.All
export type DecodingServices<S extends AnySchema> = S["Context"]
export type EncodingServices<S extends AnySchema> = S["Context"]

const parsesJson = (ast: SchemaAST.AST): boolean => {
  if (ast._tag === "Union") return ast.types.every(parsesJson)
  if (ast._tag === "Suspend") return parsesJson(ast.f())
  if (ast._tag !== "Transformation" && ast._tag !== "Refinement") return false
  return ast.annotations[SchemaAST.SchemaIdAnnotationId] === SchemaAST.ParseJsonSchemaId || parsesJson(ast.from)
}

/** Whether it encodes to the text of a JSON document, as `Schema.parseJson` does. */
export const isJsonText = ({ ast }: { readonly ast: SchemaAST.AST }): boolean => parsesJson(ast)

export const jsonEncoder = <A, I, R>(
  schema: SchemaOf<A, I, unknown, R>
): ((value: A) => Effect.Effect<unknown, unknown, R>) => Schema.encode(schema)

export const jsonDecoder = <A, I, R>(
  schema: SchemaOf<A, I, R, unknown>
): ((json: unknown) => Effect.Effect<A, unknown, R>) => Schema.decodeUnknown(schema)
