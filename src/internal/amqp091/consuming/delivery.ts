/** A received message, and the means to settle it. */
import * as Effect from "effect/Effect"
import { DecodeFailed } from "../../../AmqpError.js"
import { asBuffer } from "../../bytes/text.js"
import type { Properties } from "../../data/properties.js"
import { dateOfSeconds, type Table } from "../../data/table.js"
import type { Received } from "../../message/received.js"
import type { ChannelDeliveries } from "../raw/channelDeliveries.js"
import type { AckState, Status } from "../state/ackLedger.js"
import type { Frame, SettleMethod } from "../wire/methodCodec.js"
import { readRetryState } from "./retryFormat.js"

/** Whether a message that is turned down goes back to its queue. */
export interface RequeueOptions {
  /** With `false` it is dead-lettered, or dropped if the queue has no dead-letter exchange. Default `true`. */
  readonly requeue?: boolean | undefined
}

/** A message from a queue, which the broker keeps until it is settled. Only the first settlement counts. */
export interface Delivery extends Received {
  readonly queue: string
  /** Counts from 1 again whenever its channel is replaced. */
  readonly deliveryTag: number
  /** Whether the broker has delivered it before, so that it may have been handled already. */
  readonly redelivered: boolean
  /** 1 at first, and one more after each wait of a retry policy. */
  readonly attempt: number
  readonly status: Status
  /** Done with it. Acks that are made in one iteration of the event loop go out together. */
  readonly ack: Effect.Effect<void>
  /** Turns it down with `basic.nack`, which from RabbitMQ 4.3 on does not count towards a delivery limit. */
  readonly nack: (options?: RequeueOptions) => Effect.Effect<void>
  /** Turns it down with `basic.reject`, which counts towards a quorum queue's delivery limit. */
  readonly reject: (options?: RequeueOptions) => Effect.Effect<void>
}

export type MessageFrame = Frame<"basic.deliver" | "basic.get-ok" | "basic.return">

const NO_HEADERS: Table = Object.freeze({})

export class ReceivedMessage implements Received {
  declare readonly body: Uint8Array
  declare exchange: string
  declare routingKey: string
  declare readonly headers: Table
  declare readonly contentType: string | undefined
  declare readonly contentEncoding: string | undefined
  declare readonly persistent: boolean
  declare readonly priority: number | undefined
  declare readonly correlationId: string | undefined
  declare readonly replyTo: string | undefined
  declare expiration: string | undefined
  declare readonly messageId: string | undefined
  declare readonly timestamp: Date | undefined
  declare readonly type: string | undefined
  declare readonly userId: string | undefined
  declare readonly appId: string | undefined
  declare readonly clusterId: string | undefined
  readonly #properties: Properties

  constructor({ args, body, properties }: MessageFrame) {
    this.#properties = properties
    this.body = body
    this.exchange = args.exchange
    this.routingKey = args.routingKey
    this.headers = properties.headers ?? NO_HEADERS
    this.contentType = properties.contentType
    this.contentEncoding = properties.contentEncoding
    this.persistent = properties.persistent === true
    this.priority = properties.priority
    this.correlationId = properties.correlationId
    this.replyTo = properties.replyTo
    this.expiration = properties.expiration as string | undefined
    this.messageId = properties.messageId
    this.timestamp = properties.timestamp === undefined ? undefined : dateOfSeconds(properties.timestamp as bigint)
    this.type = properties.type
    this.userId = properties.userId
    this.appId = properties.appId
    this.clusterId = properties.clusterId
  }

  get text(): string {
    return asBuffer(this.body).toString()
  }

  get properties(): Properties {
    return this.#properties
  }
}

/** The raw channel that a delivery came on. */
export interface Origin {
  readonly deliveries: ChannelDeliveries
  /** For a channel that may be transactional, where a settlement counts only once it is committed. */
  readonly commit?: ((settle: Effect.Effect<void>) => Effect.Effect<void>) | undefined
  /** Told when the application turns a delivery down. An effect that it returns runs in place of the nack or reject. */
  readonly onTurnedDown?: ((delivery: QueueDelivery, requeue: boolean) => Effect.Effect<void> | undefined) | undefined
}

export class QueueDelivery extends ReceivedMessage implements Delivery {
  declare readonly queue: string
  declare readonly deliveryTag: number
  declare readonly redelivered: boolean
  declare attempt: number
  readonly #ackState: AckState
  readonly #origin: Origin
  readonly #frame: Frame<"basic.deliver" | "basic.get-ok">
  #bodyAsReceived: Uint8Array | undefined = undefined
  #isRejectedByCopy = false

  constructor(frame: Frame<"basic.deliver" | "basic.get-ok">, queue: string, ackState: AckState, origin: Origin) {
    super(frame)
    this.#ackState = ackState
    this.#origin = origin
    this.#frame = frame
    this.queue = queue
    this.deliveryTag = ackState.tag
    this.redelivered = frame.args.redelivered
    const retry = this.headers === NO_HEADERS ? undefined : readRetryState(this.headers, queue)
    this.attempt = retry?.attempt ?? 1
    if (retry === undefined) return
    this.exchange = retry.exchange ?? this.exchange
    this.routingKey = retry.routingKey ?? this.routingKey
    this.expiration ??= retry.expiration
  }

  get bodyAsReceived(): Uint8Array {
    return this.#bodyAsReceived ?? this.body
  }

  /** Keeps the body as it came, so that a retry does not publish a handler's changes to it. */
  preserveBody(): void {
    this.#bodyAsReceived = Buffer.from(this.body)
  }

  /** The same delivery for its next attempt, with the body as it came. */
  nextAttempt(): QueueDelivery {
    const args = { ...this.#frame.args, redelivered: true }
    const frame = { ...this.#frame, args, body: this.bodyAsReceived } as Frame<"basic.deliver">
    const next = new QueueDelivery(frame, this.queue, this.#ackState, this.#origin)
    next.attempt = this.attempt + 1
    return next
  }

  get receivedAt(): number {
    return this.#ackState.receivedAt
  }

  get consumerTag(): string | undefined {
    return this.#frame.name === "basic.deliver" ? this.#frame.args.consumerTag : undefined
  }

  /** Whether it came back from a waiting queue, so that the broker no longer knows its first routing key. */
  get isRerouted(): boolean {
    return this.routingKey !== this.#frame.args.routingKey
  }

  /** Whether the broker still holds it for this channel. */
  get isOutstanding(): boolean {
    return this.#ackState.status === "Unsettled"
  }

  get status(): Status {
    const { status } = this.#ackState
    return this.#isRejectedByCopy && status !== "Stale" ? "Rejected" : status
  }

  /** It counts as rejected from now on, but stays outstanding until `ackAfterCopy`. */
  rejectByCopy(): void {
    this.#isRejectedByCopy = true
  }

  ackAfterCopy(countedAs: "requeued" | "rejected"): void {
    this.#origin.deliveries.ackMoved(this.#ackState, countedAs)
  }

  get ack(): Effect.Effect<void> {
    return this.settlement("basic.ack", false, false)
  }

  nack(options?: RequeueOptions): Effect.Effect<void> {
    return this.settlement("basic.nack", options?.requeue ?? true, false)
  }

  reject(options?: RequeueOptions): Effect.Effect<void> {
    return this.settlement("basic.reject", options?.requeue ?? true, false)
  }

  settle(method: SettleMethod, requeue: boolean): void {
    if (!this.#isRejectedByCopy) this.#origin.deliveries.settle(this.#ackState, method, requeue)
  }

  /** With `multiple` it also settles every earlier delivery of its channel that is unsettled. */
  settlement(method: SettleMethod, requeue: boolean, multiple: boolean): Effect.Effect<void> {
    const { commit, deliveries, onTurnedDown } = this.#origin
    const settle = Effect.suspend(() => {
      const instead = method !== "basic.ack" && this.status === "Unsettled" ? onTurnedDown?.(this, requeue) : undefined
      if (instead !== undefined) return instead
      if (!multiple) this.settle(method, requeue)
      else
        for (const each of deliveries.ledger.unsettledUpTo(this.deliveryTag)) deliveries.settle(each, method, requeue)
      return Effect.void
    })
    return commit === undefined ? settle : commit(settle)
  }
}

/** The parser skips a body that is over the connection's limit. */
export const oversizeOf = (frame: MessageFrame): DecodeFailed | undefined =>
  frame.bodySize === frame.body.length
    ? undefined
    : new DecodeFailed({
        detail: `its body of ${frame.bodySize} bytes is over the connection's maxMessageSize`,
        messageId: frame.properties.messageId
      })
