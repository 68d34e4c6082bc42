/**
 * Finds out, before a consumer resumes, whether its queue may be a quorum queue without a leader. The consumers that
 * resume together try a consume on one temporary socket. One that fails there is a suspect, and gets a socket to itself.
 */
import * as Effect from "effect/Effect"
import type * as Scope from "effect/Scope"
import type { Table } from "../../data/table.js"
import { Signal } from "../../effect/waiting.js"
import type { ManagedConnection } from "../managed/managedConnection.js"
import { isChannelRefusal, mayHaveCaused } from "../managed/refusals.js"
import type { RawChannel } from "../raw/rawChannel.js"
import type { RawConnection } from "../raw/rawConnection.js"
import { type QueueRef, queueType } from "../state/topologyRecord.js"
import { consumeAndCancel } from "./consumeAside.js"

const ANSWER_MILLIS = 2000

interface SharedSocket {
  users: number
  isReady: boolean
  socket: RawConnection | undefined
  readonly changes: Signal
}

const sharedSockets = new WeakMap<RawConnection, SharedSocket>()

const openShared = ({ background, sockets }: ManagedConnection, main: RawConnection): SharedSocket => {
  const shared: SharedSocket = { users: 0, isReady: false, socket: undefined, changes: new Signal() }
  sharedSockets.set(main, shared)
  const serve = Effect.gen(function* () {
    shared.socket = yield* sockets.temporary(main)
    shared.isReady = true
    shared.changes.notify()
    yield* shared.changes.until(() => sharedSockets.get(main) !== shared)
  })
  background.fork(Effect.scoped(serve))
  return shared
}

/** The socket closes when the last scope that uses it has. */
const sharedSocket = (
  connection: ManagedConnection,
  main: RawConnection
): Effect.Effect<RawConnection | undefined, never, Scope.Scope> =>
  Effect.gen(function* () {
    const shared = yield* Effect.acquireRelease(
      Effect.sync(() => {
        const each = sharedSockets.get(main) ?? openShared(connection, main)
        each.users++
        return each
      }),
      (each) =>
        Effect.sync(() => {
          if (--each.users === 0) sharedSockets.delete(main)
          each.changes.notify()
        })
    )
    yield* shared.changes.until(() => shared.isReady)
    return shared.socket
  })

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
    const socket = yield* sharedSocket(connection, main)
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
        const cause = error._tag === "Discarded" ? error.closed : error
        return cause._tag === "ConnectionClosed" && mayHaveCaused(cause, "basic.consume") && !isChannelRefusal(cause)
      }
    })
    if (isSuspect && main.closed === undefined) suspects.addQueue(queue.name)
  }).pipe(Effect.scoped)
