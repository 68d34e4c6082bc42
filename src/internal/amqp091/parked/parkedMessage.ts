/** A parked message as users see it, and the copy that takes it elsewhere. */
import { mergeTables } from "../../data/table.js"
import { completed, type Message } from "../../message/message.js"
import type { Received } from "../../message/received.js"
import { type MessageFrame, type QueueDelivery, ReceivedMessage } from "../consuming/delivery.js"
import { retryCopy } from "../consuming/retryCopy.js"
import * as format from "../consuming/retryFormat.js"

/** A message in a parking queue, with the `exchange` and the `routingKey` under which it was first published. */
export interface ParkedMessage extends Received {
  /** How many attempts failed. Requeues do not count. */
  readonly attempts: number
  /** The last failure, in one line. Empty for a message that something else has put there. */
  readonly error: string
  /** To the second. `undefined` for a message that something else has put there. */
  readonly parkedAt: Date | undefined
}

export class ParkedView extends ReceivedMessage implements ParkedMessage {
  readonly attempts: number
  readonly error: string
  readonly parkedAt: Date | undefined

  /** The delivery has read the first route from the headers. */
  constructor(frame: MessageFrame, { exchange, expiration, headers, queue, routingKey }: QueueDelivery) {
    super(frame)
    this.exchange = exchange
    this.routingKey = routingKey
    this.expiration = expiration
    const own = headers[format.RETRY_QUEUE] === queue ? headers : {}
    const { [format.RETRY_COUNT]: count, [format.RETRY_ERROR]: error, [format.RETRY_PARKED_AT]: parkedAt } = own
    this.attempts = typeof count === "number" ? count : 0
    this.error = typeof error === "string" ? error : ""
    this.parkedAt = parkedAt instanceof Date ? parkedAt : undefined
  }
}

/** A message that has been fetched from a parking queue, and is not yet settled. */
export interface Fetched {
  readonly delivery: QueueDelivery
  readonly message: ParkedMessage
  /** Whether its body was over `maxMessageSize`, and is missing here. */
  readonly isOversized: boolean
}

export interface CopyContext {
  readonly username: string | undefined
  readonly now: Date
  /** Tells this call's copies from other messages, should they be parked again while it runs. */
  readonly runId: string
}

/** It keeps the headers of a parked message, by which a consumer restores its route and starts at attempt 1. */
export const parkedCopy = ({ delivery, message }: Fetched, queue: string, context: CopyContext): Message => {
  const destination = { name: queue, type: "quorum", delayMillis: undefined } as const
  const history = { error: message.error, failedAttempts: message.attempts, unsettledCount: 0 }
  const copy = completed(retryCopy(delivery, context.username, destination, history, message.parkedAt ?? context.now))
  copy.headers = mergeTables(copy.headers, { [format.RETRY_RUN]: context.runId })
  return copy
}
