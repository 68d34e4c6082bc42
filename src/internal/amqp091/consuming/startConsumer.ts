/** A consumer that runs until its scope closes, and what its queue needs while it is paused. */
import * as Effect from "effect/Effect"
import type * as Scope from "effect/Scope"
import type { ConsumeError, InvalidInput, OffsetStoreFailed, RequestError } from "../../../AmqpError.js"
import { refuse, validate } from "../../errors/validate.js"
import { type Pausable, type Replaceable, startPausable } from "../../handlers/pausable.js"
import { pauseAfter } from "../../reconnect/backoff.js"
import type { Named } from "../../topology/named.js"
import type { ManagedConnection } from "../managed/managedConnection.js"
import { isMissing, kindOf } from "../managed/refusals.js"
import { type Connection, currentConnection } from "../managed/service.js"
import type { QueueRef } from "../state/topologyRecord.js"
import { restoreQueue } from "./consumerLayer.js"
import { ABSENT_ATTEMPTS } from "./consumerRecovery.js"
import { canKeepAlive, QueueWatch } from "./expiryGuard.js"
import { MessageCounts } from "./messageCounts.js"

export interface StartedConsumer<StartError, E> extends Replaceable<StartError, E> {
  /** Unset for a stream, which neither expires nor is deleted with its last consumer. */
  readonly source?: { readonly queue: QueueRef; readonly retryQueues: QueueWatch }
}

const checkPause = (connection: ManagedConnection, queue: QueueRef): void => {
  if (queue.declaration?.autoDelete) refuse("queue", "is auto-delete, so a pause would delete it with its messages")
  if (!canKeepAlive(connection, queue))
    refuse("queue", "would expire with its messages during a pause. Declare it without expires")
}

/** Keeps a queue that has no consumer from expiring, on the broker and in the record. */
const keepQueue = (connection: ManagedConnection, queue: QueueRef): Effect.Effect<unknown, never, Scope.Scope> =>
  Effect.acquireRelease(
    Effect.sync(() => {
      const watch = new QueueWatch(connection)
      watch.addPaused(queue)
      return { watch, release: connection.holdQueue(queue) }
    }),
    ({ release, watch }) => Effect.suspend(() => (release(), watch.stop))
  )

/** `make` gets the consumer that it replaces, if there is one. */
export const startConsumer = <StartError extends RequestError | OffsetStoreFailed, E, R, Consumer>(
  make: (
    previous?: Consumer
  ) => Effect.Effect<Consumer & StartedConsumer<StartError, E | ConsumeError>, InvalidInput, R>
): Effect.Effect<
  Pausable<E | ConsumeError> & { current(): Consumer },
  StartError | InvalidInput,
  R | Connection | Scope.Scope
> =>
  Effect.gen(function* () {
    type Made = Consumer & StartedConsumer<StartError, E | ConsumeError>
    const connection = yield* currentConnection
    // The waiting and parking queues of each consumer must outlast it.
    const retryQueues = new QueueWatch(connection)
    yield* Effect.addFinalizer(() => retryQueues.stop)
    let queue: QueueRef | undefined
    let absences = 0
    return yield* startPausable<Made, StartError, InvalidInput, E | ConsumeError, R>({
      make: (previous) => Effect.map(make(previous), (made) => ((queue = made.source?.queue), made)),
      checkPause: validate(() => queue && checkPause(connection, queue)),
      whilePaused: ({ source }) =>
        Effect.suspend(() => {
          absences = 0
          if (source === undefined) return connection.untilEnded
          retryQueues.inherit(source.retryQueues)
          return Effect.scoped(Effect.zipRight(keepQueue(connection, source.queue), connection.untilEnded))
        }),
      afterFailedResume: (error: RequestError | OffsetStoreFailed, failures) =>
        Effect.gen(function* () {
          // `whilePaused` reports the end of the connection.
          if (error._tag !== "OffsetStoreFailed" && !connection.isClosing) {
            const kind = kindOf(error)
            if (kind === "final" || (kind === "absent" && ++absences > ABSENT_ATTEMPTS.afterOutage)) return yield* error
            if (queue !== undefined && isMissing(error)) yield* restoreQueue(connection, queue)
          }
          yield* pauseAfter(failures)
        })
    })
  })

/**
 * A successor gets the queue of the consumer before it, whose name the broker may have changed. It gets its counts of
 * requeues too: otherwise a message whose every failure leads to a pause would never go to a waiting queue.
 */
export const startQueueConsumer = <R>(
  queue: Named,
  make: (
    queue: Named,
    requeueCounts: MessageCounts
  ) => Effect.Effect<StartedConsumer<RequestError, ConsumeError>, InvalidInput, R>
): Effect.Effect<Pausable<ConsumeError>, RequestError, R | Connection | Scope.Scope> =>
  Effect.gen(function* () {
    const requeueCounts = new MessageCounts()
    const { join, pause, resume } = yield* startConsumer<
      RequestError,
      never,
      R,
      StartedConsumer<RequestError, ConsumeError>
    >((previous) => make(previous?.source?.queue ?? queue, requeueCounts))
    return { join, pause, resume }
  })
