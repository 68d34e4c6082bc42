/** A consumer with a handler: a subscription on a channel of its own, the workers that run the handler, and their shutdown. */
import * as Cause from "effect/Cause"
import * as Deferred from "effect/Deferred"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Fiber from "effect/Fiber"
import type * as Runtime from "effect/Runtime"
import { interruption, makeDeferred } from "#effect/fibers"
import type { ConsumeError, DecodeFailed, RequestError } from "../../../AmqpError.js"
import type { Table } from "../../data/table.js"
import { type Cancel, waitAtMost } from "../../effect/time.js"
import { channelClosedHere } from "../../errors/closed.js"
import type { JobQueue } from "../../handlers/jobQueue.js"
import type { HandlerSettings } from "../../handlers/options.js"
import { forkHandler, type Stoppable } from "../../handlers/stopping.js"
import { traceHandler } from "../../handlers/traceHandler.js"
import { Workers } from "../../handlers/workers.js"
import type { ReadHealth } from "../../reconnect/health.js"
import type { Registration } from "../../reconnect/shutdown.js"
import { ManagedChannel } from "../managed/managedChannel.js"
import type { ManagedConnection } from "../managed/managedConnection.js"
import { isNotFound } from "../managed/refusals.js"
import type { RawChannel } from "../raw/rawChannel.js"
import type { CallError } from "../raw/requests.js"
import type { AckState } from "../state/ackLedger.js"
import type { QueueRef } from "../state/topologyRecord.js"
import type { Frame } from "../wire/methodCodec.js"
import { oversizeOf, type QueueDelivery } from "./delivery.js"
import { LastDeliveries } from "./lastDeliveries.js"
import { leaveQueue, stopSubscription } from "./leaveQueue.js"
import { ManagedSubscription } from "./managedSubscription.js"
import type { SubscriptionSettings } from "./options.js"
import { PrefetchGuard } from "./prefetchGuard.js"
import { PrefetchWindow } from "./prefetchWindow.js"

/** What sets a consumer of a queue apart from one of a stream. */
export interface ConsumerStrategy<D extends QueueDelivery, Job> {
  readonly queue: QueueRef
  readonly isStream: boolean
  readonly jobQueue: JobQueue<D, Job>
  readonly prefetchBytes?: number | undefined
  /** Runs before each `basic.consume`, on the channel that will carry it. A failure counts as that of the consume. */
  beforeSubscribe?(rawChannel: RawChannel): Effect.Effect<void, CallError>
  position?(): Table
  /** Returns nothing for a delivery that needs no handler. */
  receive(frame: Frame<"basic.deliver">, ackState: AckState, rawChannel: RawChannel): D | undefined
  handle(job: Job): Effect.Effect<unknown, unknown>
  succeeded(job: Job): void
  failed(deliveries: ReadonlyArray<D>, cause: Cause.Cause<unknown>): Effect.Effect<void>
  oversized(delivery: D, error: DecodeFailed): Effect.Effect<void>
  /** They were not handled, and will be delivered again. */
  dropped(deliveries: ReadonlyArray<D>): void
  /** The subscription was lost, and with it every delivery that was unsettled. */
  detached?(): void
  /** Runs after the handlers have drained, before the channel closes. */
  readonly finish: Effect.Effect<void>
}

/** A handler that has run for this share of the consumer timeout counts as stuck: a lower prefetch would not help. */
const STUCK_SHARE = 0.9

export class HandlerConsumer<D extends QueueDelivery, Job> implements Stoppable {
  readonly workers: Workers<Job>
  readonly window: PrefetchWindow
  private readonly channel: ManagedChannel
  private readonly subscription: ManagedSubscription
  private readonly guard: PrefetchGuard
  private registration: Registration | undefined = undefined
  private subscribedAt = 0
  private readonly fatal = makeDeferred<never, unknown>()
  private readonly timers = new Set<Cancel>()
  private shutdown: Fiber.Fiber<void> | undefined = undefined
  /** Set during the first step of a pause. */
  private last: LastDeliveries<D> | undefined = undefined

  constructor(
    readonly connection: ManagedConnection,
    private readonly runtime: Runtime.Runtime<never>,
    subscriptionSettings: SubscriptionSettings,
    private readonly handlerSettings: HandlerSettings,
    private readonly strategy: ConsumerStrategy<D, Job>
  ) {
    const { isStream, jobQueue, queue } = strategy
    const bytes = strategy.prefetchBytes
    this.workers = new Workers<Job>(
      {
        concurrency: handlerSettings.concurrency,
        jobQueue,
        fork: (worker) => this.fork(worker),
        run: handlerSettings.tracing === "never" ? (job) => strategy.handle(job) : (job) => this.handleTraced(job),
        succeeded: (job) => strategy.succeeded(job),
        failed: (job, cause) => strategy.failed(jobQueue.deliveriesOf(job), cause),
        abandoned: (job) => this.abandoned(jobQueue.deliveriesOf(job))
      },
      connection.background
    )
    this.guard = new PrefetchGuard(handlerSettings.prefetch, isStream)
    this.channel = new ManagedChannel(connection)
    this.subscription = new ManagedSubscription(this.channel, {
      ...subscriptionSettings,
      queue,
      isStream,
      noAck: false,
      sharesChannel: false,
      byteLimit:
        bytes === undefined
          ? undefined
          : {
              bytes,
              keptCount: () => this.window.kept.size,
              isSettledByHand: false,
              onFull: () => this.workers.wake()
            },
      withPrefetch: (rawChannel, consume) =>
        Effect.suspend(() => {
          this.subscribedAt = connection.background.now()
          const subscribe = Effect.zipRight(
            strategy.beforeSubscribe?.(rawChannel) ?? Effect.void,
            this.window.around(rawChannel, consume)
          )
          // A missing queue shows that the cancel was no timeout, so no handler is stuck.
          return Effect.tapErrorTag(subscribe, "ChannelClosed", (error) =>
            Effect.sync(() => isNotFound(error) && this.cancelTimers())
          )
        }),
      position: () => strategy.position?.() ?? {},
      deliver: (frame, ackState, rawChannel) => this.deliver(frame, ackState, rawChannel),
      detached: (mayBeTimeout) => this.detached(mayBeTimeout)
    })
    this.window = new PrefetchWindow(this.subscription, handlerSettings, connection.background)
  }

  /** Whatever its result, `stop` must follow. */
  get start(): Effect.Effect<void, RequestError> {
    return Effect.suspend(() => {
      const stop = Effect.suspend(() => Effect.asVoid(Fiber.await(this.beginShutdown())))
      this.registration = this.connection.shutdowns.register("consumers", stop)
      return this.subscription.start
    })
  }

  /** Ends when the consumer has been stopped, or cannot go on. A cause given to `abort` comes out here. */
  get run(): Effect.Effect<void, ConsumeError> {
    return Effect.raceFirst(this.subscription.run, Deferred.await(this.fatal) as Effect.Effect<never>)
  }

  get health(): ReadHealth {
    return this.subscription.health
  }

  get capacity(): number {
    return this.subscription.byteLimit?.capacity ?? Infinity
  }

  abort(cause: Cause.Cause<unknown>): void {
    this.workers.stop()
    Deferred.unsafeDone(this.fatal, Exit.failCause(cause))
  }

  pause(): () => void {
    return this.workers.pause()
  }

  /** Stops it for a pause. The result waits for its end. */
  leave(): Effect.Effect<void> {
    const { isStream, queue } = this.strategy
    const shutdown = this.shutdown ?? this.beginShutdown(isStream ? undefined : LastDeliveries.of(this.channel, queue))
    return Effect.asVoid(Fiber.await(shutdown))
  }

  /** Adds a delivery to the job queue. */
  enqueue(delivery: D): void {
    if (this.shutdown === undefined) this.addJob(delivery)
    else this.last?.unstarted.push(delivery)
  }

  private addJob(delivery: D): void {
    const { strategy } = this
    try {
      strategy.jobQueue.add(delivery)
    } catch (defect) {
      this.fork(strategy.failed([delivery], Cause.die(defect)))
    }
    this.workers.wake()
  }

  private stopHandling(): void {
    this.last?.unstarted.splice(0)
    this.last = undefined
    this.workers.stop()
    this.strategy.dropped(this.strategy.jobQueue.clear())
  }

  private handleLast(last: LastDeliveries<D>): Effect.Effect<void> {
    const handled = last.handleThoseAtRisk((deliveries) => {
      this.strategy.jobQueue.stopWaiting?.()
      for (const delivery of deliveries) this.addJob(delivery)
      return this.workers.awaitIdle
    })
    // A stop that comes meanwhile does not wait for this.
    const step = Effect.raceFirst(handled, this.workers.awaitStop)
    return Effect.map(waitAtMost(step, this.handlerSettings.drainMillis), () => this.stopHandling())
  }

  beginShutdown(last?: LastDeliveries<D>): Fiber.Fiber<void> {
    const { connection, strategy, workers } = this
    if (last === undefined) this.stopHandling()
    else for (const delivery of strategy.jobQueue.clear()) last.unstarted.push(delivery)
    if (this.shutdown !== undefined) return this.shutdown
    this.last = last
    stopSubscription(this.subscription)
    const steps = Effect.gen(this, function* () {
      if (last !== undefined) yield* this.handleLast(last)
      yield* workers.drain(workers.leftOf(this.handlerSettings.drainMillis), connection.settings.closeTimeoutMillis)
      this.cancelTimers()
      yield* strategy.finish
      this.window.stop()
      yield* leaveQueue(this.subscription, this.channel)
      this.registration?.remove()
    })
    return (this.shutdown = connection.background.fork(steps))
  }

  private cancelTimers(): void {
    for (const cancel of this.timers) cancel()
    this.timers.clear()
  }

  private fork(effect: Effect.Effect<void>): Fiber.RuntimeFiber<void> {
    return forkHandler(this.runtime, this, this.strategy.queue.name, effect)
  }

  private deliver(frame: Frame<"basic.deliver">, ackState: AckState, rawChannel: RawChannel): void {
    this.guard.admit(rawChannel.deliveries.ledger.size - this.window.surplus, frame.body)
    if (this.shutdown !== undefined && this.last === undefined) return
    const { strategy } = this
    ackState.receivedAt = this.connection.background.now()
    const delivery = strategy.receive(frame, ackState, rawChannel)
    if (delivery === undefined) return
    const oversize = oversizeOf(frame)
    if (oversize === undefined) this.enqueue(delivery)
    else this.fork(strategy.oversized(delivery, oversize))
  }

  private detached(mayBeTimeout: boolean): void {
    this.last?.unstarted.splice(0)
    const unstarted = this.strategy.jobQueue.clear()
    this.strategy.dropped(unstarted)
    if (mayBeTimeout && this.shutdown === undefined) this.reviewTimeout(unstarted)
    this.window.reset()
    this.strategy.detached?.()
  }

  /**
   * The broker may have ended the consumer for its consumer timeout, which runs from delivery. The age of the oldest
   * delivery then tells that timeout. A handler that runs for so long is stuck, and would keep its worker for ever.
   * If none has, deliveries waited too long for a free worker, and the prefetch is too large.
   */
  private reviewTimeout(unstarted: ReadonlyArray<D>): void {
    const { background } = this.connection
    const now = background.now()
    const { running } = this.workers
    const queued = [...unstarted, ...running.flatMap(({ job }) => this.strategy.jobQueue.deliveriesOf(job))]
    const longestAge = (deliveries: Iterable<QueueDelivery>) =>
      [...deliveries].reduce(
        (most, each) => Math.max(most, each.receivedAt < this.subscribedAt ? 0 : now - each.receivedAt),
        0
      )
    const timeout = Math.max(longestAge(queued), longestAge(this.window.kept))
    const isStuck = running.some(
      ({ startedAt }) => now - startedAt >= STUCK_SHARE * timeout && startedAt >= this.subscribedAt
    )
    if (!isStuck && timeout > 0 && longestAge(queued) === timeout) this.window.shrinkAtNextSubscription()
    for (const { interrupt, startedAt } of running) {
      const cancel = background.after(Math.max(this.handlerSettings.drainMillis, startedAt + timeout - now), () => {
        this.timers.delete(cancel)
        interrupt()
      })
      this.timers.add(cancel)
    }
  }

  /** Their handler's fiber was interrupted: by the shutdown, for being stuck, or by the handler's own doing. */
  private abandoned(deliveries: ReadonlyArray<D>): void {
    const { strategy } = this
    strategy.dropped(deliveries)
    if (this.shutdown !== undefined) return
    if (!strategy.isStream) return void this.fork(strategy.failed(deliveries, interruption()))
    // A stream has no requeue: only a new subscription delivers that offset again.
    this.subscription.rawChannel?.close(channelClosedHere("Unresponsive", "A handler was interrupted"))
  }

  private handleTraced(job: Job): Effect.Effect<unknown, unknown> {
    const { strategy } = this
    const isForced = this.handlerSettings.tracing === "always"
    const isPlain = !isForced && !Array.isArray(job) && (job as unknown as D).headers.traceparent === undefined
    if (isPlain) return strategy.handle(job)
    return traceHandler(this.connection.latest.settings.endpoint, strategy.jobQueue.deliveriesOf(job), isForced, () =>
      strategy.handle(job)
    )
  }
}
