/** The copy that stands in for a delivery: in a waiting queue, in the parking queue, or as a dead letter. */
import { type FieldValue, isTable, mergeTables, type Table, Typed } from "../../data/table.js"
import type { Message } from "../../message/message.js"
import type { QueueDelivery } from "./delivery.js"
import * as format from "./retryFormat.js"
import type { Destination } from "./retryPlan.js"

/** Why a delivery is copied, and the counts that go with it. */
export interface History {
  readonly error: string
  readonly failedAttempts: number
  /** See `readUnsettledCount`. */
  readonly unsettledCount: number
}

/** The broker drops a message whose `x-death` shows it expiring in a circle, which is just what a retry does. */
const foreignDeaths = (deaths: FieldValue | undefined, queue: string): FieldValue | undefined => {
  if (!Array.isArray(deaths)) return deaths
  const isOwn = (death: unknown) =>
    isTable(death) &&
    typeof death.queue === "string" &&
    (death.queue.startsWith(`${queue}.retry.`) || (death.queue === queue && death.reason !== "rejected"))
  const kept = (deaths as ReadonlyArray<FieldValue>).filter((death) => !isOwn(death))
  return kept.length > 0 ? kept : undefined
}

/** `expiration`, `CC` and another user's `userId` move into headers: they would expire, reroute or refuse the copy. */
const copyOf = (delivery: QueueDelivery, username: string | undefined, routingKey: string, extra: Table): Message => {
  const { headers, queue, userId } = delivery
  const isOwnUser = userId === username
  return {
    ...delivery.properties,
    routingKey,
    mandatory: true,
    body: delivery.bodyAsReceived,
    expiration: undefined,
    userId: isOwnUser ? userId : undefined,
    headers: mergeTables(
      headers,
      {
        CC: undefined,
        "x-delivery-count": undefined,
        "x-acquired-count": undefined,
        "x-death": foreignDeaths(headers["x-death"], queue),
        [format.RETRY_QUEUE]: queue,
        [format.RETRY_EXCHANGE]: delivery.exchange,
        [format.RETRY_ROUTING_KEY]: delivery.routingKey,
        [format.RETRY_EXPIRATION]: delivery.expiration,
        [format.RETRY_USER_ID]: (isOwnUser ? undefined : userId) ?? headers[format.RETRY_USER_ID],
        [format.RETRY_CC]: headers.CC ?? headers[format.RETRY_CC]
      },
      extra
    )
  }
}

export const retryCopy = (
  delivery: QueueDelivery,
  username: string | undefined,
  destination: Destination,
  history: History,
  now: Date
): Message =>
  copyOf(delivery, username, destination.name, {
    [format.RETRY_COUNT]: history.failedAttempts,
    [format.RETRY_UNSETTLED]: history.unsettledCount || undefined,
    [format.RETRY_ERROR]: history.error,
    [format.RETRY_PARKED_AT]: destination.delayMillis === undefined ? now : undefined
  })

/** What the broker would have sent to the dead-letter exchange, had the message kept its first routing key. */
export const deadLetterCopy = (
  delivery: QueueDelivery,
  username: string | undefined,
  exchange: string,
  now: Date
): Message => {
  const { headers, queue, routingKey } = delivery
  const foreign = foreignDeaths(headers["x-death"], queue)
  const deaths: ReadonlyArray<FieldValue> = Array.isArray(foreign) ? foreign : []
  const earlier = deaths.find((death) => isTable(death) && death.queue === queue)
  const count = new Typed("int64", (isTable(earlier) && typeof earlier.count === "number" ? earlier.count : 0) + 1)
  const death = {
    queue,
    reason: "rejected",
    count,
    time: now,
    exchange: delivery.exchange,
    "routing-keys": [routingKey]
  }
  const extra = { "x-death": [death, ...deaths.filter((each) => each !== earlier)] }
  return { ...copyOf(delivery, username, routingKey, extra), exchange }
}
