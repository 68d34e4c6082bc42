/** Typed values to and from bodies. */
import * as Effect from "effect/Effect"
import * as Inspectable from "effect/Inspectable"
import * as Schema from "effect/Schema"
import type { SchemaOf } from "#effect/json"
import { hasSucceeded, valueOf } from "#effect/steps"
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

const detailOf = (cause: unknown): string =>
  cause instanceof Error ? cause.message : Inspectable.toStringUnknown(cause, 0)

/** Goes on from what a codec gave. Most give it at once, and then `next` runs at once too. */
const afterCodec = <A, R, E, B, E2, R2>(
  result: A | Effect.Effect<A, unknown, R>,
  onFailure: (cause: unknown) => E,
  next: (value: A) => Effect.Effect<B, E2, R2>
): Effect.Effect<B, E | E2, R | R2> => {
  if (!Effect.isEffect(result)) return next(result)
  const pending = result as Effect.Effect<A, unknown, R>
  if (hasSucceeded(pending)) return next(valueOf(pending))
  return Effect.flatMap(Effect.mapError(Effect.catchAllDefect(pending, Effect.fail), onFailure), next)
}

/** A codec may write every value into one buffer, and another fiber may use it before this body is published. */
const ownCopy = (body: Body): Body => {
  const bytes = bytesOf(body)
  return bytes === undefined ? body : Buffer.concat(bytes)
}

const refuseBody = (cause: unknown): InvalidInput =>
  new InvalidInput({ field: "body", problem: `cannot be encoded: ${detailOf(cause)}` })

/** Encodes a value for a message with these properties, and goes on with its body and its content type. */
export const withEncoded = <A, I, R, B, E, R2>(
  format: EncodingFormat<A, I, R>,
  value: A,
  envelope: Envelope,
  use: (body: Body, contentType: string) => Effect.Effect<B, E, R2>
): Effect.Effect<B, E | InvalidInput, R | R2> =>
  Effect.suspend(() => {
    let codec: Codec<A, R>
    let result: ReturnType<typeof codec.encode>
    try {
      codec = codecOf<A, I, R>(format)
      result = codec.encode(value)
      // JSON is text, which needs no copy.
      if (codec === format)
        result = Effect.isEffect(result)
          ? Effect.map(result as Effect.Effect<Body, unknown, R>, ownCopy)
          : ownCopy(result)
    } catch (cause) {
      return Effect.fail(refuseBody(cause))
    }
    return afterCodec<Body, R, InvalidInput, B, E, R2>(result, refuseBody, (body) =>
      use(
        codec !== format && namesOtherCharset(envelope) ? asAscii(body as string) : body,
        envelope.contentType ?? codec.contentType
      )
    )
  })

export const encodeMessage = <A, I, R>(
  format: EncodingFormat<A, I, R>,
  message: TypedMessage<A>
): Effect.Effect<Message, InvalidInput, R> =>
  withEncoded(format, message.body, message, (body, contentType) => Effect.succeed({ ...message, body, contentType }))

const undecodable = new WeakMap<object, Encoded>()

/** Whether an error is that this very message does not decode, and not some other that its handler read. */
export const isUndecodable = (error: unknown, message: Encoded): boolean =>
  error instanceof DecodeFailed && undecodable.get(error) === message

/** Decodes a message, and goes on with its value. */
export const withDecoded = <A, I, R, B, E, R2>(
  format: DecodingFormat<A, I, R>,
  message: Encoded,
  use: (value: A) => Effect.Effect<B, E, R2>
): Effect.Effect<B, E | DecodeFailed, R | R2> =>
  Effect.suspend(() => {
    const refuse = (cause: unknown): DecodeFailed => {
      const error = new DecodeFailed({ detail: detailOf(cause), messageId: message.messageId, cause })
      undecodable.set(error, message)
      return error
    }
    let result: A | Effect.Effect<A, unknown, R>
    try {
      result = codecOf<A, I, R>(format).decode(message)
    } catch (cause) {
      return Effect.fail(refuse(cause))
    }
    return afterCodec<A, R, DecodeFailed, B, E, R2>(result, refuse, use)
  })

export const decodeMessage = <A, I, R>(
  format: DecodingFormat<A, I, R>,
  message: Encoded
): Effect.Effect<A, DecodeFailed, R> => withDecoded(format, message, (value: A) => Effect.succeed(value))
