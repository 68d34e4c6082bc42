/** Decides what happens to a delivery whose handler failed, and logs it. Only a policy that says so lets one be dropped. */
import * as Cause from "effect/Cause"
import * as Effect from "effect/Effect"
import * as Option from "effect/Option"
import type { DecodeFailed, RequestError } from "../../../AmqpError.js"
import { summarize } from "../../errors/summary.js"
import { checkMillis, refuse } from "../../errors/validate.js"
import { NoHandler } from "../../handlers/noHandler.js"
import { isUndecodable } from "../../message/codec.js"
import type { FailureMetrics } from "../../telemetry/metrics.js"
import type { ManagedConnection } from "../managed/managedConnection.js"
import { countsNacks } from "../raw/brokerVersion.js"
import type { RawChannel } from "../raw/rawChannel.js"
import type { QueueRef } from "../state/topologyRecord.js"
import { DEFAULT_REQUEUE_MILLIS, DelayedRequeue } from "./delayedRequeue.js"
import type { Origin, QueueDelivery } from "./delivery.js"
import {
  deliveryCount,
  hasOwnFailureHandling,
  isNearLimit,
  KEPT_NEAR_LIMIT,
  LimitGuard,
  requeueConsequence
} from "./deliveryLimit.js"
import type { MessageCounts } from "./messageCounts.js"
import { MessageMover } from "./messageMover.js"
import type { ConsumerOptions, FailurePolicy, RetryPolicy } from "./options.js"
import type { PrefetchWindow } from "./prefetchWindow.js"
import { readUnsettledCount } from "./retryFormat.js"
import { type Plan, planOf } from "./retryPlan.js"

/** By default, how often a delivery is requeued before it goes to a waiting queue. */
const DEFAULT_REQUEUES = 3
/** The same where each requeue counts towards a delivery limit, which a policy may have set low. */
const COUNTED_REQUEUES = 2
/** The share of the prefetch that deliveries may take while they wait for their default requeue. */
const REQUEUE_SHARE = 0.75

const REJECTED = "It was rejected: the broker dead-letters it, or drops it if the queue has no dead-letter exchange."

/**
 * What became of a delivery, as a sentence for the log. If it is an effect, the sentence is known only once a copy has
 * been tried.
 */
type Consequence = string | Effect.Effect<string>

interface Failure {
  readonly summary: string
  readonly isUndecodable: boolean
}

export interface FailureContext {
  /** Adds a delivery to the job queue. */
  handOver(delivery: QueueDelivery): void
  window(): PrefetchWindow
  readonly metrics: FailureMetrics
  readonly requeueCounts: MessageCounts
}

export const logFailure = (
  deliveries: ReadonlyArray<Pick<QueueDelivery, "messageId" | "queue">>,
  consequence: string,
  cause: Cause.Cause<unknown>
): Effect.Effect<void> => {
  const ids = deliveries.flatMap((each) => each.messageId ?? []).join(", ")
  const what = deliveries.length > 1 ? `a batch of ${deliveries.length}` : ids ? `message "${ids}"` : "a message"
  const log = Effect.logError(`Could not handle ${what} from queue "${deliveries[0]!.queue}". ${consequence}`, cause)
  return ids === "" ? log : Effect.annotateLogs(log, "messageId", ids)
}

const checkPolicy = (policy: FailurePolicy): FailurePolicy =>
  policy === "requeue" || policy === "reject" || (typeof policy === "object" && policy !== null)
    ? policy
    : refuse("onFailure", 'must be "requeue", "reject", a retry policy, or a function that gives one of them')

export class FailureHandler {
  readonly originOf: (rawChannel: RawChannel) => Origin
  /** Whether a delivery may be published again after its handler has run. */
  readonly mayCopy: boolean
  private readonly onFailure: ConsumerOptions["onFailure"]
  private readonly requeue: DelayedRequeue
  readonly mover: MessageMover
  private readonly guard: LimitGuard | undefined
  private readonly plans = new WeakMap<RetryPolicy, Plan>()

  /** Throws `InvalidInput`. */
  constructor(
    private readonly connection: ManagedConnection,
    private readonly queue: QueueRef,
    private readonly options: ConsumerOptions,
    private readonly context: FailureContext
  ) {
    const onFailure = (this.onFailure = options.onFailure ?? undefined)
    if (onFailure !== undefined && typeof onFailure !== "function") checkPolicy(onFailure)
    if (options.noAck && onFailure !== undefined) refuse("onFailure", "has no effect with noAck")
    const millis = checkMillis("requeueDelay", options.requeueDelay ?? DEFAULT_REQUEUE_MILLIS)
    this.requeue = new DelayedRequeue(connection.background, millis)
    this.mayCopy = typeof onFailure !== "string"
    const queueType = typeof onFailure === "object" ? onFailure.queueType : undefined
    this.mover = new MessageMover(connection, queue, { ...context, queueType })
    this.guard = this.mayCopy ? new LimitGuard(queue, this.mover) : undefined
    this.originOf = this.mover.origins((delivery) => this.guard?.requeuedOnPurpose(delivery))
  }

  /** A fixed retry policy gets its queues before the first delivery, so that a mistake in it fails the start. */
  get prepare(): Effect.Effect<void, RequestError> {
    const { mover, onFailure } = this
    return typeof onFailure === "object"
      ? Effect.flatMap(this.plan(onFailure), (plan) => mover.prepare(plan))
      : Effect.void
  }

  get beforeSubscribe(): Effect.Effect<void> {
    return this.guard?.beforeSubscribe ?? Effect.void
  }

  started(): void {
    if (this.mayCopy) this.mover.watchQueues()
  }

  /** Returns whether the delivery was too close to its queue's delivery limit to wait for a handler. */
  divert(delivery: QueueDelivery): boolean {
    return this.guard?.divert(delivery) ?? false
  }

  /** It does not wait for a copy to be confirmed, so a failure holds up no later delivery. */
  handle(deliveries: ReadonlyArray<QueueDelivery>, cause: Cause.Cause<unknown>): Effect.Effect<void> {
    this.context.metrics.count("handlerFailures")
    const log = (sentences: ReadonlyArray<string>) => logFailure(deliveries, [...new Set(sentences)].join(" "), cause)
    return Effect.flatMap(
      Effect.forEach(deliveries, (delivery) => this.decide(delivery, cause)),
      (consequences) => {
        if (consequences.every((each) => typeof each === "string")) return log(consequences)
        const pending = consequences.map((each) => (typeof each === "string" ? Effect.succeed(each) : each))
        return Effect.asVoid(Effect.forkDaemon(Effect.flatMap(Effect.all(pending), log)))
      }
    )
  }

  /** The parser skipped this delivery's body, so it cannot be copied. A consumer with a higher limit may handle it. */
  oversized(delivery: QueueDelivery, error: DecodeFailed): Effect.Effect<void> {
    this.context.metrics.count("handlerFailures")
    return Effect.suspend(() => logFailure([delivery], this.turnDownOversized(delivery), Cause.fail(error)))
  }

  detached(): void {
    this.requeue.clear()
    this.mover.abandonAll()
  }

  /** What is still unsettled afterwards goes back as the channel closes. */
  get close(): Effect.Effect<void> {
    return Effect.suspend(() => {
      this.requeue.clear()
      return this.mover.close
    })
  }

  private decide(delivery: QueueDelivery, cause: Cause.Cause<unknown>): Effect.Effect<Consequence> {
    const error = Cause.failureOption(cause)
    const failure = {
      summary: summarize(cause),
      isUndecodable: Option.exists(error, (each) => isUndecodable(each, delivery))
    }
    return Effect.suspend((): Effect.Effect<Consequence, unknown> => {
      if (this.options.noAck) return Effect.succeed("With noAck it was acked beforehand, and is not tried again.")
      if (delivery.status === "Stale") return Effect.succeed("Its channel has ended, so the broker has taken it back.")
      if (delivery.status !== "Unsettled") return Effect.succeed("It was settled already.")
      if (Option.exists(error, (each) => each instanceof NoHandler)) {
        return Effect.succeed(this.retry(delivery, { ...this.mover.defaultPlan, waits: [] }, failure))
      }
      const { onFailure } = this
      const policy =
        typeof onFailure !== "function"
          ? onFailure
          : Option.isSome(error)
            ? checkPolicy(onFailure(error.value, delivery))
            : undefined
      if (policy === undefined) return Effect.succeed(this.byDefault(delivery, failure))
      if (policy === "requeue") return Effect.succeed(this.requeueForBroker(delivery))
      if (policy === "reject") return Effect.succeed(this.reject(delivery, failure.summary))
      return Effect.map(this.plan(policy), (plan) => this.retry(delivery, plan, failure))
    }).pipe(
      Effect.catchAllCause((why) =>
        Effect.sync(() => {
          const preface = `The failure policy failed too (${summarize(why)}).`
          const rest = this.byDefault(delivery, failure)
          return typeof rest === "string" ? `${preface} ${rest}` : Effect.map(rest, (each) => `${preface} ${each}`)
        })
      )
    )
  }

  private byDefault(delivery: QueueDelivery, failure: Failure): Consequence {
    if (hasOwnFailureHandling(this.queue)) return this.requeueForBroker(delivery)
    const { requeue } = this
    const isCrowded = requeue.size >= Math.max(1, Math.floor(REQUEUE_SHARE * this.context.window().prefetch))
    const isEarly = delivery.attempt === 1 && (!delivery.redelivered || (!isCrowded && this.mayRequeueAgain(delivery)))
    if (failure.isUndecodable || !isEarly) return this.retry(delivery, this.mover.defaultPlan, failure)
    if (isCrowded) requeue.releaseOldest()
    requeue.add(
      delivery,
      Effect.sync(() => delivery.settle("basic.nack", true))
    )
    return `It is requeued within ${requeue.millis} ms.`
  }

  private mayRequeueAgain(delivery: QueueDelivery): boolean {
    const { requeueCounts } = this.context
    const isCounted = countsNacks(this.connection.latest) && deliveryCount(delivery) >= COUNTED_REQUEUES
    // A classic queue tells no count, so this consumer keeps its own.
    if (!isCounted && !isNearLimit(delivery) && requeueCounts.increment(delivery) < DEFAULT_REQUEUES) return true
    requeueCounts.delete(delivery)
    return false
  }

  /** With `basic.reject`, which every broker counts towards the delivery limit. */
  private requeueForBroker(delivery: QueueDelivery): string {
    this.guard?.requeuedOnPurpose(delivery)
    this.requeue.add(
      delivery,
      Effect.sync(() => delivery.settle("basic.reject", true))
    )
    return requeueConsequence(this.connection.latest, this.queue, delivery, this.requeue.millis)
  }

  private reject(delivery: QueueDelivery, summary: string): Consequence {
    const copied = this.mover.rejectRerouted(delivery, summary)
    if (copied !== undefined) return copied
    delivery.settle("basic.reject", false)
    return REJECTED
  }

  private retry(delivery: QueueDelivery, { parking, waits }: Plan, failure: Failure): Consequence {
    const destination = (failure.isUndecodable ? undefined : waits[delivery.attempt - 1]) ?? parking
    return this.mover.moveOrKeep(delivery, destination, {
      error: failure.summary,
      failedAttempts: delivery.attempt,
      unsettledCount: readUnsettledCount(delivery.headers, this.queue.name)
    })
  }

  private turnDownOversized(delivery: QueueDelivery): string {
    if (this.onFailure === "reject") {
      delivery.settle("basic.reject", false)
      return REJECTED
    }
    if (this.onFailure === "requeue" || hasOwnFailureHandling(this.queue)) return this.requeueForBroker(delivery)
    const release = this.context.window().keep(delivery)
    if (isNearLimit(delivery)) return KEPT_NEAR_LIMIT
    const requeue = Effect.sync(() => {
      release()
      delivery.settle("basic.nack", true)
    })
    this.requeue.add(delivery, requeue)
    return `It is requeued in ${this.requeue.millis} ms.`
  }

  private plan(policy: RetryPolicy): Effect.Effect<Plan, RequestError> {
    const known = this.plans.get(policy)
    if (known !== undefined) return Effect.succeed(known)
    return Effect.tap(planOf(this.queue.name, policy), (plan) => Effect.sync(() => this.plans.set(policy, plan)))
  }
}
