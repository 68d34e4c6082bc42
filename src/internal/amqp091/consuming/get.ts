/** `basic.get`. */
import * as Effect from "effect/Effect"
import * as Option from "effect/Option"
import type { DecodeFailed, RequestError } from "../../../AmqpError.js"
import type { ManagedChannel } from "../managed/managedChannel.js"
import type { RawChannel } from "../raw/rawChannel.js"
import { type QueueRef, queueType } from "../state/topologyRecord.js"
import { unsupported } from "../topology/topologyChannel.js"
import { type Delivery, type Origin, oversizeOf, QueueDelivery } from "./delivery.js"

/** How to fetch one message. */
export interface GetOptions {
  /** The broker forgets the message as it sends it, so it needs no ack and a crash loses it. */
  readonly noAck?: boolean | undefined
}

/** One message, or none if the queue has none that is ready. */
export type GetResult = Effect.Effect<Option.Option<Delivery>, RequestError | DecodeFailed>

/** A message that does not reach the caller goes back to its queue. */
export const getOne = (
  channel: ManagedChannel,
  queue: QueueRef,
  { noAck = false }: GetOptions,
  originOf: (rawChannel: RawChannel) => Origin
): GetResult =>
  Effect.suspend(() => {
    if (queueType(queue) === "stream") return unsupported("get", "stream")
    let delivery: QueueDelivery | undefined
    let oversize: DecodeFailed | undefined
    let isAbandoned = false
    const giveBack = () => delivery && channel.connection.background.fork(delivery.nack())
    const request = channel.call("basic.get", noAck ? "once" : "repeatable", (rawChannel) =>
      rawChannel.call("basic.get", { queue: queue.name, noAck }, (reply) => {
        channel.connection.record.noteUse(queue.name, channel.connection.background.now())
        if (reply.name === "basic.get-empty") return
        const ackState = rawChannel.deliveries.ackState(reply.args.deliveryTag, noAck)
        delivery = new QueueDelivery(reply, queue.name, ackState, originOf(rawChannel))
        oversize = oversizeOf(reply)
        if (isAbandoned) giveBack()
      })
    )
    return request.pipe(
      Effect.flatMap(() => oversize ?? Effect.succeed(Option.fromNullable(delivery))),
      Effect.onError(() =>
        Effect.sync(() => {
          isAbandoned = true
          giveBack()
        })
      )
    )
  })
