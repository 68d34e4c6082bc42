/** What the first release was given when stored.json was recorded. Change nothing here without recording it again. */
import { Schedule } from "effect"

export const QUEUE_TYPES = ["quorum", "classic"] as const

export type QueueType = (typeof QUEUE_TYPES)[number]

export const queueOf = (type: QueueType): string => `first-release.${type}`

/** Two jittered delays, whose queue names every release must draw alike, and then a round one. */
export const policyOf = (queueType: QueueType) => ({
  queueType,
  retry: Schedule.exponential("400 millis").pipe(
    Schedule.jittered,
    Schedule.intersect(Schedule.recurs(2)),
    Schedule.andThen(Schedule.fromDelay("5 seconds"))
  )
})

export const ROUTE = { exchange: "amq.topic", routingKey: "first-release.order.placed" }

/** Not valid UTF-8. */
export const BODY = Uint8Array.of(0x6f, 0x6b, 0x00, 0xce, 0xff)

export const PROPERTIES = {
  contentType: "application/octet-stream",
  contentEncoding: "identity",
  persistent: true,
  priority: 3,
  correlationId: "correlation-1",
  replyTo: "replies",
  expiration: "600000",
  messageId: "order-1",
  timestamp: new Date("2020-01-02T03:04:05Z"),
  type: "order.placed",
  userId: "guest",
  appId: "shop",
  clusterId: "cluster-1"
}

export const HEADERS = { tenant: "Zürich", total: 20.5, isGift: true, lines: [1, { sku: "a" }] }
