/** What happens to a delivery whose handler failed. If a policy cannot be carried out, the delivery is requeued. */
import * as Cause from "effect/Cause"
import * as Effect from "effect/Effect"
import * as Option from "effect/Option"
import type { DecodeFailed, RequestError } from "../../AmqpError.js"
import { isUndecodable } from "../publishing/codec.js"
import type { Session } from "../recovery/Session.js"
import { summarize } from "../shared/errors.js"
import type { Background, Cancel } from "../shared/time.js"
import { checkMillis, refuse } from "../shared/validate.js"
import type { QueueDelivery } from "./delivery.js"
import type { ConsumerOptions, FailurePolicy } from "./options.js"
import { Retrier } from "./Retrier.js"

export const DEFAULT_REQUEUE_MILLIS = 1000

/** Puts deliveries back after a delay, so that a message that always fails does not spin. The prefetch bounds them. */
export class DelayedRequeue {
  private readonly waiting = new Map<QueueDelivery, Cancel>()

  constructor(
    private readonly background: Background,
    readonly millis: number
  ) {}

  add(delivery: QueueDelivery): void {
    const cancel = this.background.after(this.millis, () => this.requeue(delivery))
    this.waiting.set(delivery, cancel)
  }

  /** For a consumer that is stopping. */
  flush(): void {
    for (const [delivery, cancel] of this.waiting) {
      cancel()
      this.requeue(delivery)
    }
  }

  private requeue(delivery: QueueDelivery): void {
    this.waiting.delete(delivery)
    // As an effect, which a transactional channel commits. On any other it is done within this call.
    this.background.fork(delivery.reject())
  }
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

export class Failures {
  readonly requeue: DelayedRequeue
  private readonly retrier: Retrier
  private readonly onFailure: NonNullable<ConsumerOptions["onFailure"]>

  /** Throws `InvalidInput`. */
  constructor(session: Session, queue: string, options: ConsumerOptions) {
    const millis = checkMillis("requeueDelay", options.requeueDelay ?? DEFAULT_REQUEUE_MILLIS)
    this.requeue = new DelayedRequeue(session.background, millis)
    this.retrier = new Retrier(session, queue)
    this.onFailure = options.onFailure ?? "requeue"
    if (typeof this.onFailure !== "function") checkPolicy(this.onFailure)
    if (options.noAck && options.onFailure !== undefined) refuse("onFailure", "has no effect with noAck")
  }

  get mayRetry(): boolean {
    return typeof this.onFailure !== "string"
  }

  /** A fixed retry policy gets its queues before the first delivery, so that a mistake in it fails the start. */
  get prepare(): Effect.Effect<void, RequestError> {
    return typeof this.onFailure === "object" ? Effect.asVoid(this.retrier.prepare(this.onFailure)) : Effect.void
  }

  handle(deliveries: ReadonlyArray<QueueDelivery>, cause: Cause.Cause<unknown>): Effect.Effect<void> {
    const settled = Effect.forEach(deliveries, (delivery) => this.settle(delivery, cause), {
      concurrency: deliveries.length
    })
    // Logged even if a shutdown interrupts the wait for a retry's confirm.
    return Effect.onExit(settled, (exit) =>
      logFailure(deliveries, exit._tag === "Success" ? [...new Set(exit.value)].join(" ") : "It goes back.", cause)
    ).pipe(Effect.asVoid)
  }

  /** Its body is not here, so no retry can copy it. */
  oversized(delivery: QueueDelivery, error: DecodeFailed): Effect.Effect<void> {
    const policy = this.onFailure === "reject" ? "reject" : "requeue"
    return Effect.suspend(() => logFailure([delivery], this.turnDown(delivery, policy), Cause.fail(error)))
  }

  /** Gives a sentence for the log. */
  private settle(delivery: QueueDelivery, cause: Cause.Cause<unknown>): Effect.Effect<string> {
    const error = Cause.failureOption(cause)
    return Effect.suspend(() => {
      if (delivery.status === "Stale") return Effect.succeed("Its channel has ended, so the broker delivers it again.")
      if (delivery.status !== "Unsettled") return Effect.succeed("It was settled already.")
      const { onFailure } = this
      const policy = checkPolicy(
        typeof onFailure !== "function"
          ? onFailure
          : Option.isSome(error)
            ? onFailure(error.value, delivery)
            : "requeue"
      )
      if (typeof policy === "string") return Effect.succeed(this.turnDown(delivery, policy))
      const isFinal = Option.exists(error, (each) => isUndecodable(each, delivery))
      return Effect.map(this.retrier.move(delivery, policy, { summary: summarize(cause), isFinal }), (queue) => {
        delivery.settle("basic.ack", false)
        return `It was moved to queue "${queue}".`
      })
    }).pipe(
      Effect.catchAllCause((why) =>
        Effect.sync(() => `The failure policy failed too (${summarize(why)}). ${this.turnDown(delivery, "requeue")}`)
      )
    )
  }

  private turnDown(delivery: QueueDelivery, policy: "requeue" | "reject"): string {
    if (policy === "requeue") {
      this.requeue.add(delivery)
      return `It is requeued in ${this.requeue.millis} ms.`
    }
    delivery.settle("basic.reject", false)
    return "It was rejected."
  }
}
