/** A message of a stream, as users write and read it. */
import type { Properties } from "../../data/properties.js"
import type { FieldValue, Table } from "../../data/table.js"
import { type Body, completed } from "../../message/message.js"
import type { Received } from "../../message/received.js"

/** The properties that AMQP 1.0 has and 0-9-1 lacks. A 0-9-1 reader does not see them. */
export interface Amqp10Properties {
  readonly subject?: string | undefined
  readonly to?: string | undefined
  /** The same field as `appId`, over which it wins. */
  readonly groupId?: string | undefined
  readonly groupSequence?: number | undefined
  readonly replyToGroupId?: string | undefined
  readonly absoluteExpiryTime?: Date | undefined
}

/** The properties of a message. A header may hold an array or a table only if its name starts with `x-`. */
export interface StreamEnvelope extends Omit<Properties, "clusterId">, Amqp10Properties {
  /** What a consumer's `filter` looks for. It needs RabbitMQ 3.13. */
  readonly filterValue?: string | undefined
  /** Picks the partition of a super stream. It is not stored. */
  readonly key?: string | undefined
}

/** A message to publish to a stream. */
export interface StreamMessage extends StreamEnvelope {
  /** It is copied as the call takes the message, so a later change to it is never sent. */
  readonly body: Body
  /**
   * For a publisher with a name: a number from your own data that rises with each message. The broker drops one that it
   * has stored, even after a restart of your program. By default the publisher counts on from the latest.
   */
  readonly publishingId?: number | bigint | undefined
  /** Runs once the body is no longer needed. */
  readonly release?: (() => void) | undefined
}

/** A message from a stream. It stays there, and needs no ack. */
export interface StreamDelivery extends Received, Required<Amqp10Properties> {
  /** The stream, which for a super stream is the partition. */
  readonly stream: string
  /** The same as `stream`, so that a handler of `Streams.consume` fits. */
  readonly queue: string
  /** Its place in the stream. Offsets rise, but may have gaps. */
  readonly offset: number
  /** When the broker wrote its chunk. */
  readonly storedAt: Date
  readonly filterValue: string | undefined
  /** Set if an AMQP 1.0 client sent a value or sequences in place of bytes. `body` then has it as text, bytes or JSON. */
  readonly value: FieldValue | undefined
}

type CompletedStreamMessage = { -readonly [Key in keyof StreamMessage]-?: StreamMessage[Key] | undefined } & {
  body: Body
}

/** Like `completed`, with the further properties of a stream's message. */
export const completedForStream = (
  message: StreamMessage,
  defaults: StreamEnvelope = {},
  context?: Table
): CompletedStreamMessage => {
  const whole = completed(message, defaults, context) as unknown as CompletedStreamMessage
  whole.subject = message.subject ?? defaults.subject
  whole.to = message.to ?? defaults.to
  whole.groupId = message.groupId ?? defaults.groupId
  whole.groupSequence = message.groupSequence ?? defaults.groupSequence
  whole.replyToGroupId = message.replyToGroupId ?? defaults.replyToGroupId
  whole.absoluteExpiryTime = message.absoluteExpiryTime ?? defaults.absoluteExpiryTime
  whole.filterValue = message.filterValue ?? defaults.filterValue
  whole.key = message.key ?? defaults.key
  whole.publishingId = message.publishingId
  return whole
}
