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
import type { Lineup } from "./Lineup.js"
import type { Dispatch, Terms } from "./options.js"
import { PrefetchGuard } from "./PrefetchGuard.js"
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
  /** Runs after the handlers have drained, before the channel closes. */
  readonly finish: Effect.Effect<void>
}

export const setPrefetch =
  (prefetchCount: number) =>
  <E>(life: ChannelLife, consume: Effect.Effect<void, E>): Effect.Effect<void, E | CallError> =>
    Effect.zipRight(life.call("basic.qos", { prefetchCount }), consume)

/** Gives back what is unsettled with a nack, which RabbitMQ 4.3 does not count as a failure, unlike a close. */
export const closeConsumerChannel = (channel: ManagedChannel, isStream: boolean): Effect.Effect<void> =>
  Effect.suspend(() => {
    const inbound = isStream ? undefined : channel.current?.inbound
    for (const ticket of inbound?.ledger.unsettledUpTo(Infinity) ?? []) inbound!.settle(ticket, "basic.nack", true)
    return channel.close
  })

export class Consumption<D extends QueueDelivery, Job> {
  readonly workers: Workers<Job>
  private readonly channel: ManagedChannel
  private readonly subscription: Subscription
  private readonly guard: PrefetchGuard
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
        Effect.zipRight(
          treatment.beforeSubscribe?.(life) ?? Effect.void,
          setPrefetch(dispatch.prefetch)(life, consume)
        ),
      position: () => treatment.position?.() ?? {},
      deliver: (frame, ticket, life) => this.deliver(frame, ticket, life),
      detached: (isCancel) => this.detached(isCancel)
    })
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

  private beginShutdown(): Fiber.Fiber<void> {
    if (this.shutdown !== undefined) return this.shutdown
    const { session, treatment, workers } = this
    workers.stop()
    this.subscription.stop()
    treatment.dropped(treatment.lineup.clear())
    const steps = Effect.gen(this, function* () {
      yield* workers.drain(this.dispatch.drainMillis, session.settings.closeTimeoutMillis)
      for (const cancel of this.timers) cancel()
      yield* treatment.finish
      yield* closeConsumerChannel(this.channel, treatment.isStream)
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
    this.guard.admit(life.inbound.ledger.size, frame.body)
    if (this.shutdown !== undefined) return
    const { treatment } = this
    const delivery = treatment.receive(frame, ticket, life)
    if (delivery === undefined) return
    const oversize = oversizeOf(frame)
    if (oversize !== undefined) return void this.fork(treatment.oversized(delivery, oversize))
    try {
      treatment.lineup.add(delivery)
    } catch (defect) {
      this.fork(treatment.failed([delivery], Cause.die(defect)))
    }
    this.workers.wake()
  }

  private detached(isCancel: boolean): void {
    this.treatment.dropped(this.treatment.lineup.clear())
    if (!isCancel || this.shutdown !== undefined) return
    // A handler that is stuck may be why the broker gave up, and would keep its place for ever.
    const interruptStuck = this.workers.markRunning()
    const cancel = this.session.background.after(this.dispatch.drainMillis, () => {
      this.timers.delete(cancel)
      interruptStuck()
    })
    this.timers.add(cancel)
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
