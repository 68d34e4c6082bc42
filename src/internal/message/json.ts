/** A schema's values to and from JSON. */
import * as Effect from "effect/Effect"
import { isJsonText, jsonDecoder, jsonEncoder, type SchemaOf } from "#effect/json"
import { hasSucceeded, valueOf } from "#effect/steps"
import { type BodyText, type Encoded, readText } from "./bodyText.js"

interface Loss {
  readonly path: string
  readonly what: string
}

const lossOfKind = (value: object): Loss | undefined => {
  const kind = Object.prototype.toString.call(value).slice("[object ".length, -1)
  return kind === "Object" ? undefined : { path: "", what: `of type ${kind}` }
}

/** Finds a value that `JSON.stringify` turns into something else in silence, as it turns a `Map` into `{}`. */
const findLoss = (value: unknown): Loss | undefined => {
  if (typeof value === "number") return Number.isFinite(value) ? undefined : { path: "", what: String(value) }
  if (typeof value !== "object" || value === null) return undefined
  if (Array.isArray(value)) {
    for (let index = 0; index < value.length; index++) {
      const loss = findLoss(value[index])
      if (loss !== undefined) return { path: `[${index}]${loss.path}`, what: loss.what }
    }
    return undefined
  }
  if (value instanceof Date) return Number.isNaN(value.getTime()) ? { path: "", what: "an invalid Date" } : undefined
  const fields = value as Record<string, unknown>
  if (typeof fields.toJSON === "function") return undefined
  if (ArrayBuffer.isView(value)) return lossOfKind(value)
  let hasFields = false
  for (const key in fields) {
    if (!Object.prototype.hasOwnProperty.call(fields, key)) continue
    hasFields = true
    const loss = findLoss(fields[key])
    if (loss !== undefined) return { path: `.${key}${loss.path}`, what: loss.what }
  }
  return hasFields ? undefined : lossOfKind(value)
}

const stringify = (value: unknown): string => {
  // First, since it refuses a cycle.
  const text = JSON.stringify(value) ?? "null"
  const loss = findLoss(value)
  if (loss === undefined) return text
  throw new Error(
    `body${loss.path} is ${loss.what}, which JSON cannot hold. Use a schema that encodes it as plain data`
  )
}

const parse = ({ doubt, text }: BodyText): unknown => {
  try {
    return JSON.parse(text)
  } catch (error) {
    throw doubt ?? error
  }
}

const asText = <R>(encoded: Effect.Effect<unknown, unknown, R>, write: (json: unknown) => string) =>
  hasSucceeded(encoded) ? write(valueOf(encoded)) : Effect.map(encoded, write)

export interface JsonCodec<A, R> {
  readonly contentType: string
  readonly encode: (value: A) => string | Effect.Effect<string, unknown, R>
  readonly decode: (message: Encoded) => Effect.Effect<A, unknown, R>
}

export const JSON_TYPE = "application/json"

/** Its functions may throw. The media type is not checked, as many publishers set none. */
export const jsonCodec = <A, I, R>(schema: SchemaOf<A, I, R, R>): JsonCodec<A, R> => {
  const encode = jsonEncoder(schema)
  const decode = jsonDecoder(schema)
  if (!isJsonText(schema)) {
    return {
      contentType: JSON_TYPE,
      encode: (value) => asText(encode(value), stringify),
      decode: (message) => decode(parse(readText(message)))
    }
  }
  // The schema makes the JSON itself. The first release wrapped that in a JSON string, so a string is first read as such
  // a wrapping. A value that is a string must therefore still be wrapped.
  const write = (text: unknown) => (typeof text === "string" && text[0] !== '"' ? text : stringify(text))
  return {
    contentType: JSON_TYPE,
    encode: (value) => asText(encode(value), write),
    decode: (message) => {
      const body = readText(message)
      const json = parse(body)
      if (typeof json !== "string") return decode(body.text)
      return Effect.catchAll(decode(json), (error) => Effect.mapError(decode(body.text), () => error))
    }
  }
}

/** The same JSON, in a form that every charset based on ASCII reads alike. */
export const asAscii = (json: string): string =>
  json.replace(/[\u0080-\uffff]/g, (unit) => `\\u${unit.charCodeAt(0).toString(16).padStart(4, "0")}`)
