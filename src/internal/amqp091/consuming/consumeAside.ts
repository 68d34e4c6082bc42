/**
 * Consumes a queue for a moment on a temporary socket. The broker closes the connection over a consume of a quorum queue
 * that has no leader, so a queue that has done that is tried here until it works again.
 */
import * as Effect from "effect/Effect"
import type { RequestError } from "../../../AmqpError.js"
import type { Table } from "../../data/table.js"
import { closedByApplication } from "../../errors/closed.js"
import type { ManagedConnection } from "../managed/managedConnection.js"
import type { RawChannel } from "../raw/rawChannel.js"
import { type CallError, causeOf } from "../raw/requests.js"
import type { QueueRef } from "../state/topologyRecord.js"

/** The closes that a temporary socket got, of which the one consume on it is the certain cause. */
export const closedAside: WeakSet<object> = new WeakSet()

export const consumeAndCancel = (
  rawChannel: RawChannel,
  queue: QueueRef,
  table: Table
): Effect.Effect<void, CallError> =>
  Effect.zipRight(
    rawChannel.call("basic.qos", { prefetchCount: 1 }),
    rawChannel.call("basic.consume", { queue: queue.name, arguments: table }, ({ args }) => {
      rawChannel.deliveries.receivers.set(args.consumerTag, {
        noAck: false,
        deliver: () => {},
        cancelledByBroker: () => {}
      })
      return args.consumerTag
    })
  ).pipe(
    // With the consumer gone, the close gives a delivery back with a nack.
    Effect.flatMap((consumerTag) =>
      rawChannel.call("basic.cancel", { consumerTag }, () => void rawChannel.deliveries.receivers.clear())
    )
  )

export const consumeAside = (
  connection: ManagedConnection,
  queue: QueueRef,
  table: Table
): Effect.Effect<void, RequestError> => {
  const attempt: Effect.Effect<void, RequestError> = Effect.gen(function* () {
    const main = yield* connection.awaitRawConnection
    const socket = yield* connection.sockets.temporary(main)
    // With no second socket to be had, the main one must take the risk.
    if (socket === undefined) return
    const consume = (rawChannel: RawChannel) => consumeAndCancel(rawChannel, queue, table)
    yield* Effect.catchAll(socket.openChannel(consume), (error) => {
      const cause = causeOf(error)
      if (main.closed !== undefined) return Effect.suspend(() => attempt)
      // A closed channel hurts nobody, so the main socket may ask for itself.
      if (cause._tag === "ChannelClosed" && cause.replyCode !== 0) return Effect.void
      closedAside.add(cause)
      // The broker's channel is still busy with the consume, and would not answer a close.
      socket.end(closedByApplication())
      return Effect.fail(cause)
    })
  }).pipe(Effect.scoped)
  return connection.withDeadline("basic.consume", attempt)
}
