/** The rules for a message that the broker would enforce by closing the channel. */
import type { Table } from "../../data/table.js"
import { refuse } from "../../errors/validate.js"
import { checkExpiration } from "../../message/expiration.js"
import { completed, type Message } from "../../message/message.js"
import { MAX_TTL_MILLIS } from "../wire/protocol.js"

export const DIRECT_REPLY_TO = "amq.rabbitmq.reply-to"

/** The message with its `expiration` in the whole milliseconds that the broker takes. */
export const withValidExpiration = (message: Message, expiration: string | number): Message => {
  const millis = checkExpiration(expiration, MAX_TTL_MILLIS)
  if (millis === expiration) return message
  const copy = completed(message)
  copy.expiration = millis
  return copy
}

export const checkRoutingHeaders = ({ BCC, CC }: Table): void => {
  if (CC !== undefined && !Array.isArray(CC)) refuse("headers.CC", "must be an array of routing keys")
  if (BCC !== undefined && !Array.isArray(BCC)) refuse("headers.BCC", "must be an array of routing keys")
}
