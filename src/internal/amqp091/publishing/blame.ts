/** Which message made the broker close the channel. The close does not say, but its text names what was wrong. */
import { encodeShortText } from "../../bytes/text.js"
import { DIRECT_REPLY_TO } from "./brokerRules.js"
import type { OutgoingMessage } from "./outgoingMessage.js"

export interface Blame {
  matches(message: OutgoingMessage): boolean
  /**
   * Whether every matching message is refused. If not, an earlier one may have passed, before the exchange was
   * deleted or the permission withdrawn.
   */
  readonly isCertain: boolean
}

/** One character for each byte. */
const asBytes = (text: string): string => encodeShortText(text).toString("latin1")

/** The broker cuts its text at 255 bytes, even within a character, so a long name may be quoted only in part. */
const quotes = (text: string, label: string, name: string): boolean => {
  const at = text.indexOf(`${label} '`)
  if (at < 0) return false
  const quoted = asBytes(text.slice(at + label.length + 2))
  const whole = `${asBytes(name)}' `
  const isCut = quoted.endsWith("...") && whole.startsWith(quoted.slice(0, -3))
  return isCut || `${quoted} `.startsWith(whole)
}

export const blameOf = (text: string): Blame => {
  const size = /message size (\d+) is larger/.exec(text)?.[1]
  if (size !== undefined) return { isCertain: true, matches: (message) => message.bodySize === Number(size) }
  if (text.includes("user_id property")) {
    return { isCertain: true, matches: ({ userId }) => userId !== undefined && quotes(text, "set to", userId) }
  }
  if (text.includes("fast reply consumer")) {
    return { isCertain: false, matches: ({ replyTo }) => replyTo === DIRECT_REPLY_TO }
  }
  const isTopic = text.includes("access to topic '")
  return {
    isCertain: text.includes("internal exchange"),
    matches: ({ exchange, otherKeys = [], routingKey }) =>
      (!isTopic || [routingKey, ...otherKeys].some((key) => typeof key === "string" && quotes(text, "topic", key))) &&
      (quotes(text, "exchange", exchange || "amq.default") || (isTopic && !text.includes("exchange '")))
  }
}
