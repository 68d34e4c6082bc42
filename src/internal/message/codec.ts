/** Typed values to and from bodies. */
import * as Effect from "effect/Effect"
import * as Inspectable from "effect/Inspectable"
import * as Schema from "effect/Schema"
import { jsonDecoder, jsonEncoder, type SchemaOf } from "#effect/json"
import { DecodeFailed, InvalidInput } from "../../AmqpError.js"
import { type Body, bytesOf, type Envelope, type Message } from "./message.js"

/** What a codec reads. A `Delivery` is one. */
export interface Encoded {
  readonly body: Uint8Array
  readonly contentType?: string | undefined
  readonly contentEncoding?: string | undefined
  readonly messageId?: string | undefined
}

/** A body format of your own. Whatever its functions throw or fail with becomes `InvalidInput` or `DecodeFailed`. */
export interface Codec<A, R = never> {
  /** Set on each message that has none of its own. */
  readonly contentType: string
  readonly encode: (value: A) => Body | Effect.Effect<Body, unknown, R>
  readonly decode: (message: Encoded) => A | Effect.Effect<A, unknown, R>
}

/** A `Schema`, for JSON, or a codec. */
export type Format<A, I, R> = SchemaOf<A, I, R, R> | Codec<A, R>

/** A format that is only written. In Effect 4 a schema has separate services for each direction. */
export type EncodingFormat<A, I, R> = SchemaOf<A, I, unknown, R> | Codec<A, R>

/** A format that is only read. */
export type DecodingFormat<A, I, R> = SchemaOf<A, I, R, unknown> | Codec<A, R>

/** A message whose body is still a value. */
export interface TypedMessage<A> extends Envelope {
  readonly body: A
}

const charsetOf = ({ body, contentType }: Encoded): string => {
  if (body[0] === 0xef && body[1] === 0xbb) return "utf-8"
  if (body[0] === 0xff && body[1] === 0xfe) return "utf-16le"
  if (body[0] === 0xfe && body[1] === 0xff) return "utf-16be"
  return /;\s*charset\s*=\s*["']?([\w-]+)/i.exec(contentType ?? "")?.[1]?.toLowerCase() ?? "utf-8"
}

let utf8: InstanceType<typeof TextDecoder> | undefined

/** A decoder drops a byte-order mark. The media type is not checked, as many publishers set none. */
const readJson = (message: Encoded): unknown => {
  const charset = charsetOf(message)
  const make = () => new TextDecoder(charset, { fatal: true })
  return JSON.parse((charset === "utf-8" ? (utf8 ??= make()) : make()).decode(message.body))
}

const writeJson = (value: unknown): string => JSON.stringify(value) ?? "null"

const jsonCodecs = new WeakMap<object, unknown>()

/** `R` is right only for the direction that the format is for. */
const codecOf = <A, I, R>(format: EncodingFormat<A, I, R> | DecodingFormat<A, I, R>): Codec<A, R> => {
  if (!Schema.isSchema(format)) return format as Codec<A, R>
  const known = jsonCodecs.get(format) as Codec<A, R> | undefined
  if (known !== undefined) return known
  const encode = jsonEncoder(format as SchemaOf<A, I, R, R>)
  const decode = jsonDecoder(format as SchemaOf<A, I, R, R>)
  const codec: Codec<A, R> = {
    contentType: "application/json",
    encode: (value) => Effect.map(encode(value), writeJson),
    decode: (message) => decode(readJson(message))
  }
  jsonCodecs.set(format, codec)
  return codec
}

const attempt = <A, R, E>(
  step: () => A | Effect.Effect<A, unknown, R>,
  onFailure: (cause: unknown, detail: string) => E
): Effect.Effect<A, E, R> =>
  Effect.suspend(() => {
    const result = step()
    return Effect.isEffect(result) ? (result as Effect.Effect<A, unknown, R>) : Effect.succeed(result as A)
  }).pipe(
    Effect.catchAllDefect(Effect.fail),
    Effect.mapError((cause) =>
      onFailure(cause, cause instanceof Error ? cause.message : Inspectable.toStringUnknown(cause, 0))
    )
  )

/** A codec may write every value into one buffer, and another fiber may use it before this body is published. */
const ownCopy = (body: Body): Body => {
  const bytes = bytesOf(body)
  return bytes === undefined ? body : Buffer.concat(bytes)
}

export const encodeMessage = <A, I, R>(
  format: EncodingFormat<A, I, R>,
  message: TypedMessage<A>
): Effect.Effect<Message, InvalidInput, R> => {
  const codec = codecOf<A, I, R>(format)
  return Effect.map(
    attempt(
      () => {
        const body = codec.encode(message.body)
        return Effect.isEffect(body) ? Effect.map(body as Effect.Effect<Body, unknown, R>, ownCopy) : ownCopy(body)
      },
      (_, detail) => new InvalidInput({ field: "body", problem: `cannot be encoded: ${detail}` })
    ),
    (body) => ({ ...message, body, contentType: message.contentType ?? codec.contentType })
  )
}

const undecodable = new WeakMap<object, Encoded>()

/** Whether an error is that this very message does not decode, and not some other that its handler read. */
export const isUndecodable = (error: unknown, message: Encoded): boolean =>
  error instanceof DecodeFailed && undecodable.get(error) === message

export const decodeMessage = <A, I, R>(
  format: DecodingFormat<A, I, R>,
  message: Encoded
): Effect.Effect<A, DecodeFailed, R> =>
  attempt(
    () => codecOf<A, I, R>(format).decode(message),
    (cause, detail) => {
      const error = new DecodeFailed({ detail, messageId: message.messageId, cause })
      undecodable.set(error, message)
      return error
    }
  )
