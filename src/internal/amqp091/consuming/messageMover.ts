/**
 * Moves deliveries out of their queue: it publishes a copy, and acks the original once that is confirmed.
 * Where no copy can be made the delivery stays unsettled here, because a requeue may count towards a delivery limit.
 * Every move runs in a fiber of its own, and ends when its delivery goes stale.
 */
import * as Effect from "effect/Effect"
import * as Fiber from "effect/Fiber"
import { interruptLater } from "#effect/fibers"
import type { RequestError } from "../../../AmqpError.js"
import type { FailureMetrics } from "../../telemetry/metrics.js"
import type { ManagedConnection } from "../managed/managedConnection.js"
import type { RawChannel } from "../raw/rawChannel.js"
import type { QueueRef } from "../state/topologyRecord.js"
import type { Origin, QueueDelivery } from "./delivery.js"
import type { QueueWatch } from "./expiryGuard.js"
import type { PrefetchWindow } from "./prefetchWindow.js"
import { type CopyError, Retrier } from "./retrier.js"
import type { History } from "./retryCopy.js"
import { readUnsettledCount, type RetryQueueType } from "./retryFormat.js"
import { defaultPlan, type Destination, type Plan } from "./retryPlan.js"

export interface MoverContext {
  /** Gives a delivery to the application. */
  handOver(delivery: QueueDelivery): void
  window?(): PrefetchWindow
  readonly metrics: FailureMetrics
  readonly queueType?: RetryQueueType | undefined
}

interface Copied {
  /** For the log. */
  readonly sentence: string
  /** A dead letter has no counter of its own. */
  readonly counter?: "retried" | "parked"
}

/** Publishes the copy. */
type Copy = Effect.Effect<Copied, CopyError>

/** A delivery whose copy takes longer than this no longer counts towards the prefetch. */
const SLOW_COPY_MILLIS = 5000
const pauseBefore = (tries: number): number => Math.min(1000 * 2 ** tries, 30_000)

const TAKEN_BACK = "Its channel ended before a copy was confirmed, so the broker has taken it back."

export class MessageMover {
  private readonly retrier: Retrier
  private readonly fibers = new Set<Fiber.RuntimeFiber<unknown>>()
  private copying = 0
  private isClosed = false

  constructor(
    private readonly connection: ManagedConnection,
    private readonly queue: QueueRef,
    private readonly context: MoverContext
  ) {
    this.retrier = new Retrier(connection, queue)
  }

  get defaultPlan(): Plan {
    return defaultPlan(this.queue.name, this.context.queueType)
  }

  get watch(): QueueWatch {
    return this.retrier.watch
  }

  prepare(plan: Plan): Effect.Effect<void, RequestError> {
    return this.retrier.prepare(plan)
  }

  /** Makes the next copy quick. It gives up in silence, as that copy reports what is wrong. */
  getReady(destination: Destination): Effect.Effect<void> {
    return Effect.ignore(Effect.timeoutOption(this.retrier.getReady(destination), SLOW_COPY_MILLIS))
  }

  /** Looks for the queues that an earlier process may have left messages in, to keep those from expiring too. */
  watchQueues(): void {
    if (!this.queue.name.startsWith("amq.")) this.retrier.watch.discoverLater(this.defaultPlan)
  }

  /** Makes the `Origin` of a consumer's deliveries, so that `delivery.reject` is treated like `onFailure: "reject"`. */
  origins(onRequeue: (delivery: QueueDelivery) => void): (rawChannel: RawChannel) => Origin {
    const onTurnedDown: Origin["onTurnedDown"] = (delivery, requeue) => {
      if (requeue) return void onRequeue(delivery)
      const copied = this.rejectRerouted(delivery, "It was rejected by the application")
      return (
        copied &&
        Effect.flatMap(copied, (sentence) => Effect.logInfo(`${this.describe(delivery)} was rejected. ${sentence}`))
      )
    }
    let origin: Origin | undefined
    return ({ deliveries }) => (origin?.deliveries === deliveries ? origin : (origin = { deliveries, onTurnedDown }))
  }

  /** The move begins within the call. The result waits for its first try, and gives a sentence for the log. */
  moveOrKeep(delivery: QueueDelivery, destination: Destination, history: History): Effect.Effect<string> {
    return this.start(delivery, this.copyTo(delivery, destination, history), destination.delayMillis ?? Infinity)
  }

  /** For a delivery that no handler has seen yet. */
  moveOrHandOver(delivery: QueueDelivery, destination: Destination, history: History): void {
    const toOwnQueue = Effect.as(this.retrier.copyToOwnQueue(delivery, history), {
      sentence: "It was moved to the end of its queue.",
      counter: "retried"
    } as const)
    const copy = Effect.catchAll(this.copyTo(delivery, destination, history), () => toOwnQueue)
    const moved = Effect.catchAll(this.tryCopy(delivery, copy), (error) =>
      Effect.sync(() => {
        if (delivery.isOutstanding) this.context.handOver(delivery)
        return `The broker drops it if it reaches that limit before it is handled, as no copy could be made: ${error.message}`
      })
    )
    this.fork(
      Effect.flatMap(moved, (sentence) =>
        Effect.logWarning(`${this.describe(delivery)} is at risk. ${history.error}. ${sentence}`)
      )
    )
  }

  /**
   * The broker would dead-letter a message that has been retried under the name of its queue, which the dead-letter
   * exchange may route nowhere. So it is copied there under its first key, or else parked.
   * Gives nothing for a delivery that can be left to the broker.
   */
  rejectRerouted(delivery: QueueDelivery, error: string): Effect.Effect<string> | undefined {
    const table = this.queue.declaration?.arguments
    const exchange = table?.["x-dead-letter-exchange"]
    const type = typeof exchange === "string" ? this.connection.record.exchanges.get(exchange)?.type : undefined
    const ignoresKey = table?.["x-dead-letter-routing-key"] !== undefined || type === "fanout" || type === "headers"
    if (!delivery.isRerouted || ignoresKey) return undefined
    delivery.rejectByCopy()
    const unsettledCount = readUnsettledCount(delivery.headers, this.queue.name)
    const park = this.copyTo(delivery, this.defaultPlan.parking, {
      error,
      failedAttempts: delivery.attempt,
      unsettledCount
    })
    if (typeof exchange !== "string") return this.start(delivery, park, Infinity)
    const deadLetter = Effect.as(this.retrier.deadLetter(delivery, exchange), {
      sentence: `It was dead-lettered to exchange "${exchange}".`
    })
    return this.start(
      delivery,
      Effect.catchAll(deadLetter, () => park),
      Infinity
    )
  }

  /** The deliveries are stale. A copy that has not been sent yet never is. */
  abandonAll(): void {
    for (const fiber of this.fibers) interruptLater(fiber)
  }

  /** Waits for the copies that are under way, since their originals would be delivered again as well. */
  get close(): Effect.Effect<void> {
    return Effect.gen(this, function* () {
      this.isClosed = true
      yield* this.connection.latest.awaitClosingStep(
        () => this.copying === 0 || this.connection.blockedReason !== undefined
      )
      this.abandonAll()
      yield* this.retrier.close
    })
  }

  private copyTo(delivery: QueueDelivery, destination: Destination, history: History): Copy {
    return Effect.as(this.retrier.copy(delivery, destination, history), {
      sentence: `It was moved to queue "${destination.name}".`,
      counter: destination.delayMillis === undefined ? "parked" : "retried"
    } as const)
  }

  private start(delivery: QueueDelivery, copy: Copy, delayMillis: number): Effect.Effect<string> {
    const first = Effect.catchAll(this.tryCopy(delivery, copy), (error) =>
      Effect.sync(() => {
        if (!delivery.isOutstanding) return TAKEN_BACK
        this.fork(this.keep(delivery, error._tag === "InvalidInput" ? undefined : copy, delayMillis))
        const next = delayMillis === Infinity ? "" : `, and is handled again in ${delayMillis} ms`
        return `It is kept unsettled${next}, as no copy could be made: ${error.message}`
      })
    )
    return Effect.map(Fiber.await(this.fork(first)), (exit) => (exit._tag === "Success" ? exit.value : TAKEN_BACK))
  }

  /** Keeps the delivery unsettled and retries its copy, until the broker confirms one or the retry delay is over. */
  private keep(delivery: QueueDelivery, copy: Copy | undefined, delayMillis: number): Effect.Effect<void> {
    const { background } = this.connection
    const dueAt = background.now() + delayMillis
    const tryUntilDue = Effect.gen(this, function* () {
      for (let tries = 0; ; tries++) {
        const left = dueAt - background.now()
        const isLast = copy === undefined || left <= pauseBefore(tries)
        yield* Effect.sleep(isLast ? Math.max(0, left) : pauseBefore(tries))
        if (!delivery.isOutstanding || this.isClosed) return
        if (isLast) return this.context.handOver(delivery.nextAttempt())
        const result = yield* Effect.either(this.tryCopy(delivery, copy))
        if (result._tag === "Right")
          return yield* Effect.logInfo(`${this.describe(delivery)} is no longer kept. ${result.right}`)
      }
    })
    return Effect.acquireUseRelease(
      Effect.sync(() => this.context.window?.().keep(delivery)),
      () => tryUntilDue,
      (release) => Effect.sync(() => release?.())
    )
  }

  private tryCopy(delivery: QueueDelivery, copy: Copy): Effect.Effect<string, CopyError> {
    const { connection } = this
    return Effect.suspend(() => {
      if (!delivery.isOutstanding || this.isClosed) return Effect.succeed(TAKEN_BACK)
      this.copying++
      let release: (() => void) | undefined
      const cancel = connection.background.after(
        SLOW_COPY_MILLIS,
        () => (release = this.context.window?.().keep(delivery))
      )
      return Effect.onExit(copy, (exit) =>
        Effect.sync(() => {
          if (exit._tag === "Success") {
            const { counter } = exit.value
            if (counter !== undefined) this.context.metrics.count(counter)
            delivery.ackAfterCopy(counter === "retried" ? "requeued" : "rejected")
          }
          cancel()
          release?.()
          if (--this.copying === 0) connection.latest.changes.notify()
        })
      ).pipe(Effect.map(({ sentence }) => sentence))
    })
  }

  private fork<A>(effect: Effect.Effect<A>): Fiber.RuntimeFiber<A> {
    const fiber = this.connection.background.fork(Effect.annotateLogs(effect, "queue", this.queue.name))
    this.fibers.add(fiber)
    fiber.addObserver(() => this.fibers.delete(fiber))
    return fiber
  }

  private describe({ messageId }: QueueDelivery): string {
    return `${messageId === undefined ? "A message" : `Message "${messageId}"`} from queue "${this.queue.name}"`
  }
}
