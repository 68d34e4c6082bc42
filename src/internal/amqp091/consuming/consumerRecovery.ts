/** Brings a subscription back after an outage, a closed channel or, by policy, a cancel, and says when it cannot. */
import * as Effect from "effect/Effect"
import { type ConnectionClosed, type ConsumeError, ConsumerCancelled, type RequestError } from "../../../AmqpError.js"
import type { Closed } from "../../errors/closed.js"
import { pauseAfter } from "../../reconnect/backoff.js"
import type { ManagedConnection } from "../managed/managedConnection.js"
import {
  isClosedByApplication,
  isMissing,
  kindOf,
  mayHaveCaused,
  namesQueue,
  reportAfterMillis
} from "../managed/refusals.js"
import { Replay } from "../managed/replay.js"
import { passes } from "../managed/replayTasks.js"
import { isAckTimeout } from "../raw/closeErrors.js"
import type { RawConnection } from "../raw/rawConnection.js"
import { sharedTopologyChannel } from "../topology/topologyChannel.js"
import { checkLeader } from "./checkLeader.js"
import { closedAside } from "./consumeAside.js"
import type { Loss, ManagedSubscription } from "./managedSubscription.js"

/** Whoever declares a missing queue may be about to do so again. These take about three and about fifteen seconds. */
export const ABSENT_ATTEMPTS: Readonly<Record<"afterCancel" | "afterOutage", number>> = {
  afterCancel: 6,
  afterOutage: 12
}
const WARN_AFTER_FAILURES = 6
/** A consumer that is lost again sooner than this pauses before it resumes. */
const STEADY_MILLIS = 1000

export class ConsumerRecovery {
  /** The raw connection whose recovery has been told not to wait for this consumer. */
  reportedOn: RawConnection | undefined = undefined
  /** Why the consumer was last lost, or has not come back since. */
  lastError: ConsumeError | undefined = undefined

  constructor(private readonly subscription: ManagedSubscription) {}

  /** Succeeds once the application has closed the channel or the connection. */
  get run(): Effect.Effect<void, ConsumeError> {
    const { subscription } = this
    const { background } = subscription.connection
    return Effect.gen(this, function* () {
      for (let quickLosses = 0; ;) {
        const since = background.now()
        yield* subscription.changes.until(() => subscription.rawChannel === undefined)
        const { loss } = subscription
        if (subscription.isStopped || loss === undefined || (loss !== "cancelled" && isClosedByApplication(loss)))
          return
        this.lastError = loss === "cancelled" ? this.errorOf(loss, undefined) : loss
        yield* this.reportLoss(loss)
        if (isOutage(loss) || background.now() - since >= STEADY_MILLIS) quickLosses = 0
        else yield* pauseAfter(quickLosses++)
        yield* this.resume(loss)
      }
    }).pipe(
      Effect.catchIf(
        (error) => error._tag !== "ConsumerCancelled" && isClosedByApplication(error),
        () => Effect.void
      )
    )
  }

  private errorOf(loss: Loss, cause: Closed | undefined): ConsumerCancelled {
    const { plan, queue } = this.subscription
    const reason = loss === "cancelled" ? "Cancelled" : isAckTimeout(loss) ? "AckTimeout" : "NotRecovered"
    return new ConsumerCancelled({ queue: queue.name, consumerTag: plan.consumerTag, reason, cause })
  }

  /** Makes the loss visible, and fails if the policy says so. */
  private reportLoss(loss: Loss): Effect.Effect<void, ConsumeError> {
    const { connection, plan, queue } = this.subscription
    const error = this.errorOf(loss, loss === "cancelled" ? undefined : loss)
    const failAsAsked = Effect.sync(() => askedFor.add(error)).pipe(Effect.zipRight(error))
    return Effect.gen(this, function* () {
      if (
        isOutage(loss) &&
        !passes(connection.settings.filters.consumers, { queue: queue.name, consumerTag: plan.consumerTag })
      )
        yield* failAsAsked
      if (error.reason === "NotRecovered") return
      connection.emit({ _tag: "ConsumerCancelled", cause: error })
      // A stream also cancels its consumers when their replica is removed. Only its deletion ends one.
      const isDeleted = loss === "cancelled" && (plan.isStream || !plan.resumes) && (yield* this.forgetIfDeleted)
      if (!plan.resumes) yield* failAsAsked
      if (isDeleted) yield* error
    })
  }

  /** So that a later recovery does not bring back what somebody deleted. Tells whether the queue is gone. */
  private get forgetIfDeleted(): Effect.Effect<boolean> {
    const { connection, isStream, queue } = this.subscription
    if (!(isStream || connection.record.queues.has(queue.name)) || connection.rawConnection === undefined)
      return Effect.succeed(false)
    return Effect.match(sharedTopologyChannel(connection).checkQueue(queue), {
      onSuccess: () => false,
      onFailure: (error) => {
        if (isMissing(error)) connection.record.deleteQueue(queue.name)
        return isMissing(error)
      }
    })
  }

  private resume(loss: Loss): Effect.Effect<void, ConsumeError> {
    const { subscription } = this
    const { connection, plan, queue } = subscription
    const report = (cause: RequestError) =>
      connection.emit({ _tag: "RecoveryFailed", entity: "consumer", name: queue.name, cause })
    return Effect.gen(this, function* () {
      let main: RawConnection | undefined
      let since = 0
      let absences = 0
      for (let failures = 0; ; failures++) {
        const current = yield* connection.awaitRawConnection
        if (current !== main) {
          ;[main, since, absences, failures] = [current, connection.background.now(), 0, 0]
          if (!plan.isStream) yield* checkLeader(connection, main, queue, plan.arguments)
        }
        const result = yield* Effect.either(subscription.start)
        if (result._tag === "Right") return
        const error = (this.lastError = result.left)
        if (error._tag === "InvalidInput" || error === connection.ended || isClosedByApplication(error))
          return yield* error

        let kind = error._tag === "ConnectionClosed" && !this.hasCaused(error, main) ? "transient" : kindOf(error)
        if (isMissing(error)) {
          const restored = yield* Effect.either(new Replay(connection, main).restore(queue.name))
          if (restored._tag === "Left" && kindOf(restored.left) === "transient") kind = "transient"
        }
        const mayBeAbsent = isOutage(loss) ? ABSENT_ATTEMPTS.afterOutage : ABSENT_ATTEMPTS.afterCancel
        if (error._tag !== "RequestTimeout" && (kind === "final" || (kind === "absent" && ++absences > mayBeAbsent))) {
          if (isOutage(loss)) report(error)
          return yield* this.errorOf(loss, error)
        }
        if (failures === WARN_AFTER_FAILURES) {
          yield* Effect.logWarning(`The consumer of queue "${queue.name}" is still trying to resume. ${error.message}`)
        }
        if (
          isOutage(loss) &&
          this.reportedOn !== main &&
          connection.background.now() - since >= reportAfterMillis("transient", main)
        ) {
          report(error)
          this.reportedOn = main
          connection.changes.notify()
        }
        yield* pauseAfter(failures)
      }
    })
  }

  /** Every consumer that was resuming gets the same close, so it counts only for one that is certain to be its cause. */
  private hasCaused(closed: ConnectionClosed, main: RawConnection): boolean {
    if (!mayHaveCaused(closed, "basic.consume")) return false
    const isAlone = main.unansweredAtEnd.filter((method) => mayHaveCaused(closed, method)).length === 1
    return closedAside.has(closed) || (namesQueue(closed, this.subscription.queue.name) ?? isAlone)
  }
}

const isOutage = (loss: Loss): boolean => loss !== "cancelled" && loss._tag === "ConnectionClosed"

const askedFor = new WeakSet<object>()

/** For a consumer in a layer: whether to start again. Not after an end that an option asked for, nor with no connection. */
export const mayRestart = (connection: ManagedConnection, error: unknown): boolean =>
  connection.ended === undefined && !connection.isClosing && !askedFor.has(error as object)
