/** A message inside the broker: what publishing checks, and what dead-lettering changes. */
import type { Properties } from "../../data/properties.js"
import { mergeTables, type Table } from "../../data/table.js"
import type { Frame } from "../wire/methodCodec.js"
import { MAX_TTL_MILLIS } from "../wire/protocol.js"
import { preconditionFailed } from "./refusal.js"
import { longEntry, typeOf } from "./tables.js"

export const MAX_BODY_SIZE: number = 16 * 1024 * 1024

export type DeathReason = "rejected" | "expired" | "maxlen" | "delivery_limit"

interface Death {
  readonly queue: string
  readonly reason: DeathReason
  readonly count: number
  /** The rest of the `x-death` entry, which stays as it was the first time. */
  readonly details: Table
}

/** Queues share it, so it never changes. */
export interface Message {
  readonly exchange: string
  readonly routingKey: string
  /** Further routing keys, from the headers of these names. */
  readonly cc: ReadonlyArray<string>
  readonly bcc: ReadonlyArray<string>
  readonly properties: Properties
  readonly body: Uint8Array
  /** Newest first. Kept apart from the headers, since RabbitMQ 4 does not read an `x-death` that a client sent. */
  readonly deaths: ReadonlyArray<Death>
  /** Its failed deliveries in earlier quorum queues. Dead-lettering carries them along. */
  readonly failures?: number
}

export const routingKeys = ({ bcc, cc, routingKey }: Message): ReadonlyArray<string> => [routingKey, ...cc, ...bcc]

const keysInHeader = (headers: Table | undefined, name: string): ReadonlyArray<string> => {
  const value = headers?.[name]
  if (headers === undefined || value === undefined) return []
  if (Array.isArray(value)) return value.filter((key): key is string => typeof key === "string")
  throw preconditionFailed(`invalid message: {unacceptable_type_in_header,"${name}",${typeOf(headers, name)}}`)
}

const checkExpiration = (text: string): void => {
  const invalid = (problem: string): Error => preconditionFailed(`invalid expiration '${text}': ${problem}`)
  const [, digits, rest] = /^([+-]?\d+)(.*)$/s.exec(text) ?? []
  if (digits === undefined) throw invalid("no_integer")
  if (rest !== "") throw invalid(`{leftover_string,"${rest}"}`)
  if (Number(digits) < 0) throw invalid(`{value_negative,${digits}}`)
  if (Number(digits) > MAX_TTL_MILLIS) throw invalid(`{value_too_large,${digits}}`)
}

export const publishedMessage = (frame: Frame<"basic.publish">, user: string): Message => {
  const { args, body, bodySize, properties } = frame
  const { expiration, headers, userId } = properties
  if (bodySize > MAX_BODY_SIZE) {
    throw preconditionFailed(`message size ${bodySize} is larger than configured max size ${MAX_BODY_SIZE}`)
  }
  if (userId !== undefined && userId !== user) {
    throw preconditionFailed(`user_id property set to '${userId}' but authenticated user was '${user}'`)
  }
  if (expiration !== undefined) checkExpiration(String(expiration))
  return {
    exchange: args.exchange,
    routingKey: args.routingKey,
    cc: keysInHeader(headers, "CC"),
    bcc: keysInHeader(headers, "BCC"),
    properties: { ...properties, headers: headers && mergeTables(headers, { BCC: undefined }) },
    body,
    deaths: []
  }
}

export const withHeaders = (message: Message, headers: Table): Message => ({
  ...message,
  properties: { ...message.properties, headers: mergeTables(message.properties.headers, headers) }
})

export interface DeadLetterRoute {
  readonly exchange: string
  /** Without one, the message keeps its own keys. */
  readonly routingKey: string | undefined
}

export const deadLetter = (
  message: Message,
  { now, queue, reason }: { readonly queue: string; readonly reason: DeathReason; readonly now: number },
  to: DeadLetterRoute
): Message => {
  const earlier = message.deaths.find((death) => death.queue === queue && death.reason === reason)
  const details = earlier?.details ?? {
    time: new Date(now - (now % 1000)),
    exchange: message.exchange,
    "routing-keys": [message.routingKey, ...message.cc],
    "original-expiration": message.properties.expiration
  }
  const deaths = [
    { queue, reason, count: (earlier?.count ?? 0) + 1, details },
    ...message.deaths.filter((death) => death !== earlier)
  ]
  const summary = (which: "first" | "last"): Table => ({
    [`x-${which}-death-queue`]: queue,
    [`x-${which}-death-reason`]: reason,
    [`x-${which}-death-exchange`]: message.exchange
  })
  return withHeaders(
    {
      ...message,
      exchange: to.exchange,
      ...(to.routingKey !== undefined && { routingKey: to.routingKey, cc: [], bcc: [] }),
      // Or else it would expire again in the next queue.
      properties: { ...message.properties, expiration: undefined },
      deaths
    },
    {
      "x-death": deaths.map(({ count, details, ...where }) => mergeTables(longEntry("count", count), where, details)),
      ...(message.deaths.length === 0 && summary("first")),
      ...summary("last")
    }
  )
}

/** Whether the message would return to a queue with no consumer having rejected it since: it would circle for ever. */
export const closesCycle = ({ deaths }: Message, queue: string): boolean => {
  const index = deaths.findIndex((death) => death.queue === queue)
  return index >= 0 && deaths.slice(0, index + 1).every((death) => death.reason !== "rejected")
}
