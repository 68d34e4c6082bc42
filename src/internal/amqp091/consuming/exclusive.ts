import * as Effect from "effect/Effect"
import type { ManagedConnection } from "../managed/managedConnection.js"
import { type QueueRef, queueType } from "../state/topologyRecord.js"
import { sharedTopologyChannel } from "../topology/topologyChannel.js"

/**
 * Only a classic queue honours `exclusive`. If the type is unknown, a second consumer shows that the queue ignores it.
 */
export const warnIfNotExclusive = (connection: ManagedConnection, queue: QueueRef): Effect.Effect<void> => {
  const type = queueType(queue)
  const isIgnored =
    type === undefined
      ? Effect.match(sharedTopologyChannel(connection).checkQueue(queue), {
          onFailure: () => false,
          onSuccess: ({ consumerCount }) => consumerCount > 1
        })
      : Effect.succeed(type === "quorum" || type === "stream")
  const warning =
    `Queue "${queue.name}" ignores exclusive, as only a classic queue honours it. ` +
    "For one consumer at a time, declare a quorum queue with singleActiveConsumer: true"
  return Effect.flatMap(isIgnored, (isSo) => (isSo ? Effect.logWarning(warning) : Effect.void))
}
