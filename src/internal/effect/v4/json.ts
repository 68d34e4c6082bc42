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

type AST = SchemaAST.AST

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
    return !SchemaAST.isOptional(encoded) && allowsUndefined(encoded) ? [[name, undefined] as const] : []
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

const rewritten = new WeakMap<AST, AST>()

const rewriteOnce = (ast: AST): AST => {
  if (isNeedlesslyEncoded(ast)) return rewriting.replaceEncoding(ast, undefined)
  if (ast.encoding !== undefined) {
    const last = ast.encoding.at(-1)!
    const to = rewrite(last.to)
    if (to === last.to) return ast
    return rewriting.replaceEncoding(ast, [...ast.encoding.slice(0, -1), new SchemaAST.Link(to, last.transformation)])
  }
  if (!["Objects", "Arrays", "Union", "Suspend"].includes(ast._tag)) return ast
  const next = (ast as unknown as { recur(each: (child: AST) => AST): AST }).recur(rewrite)
  return next._tag === "Objects" ? withMissingKeys(next) : next
}

/** Remembers its results, so that a recursive schema stays finite. */
const rewrite = (ast: AST): AST => {
  if (!rewritten.has(ast)) rewritten.set(ast, rewriteOnce(ast))
  return rewritten.get(ast)!
}

const sharedCodec = <A, DecodeR, EncodeR>(
  own: SchemaOf<A, unknown, DecodeR, EncodeR>
): SchemaOf<A, unknown, DecodeR, EncodeR> => Schema.make(rewrite(own.ast))

export const jsonEncoder = <A, I, R>(
  schema: SchemaOf<A, I, unknown, R>
): ((value: A) => Effect.Effect<unknown, unknown, R>) => Schema.encodeEffect(sharedCodec(Schema.toCodecJson(schema)))

/** It also reads `null` for `undefined`, as Effect 4's own codec writes it, and as `JSON.stringify` does in an array. */
export const jsonDecoder = <A, I, R>(
  schema: SchemaOf<A, I, R, unknown>
): ((json: unknown) => Effect.Effect<A, unknown, R>) => {
  const own = Schema.toCodecJson(schema)
  const shared = sharedCodec(own)
  const decodeOwn = Schema.decodeUnknownEffect(own)
  if (shared.ast === own.ast) return decodeOwn
  const decodeShared = Schema.decodeUnknownEffect(shared)
  return (json) => Effect.catch(decodeShared(json), (error) => Effect.mapError(decodeOwn(json), () => error))
}
