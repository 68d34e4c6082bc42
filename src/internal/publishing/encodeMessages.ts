/** Checks and encodes the messages of a publishing call. */
import { randomUUID } from "node:crypto"
import type * as Duration from "effect/Duration"
import { InvalidInput } from "../../AmqpError.js"
import type { Table } from "../data/table.js"
import { asInvalidInput, checkMillis, refuse } from "../errors/validate.js"
import type { Message } from "../message/message.js"
import type { PendingPublish } from "./pendingPublish.js"
import type { Outgoing, PublishProtocol } from "./protocol.js"

/** The message with a random id, unless it has one. What is not an object is left for the encoder to refuse. */
export const withMessageId = (protocol: PublishProtocol, message: Message): Message => {
  if (typeof message !== "object" || message === null || message.messageId !== undefined) return message
  const copy = protocol.copy(message)
  copy.messageId = randomUUID()
  return copy
}

const atIndex = (error: unknown, index: number): unknown => {
  try {
    const { field, problem } = asInvalidInput(error)
    return new InvalidInput({ field: `messages[${index}].${field}`, problem })
  } catch {
    return error
  }
}

/** All or nothing: if a message or the call's timeout is invalid, every message is released, and the error is thrown. */
export const encodeMessages = (
  pending: PendingPublish,
  messages: Iterable<Message>,
  timeout: Duration.DurationInput | undefined,
  context: Table | undefined
): Array<Outgoing> => {
  const { isBatch, window } = pending
  const { options, protocol } = window
  let encoded: Array<Outgoing> = []
  let failure: { readonly error: unknown } | undefined
  try {
    if (timeout !== undefined) pending.timeoutMillis = checkMillis("timeout", timeout, 1)
  } catch (error) {
    failure = { error }
  }
  let { room } = window
  try {
    for (const message of messages) {
      try {
        if (failure !== undefined) throw failure.error
        if (typeof message !== "object" || message === null) refuse("message", "must be an object")
        const identified = options.generateMessageIds ? withMessageId(protocol, message) : message
        const outgoing = protocol.encode(pending, encoded.length, identified, context, room > 0)
        // Copy now: the iterator or another fiber may refill the buffer before the message has a slot.
        if (room > 0) outgoing.takeOwnership(window.pool)
        else outgoing.takeSnapshot()
        // A push onto an empty array makes room for 17.
        if (encoded.length === 0) encoded = [outgoing]
        else encoded.push(outgoing)
        room -= outgoing.size
      } catch (error) {
        window.runRelease(message?.release)
        failure ??= { error: isBatch ? atIndex(error, pending.firstIndex + encoded.length) : error }
      }
    }
  } catch (error) {
    failure ??= { error }
  }
  if (failure === undefined) return encoded
  for (const outgoing of encoded) outgoing.unref()
  throw failure.error
}
