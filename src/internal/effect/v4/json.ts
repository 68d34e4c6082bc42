/**
 * Between a schema's values and what `JSON.stringify` takes or `JSON.parse` gives.
 *
 * Effect 4's JSON codec writes `undefined` as `null`, and refuses a missing key that may be `undefined`. Effect 3 leaves
 * such a key out, and refuses that `null`. Services on both share queues, so the codec is changed to Effect 3's way.
 */
import * as Effect from "effect4/Effect"
import * as Predicate from "effect4/Predicate"
import * as Schema from "effect4/Schema"
import * as SchemaAST from "effect4/SchemaAST"
import * as SchemaTransformation from "effect4/SchemaTransformation"

export type SchemaOf<A, I, DecodeR, EncodeR> = Schema.Codec<A, I, DecodeR, EncodeR>

export type AnySchema = Schema.Top
export type DecodingServices<S extends AnySchema> = S["DecodingServices"]
export type EncodingServices<S extends AnySchema> = S["EncodingServices"]

type AST = SchemaAST.AST

/** Only its description tells the string that `Schema.fromJsonString` reads from any other. */
const isJsonString = (encoded: AST): boolean => {
  if (encoded._tag === "Union") return encoded.types.length > 0 && encoded.types.every(isJsonString)
  if (encoded._tag === "Suspend") return isJsonString(encoded.thunk())
  const expected = SchemaAST.toEncoded(Schema.fromJsonString(Schema.Unknown).ast).annotations?.expected
  return encoded._tag === "String" && expected !== undefined && encoded.annotations?.expected === expected
}

/** Whether it encodes to the text of a JSON document, as `Schema.fromJsonString` does. */
export const isJsonText = ({ ast }: { readonly ast: AST }): boolean => isJsonString(SchemaAST.toEncoded(ast))

/** What Effect rewrites its own trees with, and does not make public. */
interface Rewriting {
  replaceEncoding(ast: AST, encoding: ReadonlyArray<SchemaAST.Link> | undefined): AST
  replaceContext(ast: AST, context: AST["context"]): AST
}

const rewriting = SchemaAST as unknown as Rewriting

const addedLink = (schema: Schema.Top): SchemaAST.Link | undefined => Schema.toCodecJson(schema).ast.encoding?.[0]

/** Whether the JSON codec gave this node its encoding, though `JSON.stringify` needs none for it. */
const isNeedlesslyEncoded = ({ _tag, encoding }: AST): boolean =>
  (_tag === "Undefined" || _tag === "Void" || _tag === "Unknown") &&
  encoding?.length === 1 &&
  encoding[0].transformation === addedLink(Schema[_tag])?.transformation &&
  encoding[0].to._tag === addedLink(Schema[_tag])?.to._tag

const allowsUndefined = (ast: AST): boolean =>
  ast._tag === "Union" ? ast.types.some(allowsUndefined) : ["Undefined", "Void", "Unknown", "Any"].includes(ast._tag)

/** Makes a struct read a missing key as `undefined`, where it must have the key and allows that value. */
const withMissingKeys = (ast: SchemaAST.Objects): AST => {
  const keys = ast.propertySignatures.flatMap(({ name, type }) => {
    const encoded = SchemaAST.toEncoded(type)
    if (SchemaAST.isOptional(encoded) || !allowsUndefined(SchemaAST.toEncoded(keepUndefined(type)))) return []
    return [[name, allowsUndefined(encoded) ? undefined : null] as const]
  })
  if (keys.length === 0) return ast
  const fill = SchemaTransformation.transform<unknown, unknown>({
    decode: (json) => (Predicate.isObject(json) ? { ...Object.fromEntries(keys), ...json } : json),
    encode: (value) => value
  })
  return rewriting.replaceEncoding(ast, [
    new SchemaAST.Link(rewriting.replaceContext(Schema.Any.ast, ast.context), fill)
  ])
}

type Rewrite = (ast: AST) => AST

/** Applies `change` to each node from the leaves up. It remembers its results, so that a recursive schema stays finite. */
const everywhere = (change: (changed: AST, original: AST) => AST): Rewrite => {
  const results = new WeakMap<AST, AST>()
  const below = (ast: AST): AST => {
    if (ast.encoding !== undefined) {
      const last = ast.encoding.at(-1)!
      const to = rewrite(last.to)
      if (to === last.to) return ast
      return rewriting.replaceEncoding(ast, [...ast.encoding.slice(0, -1), new SchemaAST.Link(to, last.transformation)])
    }
    if (!["Objects", "Arrays", "Union", "Suspend"].includes(ast._tag)) return ast
    return (ast as unknown as { recur(each: Rewrite): AST }).recur(rewrite)
  }
  const rewrite: Rewrite = (ast) => {
    if (!results.has(ast)) results.set(ast, change(below(ast), ast))
    return results.get(ast)!
  }
  return rewrite
}

const keepUndefined = everywhere((ast) => (isNeedlesslyEncoded(ast) ? rewriting.replaceEncoding(ast, undefined) : ast))

/** A union first tries its members as they are, or one whose keys may all be missing would take the others' values. */
const fillMissingKeys = everywhere((ast, original) => {
  if (ast.encoding !== undefined) return ast
  if (ast._tag === "Objects") return withMissingKeys(ast)
  if (ast._tag !== "Union" || ast === original) return ast
  const members = [original, ast].map((each) => rewriting.replaceContext(each, undefined))
  return rewriting.replaceContext(Schema.Union(members.map((each) => Schema.make(each))).ast, ast.context)
})

export const jsonEncoder = <A, I, R>(
  schema: SchemaOf<A, I, unknown, R>
): ((value: A) => Effect.Effect<unknown, unknown, R>) =>
  Schema.encodeEffect(Schema.make<SchemaOf<A, unknown, unknown, R>>(keepUndefined(Schema.toCodecJson(schema).ast)))

/** It also reads `null` for `undefined`, as Effect 4's own codec writes it, and as `JSON.stringify` does in an array. */
export const jsonDecoder = <A, I, R>(
  schema: SchemaOf<A, I, R, unknown>
): ((json: unknown) => Effect.Effect<A, unknown, R>) => {
  const decoderOf = (ast: AST) =>
    Schema.decodeUnknownEffect(Schema.make<SchemaOf<A, unknown, R, unknown>>(fillMissingKeys(ast)))
  const own = Schema.toCodecJson(schema).ast
  const decodeShared = decoderOf(keepUndefined(own))
  if (keepUndefined(own) === own) return decodeShared
  const decodeOwn = decoderOf(own)
  return (json) => Effect.catch(decodeShared(json), (error) => Effect.mapError(decodeOwn(json), () => error))
}
