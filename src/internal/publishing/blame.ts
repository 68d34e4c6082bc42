/** Which message made the broker close the channel. The close does not say, but its text names what was wrong. */
import type { Outgoing } from "./Outgoing.js"

export interface Blame {
  matches(message: Outgoing): boolean
  /**
   * Whether every matching message is refused. If not, an earlier one may have passed, before the exchange was
   * deleted or the permission withdrawn.
   */
  readonly isCertain: boolean
}

/** The broker cuts its text at 255 bytes, so a long name may be quoted only in part. */
const quotes = (text: string, label: string, name: string): boolean => {
  const at = text.indexOf(`${label} '`)
  if (at < 0) return false
  const quoted = text.slice(at + label.length + 2)
  const isCut = quoted.endsWith("...") && `${name}' `.startsWith(quoted.replace(/[^ -~]?\.\.\.$/u, ""))
  return isCut || quoted === `${name}'` || quoted.startsWith(`${name}' `)
}

export const blameOf = (text: string): Blame => {
  const size = /message size (\d+) is larger/.exec(text)?.[1]
  if (size !== undefined) return { isCertain: true, matches: (message) => message.bodySize === Number(size) }
  if (text.includes("user_id property")) {
    return { isCertain: true, matches: ({ userId }) => userId !== undefined && quotes(text, "set to", userId) }
  }
  const isTopic = text.includes("access to topic '")
  return {
    isCertain: text.includes("internal exchange"),
    matches: ({ exchange, routingKey }) =>
      (!isTopic || quotes(text, "topic", routingKey)) &&
      (quotes(text, "exchange", exchange || "amq.default") || (isTopic && !text.includes("exchange '")))
  }
}
