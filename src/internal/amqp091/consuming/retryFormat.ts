/** The names and headers of retries. Users' brokers store them, so they never change. */
import { mergeTables, type Table } from "../../data/table.js"

export const RETRY_QUEUE = "x-retry-queue"
export const RETRY_COUNT = "x-retry-count"
export const RETRY_EXCHANGE = "x-retry-exchange"
export const RETRY_ROUTING_KEY = "x-retry-routing-key"
export const RETRY_ERROR = "x-retry-error"
export const RETRY_PARKED_AT = "x-retry-parked-at"
export const RETRY_EXPIRATION = "x-retry-expiration"
export const RETRY_USER_ID = "x-retry-user-id"
export const RETRY_CC = "x-retry-cc"
export const RETRY_UNSETTLED = "x-retry-unsettled"
export const RETRY_RUN = "x-retry-run"

export const waitingQueueOf = (queue: string, delayMillis: number): string => `${queue}.retry.${delayMillis}`
export const parkingQueueOf = (queue: string): string => `${queue}.parked`

/** Without it, RabbitMQ 4 drops a message that has been looked at and put back 20 times. */
const ENDLESS_DELIVERIES = 2 ** 31 - 1

export type RetryQueueType = "quorum" | "classic"

export const parkingArguments = (type: RetryQueueType): Table => ({
  "x-queue-type": type,
  "x-delivery-limit": type === "quorum" ? ENDLESS_DELIVERIES : undefined
})

export const waitingArguments = (type: RetryQueueType, queue: string, delayMillis: number): Table =>
  mergeTables(
    parkingArguments(type),
    { "x-message-ttl": delayMillis, "x-dead-letter-exchange": "", "x-dead-letter-routing-key": queue },
    type === "quorum" ? { "x-dead-letter-strategy": "at-least-once", "x-overflow": "reject-publish" } : undefined
  )

export interface RetryState {
  readonly attempt: number
  readonly exchange: string | undefined
  readonly routingKey: string | undefined
  readonly expiration: string | undefined
}

const textOf = (value: unknown): string | undefined => (typeof value === "string" ? value : undefined)

/** Headers that a handler forwarded to another queue mean nothing there. A message that was parked starts afresh. */
export const readRetryState = (headers: Table, queue: string): RetryState | undefined => {
  if (headers[RETRY_QUEUE] !== queue) return undefined
  const count = headers[RETRY_COUNT]
  const isCounting = typeof count === "number" && Number.isInteger(count) && count > 0 && !headers[RETRY_PARKED_AT]
  return {
    attempt: isCounting ? count + 1 : 1,
    exchange: textOf(headers[RETRY_EXCHANGE]),
    routingKey: textOf(headers[RETRY_ROUTING_KEY]),
    expiration: textOf(headers[RETRY_EXPIRATION])
  }
}

/** How often the message was moved for being close to its queue's delivery limit. */
export const readUnsettledCount = (headers: Table, queue: string): number => {
  const count = headers[RETRY_UNSETTLED]
  const isCounting = headers[RETRY_QUEUE] === queue && !headers[RETRY_PARKED_AT]
  return isCounting && typeof count === "number" && Number.isInteger(count) && count > 0 ? count : 0
}
