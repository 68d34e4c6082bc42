/** A message as users write it, and the rules that the broker would enforce by closing the channel. */
import { refuse } from "../shared/validate.js"
import { mergeTables, type Table } from "../wire/fieldValue.js"
import type { Properties } from "../wire/properties.js"

/** Text, which is sent as UTF-8; bytes; or segments of bytes, which are sent one after the other. */
export type Body = string | Uint8Array | ReadonlyArray<Uint8Array>

/** Where a message goes, and its properties. */
export interface Envelope extends Properties {
  /** By default the nameless exchange, which routes to the queue that `routingKey` names. */
  readonly exchange?: string | undefined
  /** Default empty. */
  readonly routingKey?: string | undefined
  /**
   * Whether it is a failure that no queue takes the message. By default it is for the nameless exchange, unless the
   * message is a direct reply.
   */
  readonly mandatory?: boolean | undefined
}

/** A message to publish. */
export interface Message extends Envelope {
  /** Without `release` it is copied, and is the caller's again once the call has returned. */
  readonly body: Body
  /**
   * Makes the publish zero-copy: the body goes to the socket as it is, and must not change until this has run.
   * It runs exactly once for each run of the publishing effect, whatever the outcome, and possibly after it.
   */
  readonly release?: (() => void) | undefined
}

export const DIRECT_REPLY_TO = "amq.rabbitmq.reply-to"
/** Ten years. */
export const MAX_TTL_MILLIS = 315_360_000_000

export const checkExpiration = (expiration: string | number): void => {
  if (!/^\d+$/.test(String(expiration)) || Number(expiration) > MAX_TTL_MILLIS) {
    refuse("expiration", `must be a whole number of milliseconds, from 0 to ${MAX_TTL_MILLIS}`)
  }
}

export const checkRoutingHeaders = ({ BCC, CC }: Table): void => {
  if (CC !== undefined && !Array.isArray(CC)) refuse("headers.CC", "must be an array of routing keys")
  if (BCC !== undefined && !Array.isArray(BCC)) refuse("headers.BCC", "must be an array of routing keys")
}

/** Headers are merged. Any other property of the message wins, unless it is `undefined`. */
export const withDefaults = (defaults: Envelope, message: Message): Message => {
  const merged: Record<string, unknown> = { ...message, body: message.body }
  for (const key in defaults) merged[key] ??= defaults[key as keyof Envelope]
  if (defaults.headers && message.headers) merged.headers = mergeTables(defaults.headers, message.headers)
  return merged as unknown as Message
}

export const withHeaders = (message: Message, headers: Table): Message => ({
  ...message,
  body: message.body,
  headers: mergeTables(message.headers ?? undefined, headers)
})
