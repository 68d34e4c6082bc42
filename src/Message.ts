/**
 * Messages, and typed values as their bodies. A `Schema` stands for JSON; a `Codec` is any other format.
 *
 * @module
 */
import type * as Effect from "effect/Effect"
import type { DecodeFailed, InvalidInput } from "./AmqpError.js"
import {
  decodeMessage,
  type Encoded,
  encodeMessage,
  type DecodingFormat,
  type EncodingFormat,
  type TypedMessage
} from "./internal/message/codec.js"
import type { Message } from "./internal/message/message.js"

export type { Codec, Encoded, Format, TypedMessage } from "./internal/message/codec.js"
export type { Body, Envelope, Message } from "./internal/message/message.js"
export type { Properties } from "./internal/data/properties.js"

/** Encodes the body and sets the content type, which gives a message for `send`, a batch or a sink. */
export const encode: <A, I, R>(
  format: EncodingFormat<A, I, R>,
  message: TypedMessage<NoInfer<A>>
) => Effect.Effect<Message, InvalidInput, R> = encodeMessage

/** Decodes the body of a delivery. JSON may be compressed, have a byte-order mark, and be in any charset that its properties name. */
export const decode: <A, I, R>(
  format: DecodingFormat<A, I, R>,
  delivery: Encoded
) => Effect.Effect<A, DecodeFailed, R> = decodeMessage
