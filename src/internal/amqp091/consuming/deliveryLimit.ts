/**
 * A quorum queue drops a message that has come back more often than its delivery limit allows. A lost connection
 * counts for every prefetched message, whether or not a handler has seen it.
 */
import * as Effect from "effect/Effect"
import { Typed } from "../../data/table.js"
import { defaultDeliveryLimit } from "../raw/brokerVersion.js"
import type { RawConnection } from "../raw/rawConnection.js"
import { isSingleActive, type QueueRef, queueType } from "../state/topologyRecord.js"
import type { QueueDelivery } from "./delivery.js"
import { MessageCounts } from "./messageCounts.js"
import type { MessageMover } from "./messageMover.js"
import { readUnsettledCount } from "./retryFormat.js"
import type { Destination } from "./retryPlan.js"

/** Half of RabbitMQ 4's default limit, which leaves room for further outages while the copy is made. */
export const NEAR_LIMIT = 10
/** A move breaks the order that a single active consumer is there to keep, so it is put off for as long as is safe. */
const NEAR_LIMIT_IN_ORDER = 17

/** How many returns the broker has counted. A classic queue counts none. */
export const deliveryCount = ({ headers, redelivered }: Pick<QueueDelivery, "headers" | "redelivered">): number => {
  const count = headers["x-delivery-count"]
  return redelivered && typeof count === "number" ? count : 0
}

export const isNearLimit = (delivery: QueueDelivery): boolean => deliveryCount(delivery) >= NEAR_LIMIT

const declaredLimit = ({ declaration }: QueueRef): number | undefined => {
  const limit = declaration?.arguments["x-delivery-limit"]
  const value = limit === undefined ? undefined : Number(limit instanceof Typed ? limit.value : limit)
  return value !== undefined && value < 0 ? Infinity : value
}

/** The delivery count up to which this client returns a message for its own reasons: half the limit, or `atMost`. */
export const spareReturns = (queue: QueueRef, atMost: number): number => {
  const limit = declaredLimit(queue)
  return limit === Infinity ? Infinity : Math.min(atMost, Math.ceil((limit ?? Infinity) / 2))
}

/** Whether this connection declared the queue with arguments that say what the broker does with a failing message. */
export const hasOwnFailureHandling = (queue: QueueRef): boolean =>
  queue.declaration?.arguments["x-dead-letter-exchange"] !== undefined || (declaredLimit(queue) ?? Infinity) < Infinity

/** For the log: what a `basic.reject` with requeue leads to. AMQP does not tell a limit that a policy has set. */
export const requeueConsequence = (
  rawConnection: RawConnection,
  queue: QueueRef,
  delivery: QueueDelivery,
  millis: number
): string => {
  const count = deliveryCount(delivery)
  const declared = declaredLimit(queue)
  const limit = declared ?? defaultDeliveryLimit(rawConnection)
  if (limit === Infinity || (count === 0 && queueType(queue) !== "quorum")) return `It is requeued in ${millis} ms.`
  if (count !== limit) return `It is requeued in ${millis} ms, which counts towards the queue's delivery limit.`
  const which =
    declared === undefined
      ? `the default delivery limit of ${limit}, unless a policy sets another`
      : "the queue's delivery limit"
  return queue.declaration?.arguments["x-dead-letter-exchange"] === undefined
    ? `It has reached ${which}: the broker drops it, or dead-letters it if the queue has a dead-letter exchange.`
    : `It has reached ${which}: the broker dead-letters it.`
}

export const KEPT_NEAR_LIMIT = "It is close to the delivery limit, so it is kept unsettled until this consumer stops."

/** Sends a message that arrives close to the limit through a waiting queue, from which it returns with a count of 0. */
export class LimitGuard {
  private readonly requeuedByApplication = new MessageCounts()
  /** Where the latest message was to go, since the consumer last subscribed. */
  private destination: Destination | undefined = undefined

  constructor(
    private readonly queue: QueueRef,
    private readonly mover: MessageMover
  ) {}

  /** A link that keeps dropping may leave no time to open a socket and declare a queue once the messages are here. */
  get beforeSubscribe(): Effect.Effect<void> {
    return Effect.suspend(() =>
      this.destination === undefined
        ? Effect.void
        : Effect.map(this.mover.getReady(this.destination), () => (this.destination = undefined))
    )
  }

  /** The application requeued this message itself, so the guard lets it reach the delivery limit. */
  requeuedOnPurpose(delivery: QueueDelivery): void {
    if (deliveryCount(delivery) + 1 >= NEAR_LIMIT) this.requeuedByApplication.increment(delivery)
  }

  /** Returns whether it has taken the delivery. If no copy can be made, the mover hands it back. */
  divert(delivery: QueueDelivery): boolean {
    if (!isNearLimit(delivery) || hasOwnFailureHandling(this.queue) || this.requeuedByApplication.has(delivery))
      return false
    if (declaredLimit(this.queue) === Infinity) return false
    if (isSingleActive(this.queue) && deliveryCount(delivery) < NEAR_LIMIT_IN_ORDER) return false
    // The waits grow and end in parking, since the message may be what crashes its consumers.
    const { parking, waits } = this.mover.defaultPlan
    const earlier = readUnsettledCount(delivery.headers, this.queue.name)
    this.destination = waits[earlier] ?? parking
    this.mover.moveOrHandOver(delivery, this.destination, {
      error: `It came back ${deliveryCount(delivery)} times, which is close to the queue's delivery limit`,
      failedAttempts: delivery.attempt - 1,
      unsettledCount: earlier + 1
    })
    return true
  }
}
