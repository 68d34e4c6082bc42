/** Publishing the messages of a contract. */
import { randomUUID } from "node:crypto"
import * as Effect from "effect/Effect"
import type { EncodingServices } from "#effect/json"
import { type BatchFailed, InvalidInput, type PublishError } from "../../../AmqpError.js"
import type { Background } from "../../effect/time.js"
import { validate } from "../../errors/validate.js"
import { withEncoded } from "../../message/codec.js"
import { JSON_TYPE } from "../../message/json.js"
import { completed, type Envelope, type Message } from "../../message/message.js"
import type { CallOptions } from "../../publishing/options.js"
import type { Publisher } from "../publishing/publisher.js"
import { type Contract, formatOf, type Schemas } from "./contract.js"

/**
 * The properties of one message. Unless they say otherwise it is mandatory, and has a random `messageId`, the time as
 * its `timestamp`, and its routing key as its `type`.
 */
export interface MessageOptions extends Omit<Envelope, "exchange" | "routingKey" | "contentType" | "contentEncoding"> {}

/** One message of a batch: a routing key, its value, and perhaps properties. */
export type BatchEntry<S extends Schemas> = {
  [Key in keyof S & string]: readonly [routingKey: Key, value: S[Key]["Type"], options?: MessageOptions]
}[keyof S & string]

/** Publishes the messages of a contract, on a channel of its own and in the order of the calls. */
export interface ContractPublisher<S extends Schemas> {
  /** Succeeds once the broker has confirmed the message. If no queue is bound to the key, it fails with `PublishReturned`. */
  readonly publish: <Key extends keyof S & string>(
    routingKey: Key,
    value: S[Key]["Type"],
    options?: MessageOptions & CallOptions
  ) => Effect.Effect<void, PublishError, EncodingServices<S[Key]>>
  /** Encodes every message, then sends them as fast as the limits allow, and waits for all their confirms. */
  readonly publishBatch: (
    messages: ReadonlyArray<BatchEntry<S>>,
    options?: CallOptions
  ) => Effect.Effect<void, BatchFailed | InvalidInput, EncodingServices<S[keyof S]>>
}

const NO_PROPERTIES: Envelope = {}

export const contractPublisher = <S extends Schemas>(
  contract: Contract<S>,
  publisher: Publisher,
  background: Background,
  isMandatory: boolean
): ContractPublisher<S> => {
  const encode = <A, E>(
    key: string,
    value: unknown,
    use: (body: Message["body"]) => Effect.Effect<A, E>
  ): Effect.Effect<A, E | InvalidInput> =>
    Object.hasOwn(contract.schemas, key)
      ? withEncoded(formatOf(contract, key), value, NO_PROPERTIES, use)
      : (validate(() => formatOf(contract, key)) as Effect.Effect<never, InvalidInput>)
  const messageOf = (routingKey: string, body: Message["body"], options: MessageOptions | undefined): Message => {
    const message = completed({ body, exchange: contract.name, routingKey, contentType: JSON_TYPE }, options)
    message.mandatory ??= isMandatory
    message.messageId ??= randomUUID()
    message.timestamp ??= background.date()
    message.type ??= routingKey
    return message
  }
  const encodeEntry = ([key, value, options]: BatchEntry<S>, index: number) =>
    Effect.mapError(
      encode(key, value, (body) => Effect.succeed(messageOf(key, body, options))),
      ({ field, problem }) => new InvalidInput({ field: `messages[${index}].${field}`, problem })
    )
  return {
    publish: (key, value, options) =>
      encode(key, value, (body) => publisher.publish(messageOf(key, body, options), options)),
    publishBatch: (messages, options) =>
      Effect.flatMap(Effect.forEach(messages, encodeEntry), (encoded) => publisher.publishBatch(encoded, options))
  }
}
