/**
 * Finds out, before a consumer resumes, whether its queue may be a quorum queue without a leader. The consumers that
 * resume together try a consume on one temporary socket. One that fails there is a suspect, and gets a socket to itself.
 */
import * as Effect from "effect/Effect"
import type { Table } from "../../data/table.js"
import type { ManagedConnection } from "../managed/managedConnection.js"
import { isChannelRefusal, mayHaveCaused } from "../managed/refusals.js"
import type { RawChannel } from "../raw/rawChannel.js"
import type { RawConnection } from "../raw/rawConnection.js"
import { causeOf } from "../raw/requests.js"
import { type QueueRef, queueType } from "../state/topologyRecord.js"
import { consumeAndCancel } from "./consumeAside.js"

const ANSWER_MILLIS = 2000

export const checkLeader = (
  connection: ManagedConnection,
  main: RawConnection,
  queue: QueueRef,
  table: Table
): Effect.Effect<void> =>
  Effect.gen(function* () {
    const { background, settings, suspects } = connection
    if (queue.declaration !== undefined && queueType(queue) !== "quorum") return
    // A broker that names no cluster, such as `TestBroker`, has no leaders to lose.
    if (main.negotiated.serverProperties.cluster_name === undefined || settings.sharesSocket) return
    if (suspects.queues.has(queue.name) || suspects.isShortOfChannels(background.now())) return
    const socket = yield* connection.sockets.sharedTemporary(main)
    if (socket === undefined) return
    const check = (rawChannel: RawChannel) =>
      Effect.gen(function* () {
        yield* Effect.addFinalizer(() => Effect.sync(() => rawChannel.close()))
        const args = { queue: queue.name, passive: true }
        const status = yield* rawChannel.call("queue.declare", args, (frame) => frame.args)
        // Only a leader counts messages, and only a majority removes the old consumer. A consume would take a message.
        if (status.messageCount === 0 || status.consumerCount > 0) yield* consumeAndCancel(rawChannel, queue, table)
      }).pipe(Effect.scoped)
    const isSuspect = yield* Effect.match(Effect.timeoutOption(socket.openChannel(check), ANSWER_MILLIS), {
      onSuccess: (answer) => answer._tag === "None",
      onFailure: (error) => {
        const cause = causeOf(error)
        return cause._tag === "ConnectionClosed" && mayHaveCaused(cause, "basic.consume") && !isChannelRefusal(cause)
      }
    })
    if (isSuspect && main.closed === undefined) suspects.addQueue(queue.name)
  }).pipe(Effect.scoped)
