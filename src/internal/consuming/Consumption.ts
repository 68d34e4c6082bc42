/** A consumer with a handler: a subscription on a channel of its own, the workers that it feeds, and their shutdown. */
import * as Cause from "effect/Cause"
import * as Deferred from "effect/Deferred"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Fiber from "effect/Fiber"
import * as FiberId from "effect/FiberId"
import * as FiberRef from "effect/FiberRef"
import * as Runtime from "effect/Runtime"
import type { ConsumeError, DecodeFailed, RequestError } from "../../AmqpError.js"
import type { ChannelLife } from "../link/ChannelLife.js"
import type { CallError } from "../link/Requests.js"
import { ManagedChannel } from "../recovery/ManagedChannel.js"
import { awaitedBy, type Session } from "../recovery/Session.js"
import { channelClosedHere } from "../shared/errors.js"
import type { Cancel } from "../shared/time.js"
import type { Ticket } from "../state/AckLedger.js"
import type { QueueRef } from "../state/TopologyRecord.js"
import type { Table } from "../wire/fieldValue.js"
import type { Frame } from "../wire/methodCodec.js"
import { oversizeOf, type QueueDelivery } from "./delivery.js"
import { leaveQueue, stopSubscription } from "./leaveQueue.js"
import type { Lineup } from "./Lineup.js"
import type { Dispatch, Terms } from "./options.js"
import { PrefetchGuard } from "./PrefetchGuard.js"
import { PrefetchWindow } from "./prefetchWindow.js"
import type { EarlyStop } from "./scopeGroup.js"
import { Subscription } from "./Subscription.js"
import { traceHandler } from "./traceHandler.js"
import { Workers } from "./Workers.js"

/** What sets a consumer of a queue apart from one of a stream. */
export interface Treatment<D extends QueueDelivery, Job> {
  readonly queue: QueueRef
  readonly isStream: boolean
  readonly lineup: Lineup<D, Job>
  /** Runs before each `basic.consume`, on the channel that will carry it. A failure counts as that of the consume. */
  beforeSubscribe?(life: ChannelLife): Effect.Effect<void, CallError>
  position?(): Table
  /** Returns nothing for a delivery that needs no handler. */
  receive(frame: Frame<"basic.deliver">, ticket: Ticket, life: ChannelLife): D | undefined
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

/** A handler that has used this share of the consumer timeout is its cause, whatever the prefetch. */
const STUCK_SHARE = 0.9

export class Consumption<D extends QueueDelivery, Job> {
  readonly workers: Workers<Job>
  readonly window: PrefetchWindow
  private readonly channel: ManagedChannel
  private readonly subscription: Subscription
  private readonly guard: PrefetchGuard
  private subscribedAt = 0
  private pausedAt: number | undefined = undefined
  private readonly fatal = Deferred.unsafeMake<never, unknown>(FiberId.none)
  private readonly timers = new Set<Cancel>()
  private shutdown: Fiber.Fiber<void> | undefined = undefined

  constructor(
    private readonly session: Session,
    private readonly runtime: Runtime.Runtime<never>,
    terms: Terms,
    private readonly dispatch: Dispatch,
    private readonly treatment: Treatment<D, Job>
  ) {
    const { isStream, lineup, queue } = treatment
    this.workers = new Workers<Job>(
      {
        concurrency: dispatch.concurrency,
        lineup,
        fork: (worker) => this.fork(worker),
        run: dispatch.tracing === "never" ? (job) => treatment.handle(job) : (job) => this.handleTraced(job),
        succeeded: (job) => treatment.succeeded(job),
        failed: (job, cause) => treatment.failed(lineup.deliveriesOf(job), cause),
        abandoned: (job) => this.abandoned(lineup.deliveriesOf(job))
      },
      session.background
    )
    this.guard = new PrefetchGuard(dispatch.prefetch, isStream)
    this.channel = new ManagedChannel(session)
    this.subscription = new Subscription(this.channel, {
      ...terms,
      queue,
      isStream,
      noAck: false,
      sharesChannel: false,
      withPrefetch: (life, consume) =>
        Effect.suspend(() => {
          this.subscribedAt = session.background.now()
          return Effect.zipRight(treatment.beforeSubscribe?.(life) ?? Effect.void, this.window.around(life, consume))
        }),
      position: () => treatment.position?.() ?? {},
      deliver: (frame, ticket, life) => this.deliver(frame, ticket, life),
      detached: (isCancel) => this.detached(isCancel)
    })
    this.window = new PrefetchWindow(this.subscription, dispatch, session.background)
  }

  /** Whatever its result, `stop` must follow. */
  get start(): Effect.Effect<void, RequestError> {
    return Effect.suspend(() => {
      this.session.consumerStops.add(this.stopForSession)
      return this.subscription.start
    })
  }

  /** Ends when the consumer has been stopped, or cannot go on. A cause given to `abort` comes out here. */
  get keep(): Effect.Effect<void, ConsumeError> {
    return Effect.raceFirst(this.subscription.keep, Deferred.await(this.fatal) as Effect.Effect<never>)
  }

  abort(cause: Cause.Cause<unknown>): void {
    this.workers.stop()
    Deferred.unsafeDone(this.fatal, Exit.failCause(cause))
  }

  static earlyStop<D extends QueueDelivery, Job>(group: ReadonlyArray<Consumption<D, Job>>): EarlyStop {
    return {
      stop: () => group.forEach((each) => each.beginShutdown()),
      pause: () => {
        const resumes = group.map((each) => each.pause())
        return () => resumes.forEach((resume) => resume())
      }
    }
  }

  /** Each shutdown runs in a fiber of its own. A handler that asks for it does not wait, as it is being waited for. */
  static stop<D extends QueueDelivery, Job>(
    group: ReadonlyArray<Consumption<D, Job>>,
    exit: Exit.Exit<unknown, unknown>
  ): Effect.Effect<void> {
    return Effect.flatMap(FiberRef.get(awaitedBy), (owners) => {
      const waiting = group.find(({ workers }) => exit._tag === "Failure" && workers.isInterruptor(exit.cause))
      const shutdowns = group.map((each) => each.beginShutdown())
      // The handler waits for all that this fiber has yet to do, which may include closing the connection.
      if (waiting !== undefined) return FiberRef.set(awaitedBy, [...owners, waiting, waiting.session])
      const isInside = group.some((each) => owners.includes(each))
      return isInside ? Effect.void : Effect.forEach(shutdowns, Fiber.await, { discard: true })
    })
  }

  private readonly stopForSession = Effect.suspend(() => Effect.asVoid(Fiber.await(this.beginShutdown())))

  /** No handler starts until the result is called. If it stops before that, the pause counts as time to drain. */
  private pause(): () => void {
    const resume = this.workers.pause()
    this.pausedAt ??= this.session.background.now()
    return () => {
      this.pausedAt = undefined
      resume()
    }
  }

  /** Puts a delivery in line for a handler. */
  enqueue(delivery: D): void {
    if (this.shutdown !== undefined) return
    const { treatment } = this
    try {
      treatment.lineup.add(delivery)
    } catch (defect) {
      this.fork(treatment.failed([delivery], Cause.die(defect)))
    }
    this.workers.wake()
  }

  private beginShutdown(): Fiber.Fiber<void> {
    if (this.shutdown !== undefined) return this.shutdown
    const { session, treatment, workers } = this
    workers.stop()
    stopSubscription(this.subscription)
    treatment.dropped(treatment.lineup.clear())
    const steps = Effect.gen(this, function* () {
      const drained = session.background.now() - (this.pausedAt ?? Infinity)
      yield* workers.drain(
        Math.max(0, this.dispatch.drainMillis - Math.max(0, drained)),
        session.settings.closeTimeoutMillis
      )
      for (const cancel of this.timers) cancel()
      yield* treatment.finish
      this.window.stop()
      yield* leaveQueue(this.subscription, this.channel)
      session.consumerStops.delete(this.stopForSession)
    })
    return (this.shutdown = session.background.fork(steps))
  }

  private fork(effect: Effect.Effect<void>): Fiber.RuntimeFiber<void> {
    const marked = effect.pipe(
      Effect.annotateLogs("queue", this.treatment.queue.name),
      Effect.locallyWith(awaitedBy, (owners) => [...owners, this, this.session]),
      Effect.interruptible
    )
    return Runtime.runFork(this.runtime, marked, { immediate: false })
  }

  private deliver(frame: Frame<"basic.deliver">, ticket: Ticket, life: ChannelLife): void {
    this.guard.admit(life.inbound.ledger.size - this.window.surplus, frame.body)
    if (this.shutdown !== undefined) return
    const { treatment } = this
    ticket.receivedAt = this.session.background.now()
    const delivery = treatment.receive(frame, ticket, life)
    if (delivery === undefined) return
    const oversize = oversizeOf(frame)
    if (oversize === undefined) this.enqueue(delivery)
    else this.fork(treatment.oversized(delivery, oversize))
  }

  private detached(isCancel: boolean): void {
    const unstarted = this.treatment.lineup.clear()
    this.treatment.dropped(unstarted)
    if (isCancel && this.shutdown === undefined) this.reviewTimeout(unstarted)
    this.window.reset()
    this.treatment.detached?.()
  }

  /**
   * The broker may have ended the consumer for its consumer timeout, which runs from delivery. The age of the oldest
   * delivery then tells that timeout. A handler that runs for so long is stuck, and would keep its worker for ever.
   * If none has, deliveries waited too long for their turn, and the prefetch is too large.
   */
  private reviewTimeout(unstarted: ReadonlyArray<D>): void {
    const { background } = this.session
    const now = background.now()
    const { running } = this.workers
    const queued = [...unstarted, ...running.flatMap(({ job }) => this.treatment.lineup.deliveriesOf(job))]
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
      const cancel = background.after(Math.max(this.dispatch.drainMillis, startedAt + timeout - now), () => {
        this.timers.delete(cancel)
        interrupt()
      })
      this.timers.add(cancel)
    }
  }

  /** Their handler's fiber was interrupted: by the shutdown, for being stuck, or by the handler's own doing. */
  private abandoned(deliveries: ReadonlyArray<D>): void {
    const { treatment } = this
    treatment.dropped(deliveries)
    if (this.shutdown !== undefined) return
    if (!treatment.isStream) return void this.fork(treatment.failed(deliveries, Cause.interrupt(FiberId.none)))
    // Only a new subscription brings an offset again.
    this.subscription.life?.close(channelClosedHere("Unresponsive", "A handler was interrupted"))
  }

  private handleTraced(job: Job): Effect.Effect<unknown, unknown> {
    const { treatment } = this
    const isForced = this.dispatch.tracing === "always"
    const isPlain = !isForced && !Array.isArray(job) && (job as unknown as D).headers.traceparent === undefined
    if (isPlain) return treatment.handle(job)
    return traceHandler(this.session, treatment.lineup.deliveriesOf(job), isForced, () => treatment.handle(job))
  }
}
