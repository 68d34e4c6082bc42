/** Typed values to and from bodies. */
import * as Effect from "effect/Effect"
import * as Inspectable from "effect/Inspectable"
import * as Schema from "effect/Schema"
import type { SchemaOf } from "#effect/json"
import { DecodeFailed, InvalidInput } from "../../AmqpError.js"
import { type Encoded, namesOtherCharset } from "./bodyText.js"
import { asAscii, jsonCodec } from "./json.js"
import { type Body, bytesOf, type Envelope, type Message } from "./message.js"

export type { Encoded }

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

const jsonCodecs = new WeakMap<object, unknown>()

/** `R` is right only for the direction that the format is for. */
const codecOf = <A, I, R>(format: EncodingFormat<A, I, R> | DecodingFormat<A, I, R>): Codec<A, R> => {
  if (!Schema.isSchema(format)) return format as Codec<A, R>
  const known = jsonCodecs.get(format) as Codec<A, R> | undefined
  if (known !== undefined) return known
  const codec = jsonCodec(format as SchemaOf<A, I, R, R>)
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

const refuseBody = (_: unknown, detail: string): InvalidInput =>
  new InvalidInput({ field: "body", problem: `cannot be encoded: ${detail}` })

export const encodeBody = <A, I, R>(format: EncodingFormat<A, I, R>, value: A): Effect.Effect<Body, InvalidInput, R> =>
  attempt(() => {
    const codec = codecOf<A, I, R>(format)
    const body = codec.encode(value)
    // JSON is text, which needs no copy.
    if (codec !== format) return body
    return Effect.isEffect(body) ? Effect.map(body as Effect.Effect<Body, unknown, R>, ownCopy) : ownCopy(body)
  }, refuseBody)

export const encodeMessage = <A, I, R>(
  format: EncodingFormat<A, I, R>,
  message: TypedMessage<A>
): Effect.Effect<Message, InvalidInput, R> =>
  Effect.map(encodeBody<A, I, R>(format, message.body), (encoded) => {
    const codec = codecOf<A, I, R>(format)
    const body = codec !== format && namesOtherCharset(message) ? asAscii(encoded as string) : encoded
    return { ...message, body, contentType: message.contentType ?? codec.contentType }
  })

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
