/** The consumer of one stream or partition: its subscription, its handlers, and the order in which they start and stop. */
import * as Cause from "effect/Cause"
import * as Deferred from "effect/Deferred"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Fiber from "effect/Fiber"
import type * as Runtime from "effect/Runtime"
import { makeDeferred } from "#effect/fibers"
import type { OffsetStoreFailed, StreamRequestError } from "../../../AmqpError.js"
import { closedByApplication } from "../../errors/closed.js"
import { Filter } from "../../handlers/filter.js"
import { failureMetricsOf } from "../../handlers/options.js"
import { forkHandler, type Stoppable } from "../../handlers/stopping.js"
import type { Workers } from "../../handlers/workers.js"
import { consumerHealth, type ReadHealth } from "../../reconnect/health.js"
import type { Registration } from "../../reconnect/shutdown.js"
import type { ManagedConnection } from "../managed/managedConnection.js"
import { MAX_UNPACKED_SIZE } from "../wire/protocol.js"
import { Dispatcher, type MakeJobs } from "./dispatcher.js"
import type { ReadSettings, StreamConsumerOptions } from "./options.js"
import { Position } from "./position.js"
import { type SubscribeError, Subscription } from "./subscription.js"

export interface ReaderPlan {
  readonly connection: ManagedConnection
  readonly runtime: Runtime.Runtime<never>
  readonly stream: string
  readonly superStream: string | undefined
  readonly options: StreamConsumerOptions
  readonly settings: ReadSettings
  readonly makeJobs: MakeJobs
  /** How long running handlers get when it stops. */
  readonly stopMillis: number
  /** That of the reader that this one replaces. */
  readonly position: Position | undefined
}

export type StartError = StreamRequestError | OffsetStoreFailed

export class Reader implements Stoppable {
  readonly connection: ManagedConnection
  readonly stream: string
  readonly position: Position
  private readonly subscription: Subscription
  private readonly dispatcher: Dispatcher
  private readonly ended = makeDeferred<void, unknown>()
  private registration: Registration | undefined = undefined
  private keeping: Fiber.RuntimeFiber<unknown> | undefined = undefined
  private shutdown: Fiber.Fiber<void> | undefined = undefined
  private hasStarted = false

  /** Throws `InvalidInput`. */
  constructor(private readonly plan: ReaderPlan) {
    const { connection, options, settings, stream } = plan
    const { background } = connection
    this.connection = connection
    this.stream = stream
    const position = (this.position = plan.position?.handOver() ?? new Position(stream, settings.start, background))
    const filter = Filter.of(options, background)
    const subscription = (this.subscription = new Subscription({
      ...plan,
      filter,
      position,
      dispatcher: () => this.dispatcher
    }))
    this.dispatcher = new Dispatcher({
      ...plan,
      filter,
      position,
      maxUnpackedSize: Math.min(MAX_UNPACKED_SIZE, connection.settings.maxMessageSize),
      failures: failureMetricsOf(background, stream, options),
      fork: (worker) => forkHandler(plan.runtime, this, stream, worker),
      hasRoom: (chunks, bytes, isStarved) => subscription.grant(chunks, bytes, isStarved),
      refetch: (why) => subscription.refetch(why),
      failed: (cause) => Deferred.unsafeDone(this.ended, Exit.failCause(cause))
    })
  }

  get workers(): Workers<unknown> {
    return this.dispatcher.workers
  }

  get isActive(): boolean {
    return this.subscription.isActive
  }

  readonly health: ReadHealth = () => {
    const { error, slot } = this.subscription.attachment
    if (this.shutdown !== undefined) return []
    const isRunning = slot !== undefined && error === undefined && this.hasStarted
    return [consumerHealth(this.stream, isRunning ? "Running" : "Waiting", error && Cause.fail(error))]
  }

  /** Whatever its result, a stop must follow. */
  get start(): Effect.Effect<void, StartError> {
    const { connection, subscription } = this
    return Effect.gen(this, function* () {
      if (connection.isClosing) return yield* closedByApplication()
      if (this.shutdown !== undefined) return
      this.registration = connection.shutdowns.register(
        "consumers",
        Effect.suspend(() => Effect.asVoid(Fiber.await(this.beginShutdown())))
      )
      const started = makeDeferred<void, StartError>()
      const keep = Effect.flatMap(subscription.attach, (slot) => {
        this.hasStarted = true
        Deferred.unsafeDone(started, Exit.void)
        return subscription.keep(slot)
      })
      const onExit = (exit: Exit.Exit<never, SubscribeError>) => {
        const isStopped = this.shutdown !== undefined || connection.ended?.closedBy === "application"
        for (const each of [started, this.ended])
          Deferred.unsafeDone(each as Deferred.Deferred<void, unknown>, isStopped ? Exit.void : exit)
        return Effect.void
      }
      this.keeping = connection.background.fork(Effect.exit(Effect.onExit(keep, onExit)))
      yield* connection.withDeadline("Subscribe", Deferred.await(started), () => subscription.attachment.error?.message)
    })
  }

  /** Ends when it has been stopped, or cannot go on. A handler's failure comes out here. */
  get run(): Effect.Effect<void, unknown> {
    return Deferred.await(this.ended)
  }

  pause(): () => void {
    return this.workers.pause()
  }

  /** `hasSuccessor` tells that another reader will go on from its offset, even if that is not saved. */
  beginShutdown(hasSuccessor = false): Fiber.Fiber<void> {
    if (this.shutdown !== undefined) return this.shutdown
    const { connection, dispatcher, keeping, subscription, workers } = this
    const { background, settings } = connection
    subscription.stopTaking(hasSuccessor || subscription.offsets.areSaved)
    const steps = Effect.gen(this, function* () {
      yield* Effect.yieldNow()
      if (keeping !== undefined) yield* Fiber.interrupt(keeping)
      yield* dispatcher.drain(workers.leftOf(this.plan.stopMillis), settings.closeTimeoutMillis)
      workers.stop()
      yield* subscription.leave
      this.registration?.remove()
      Deferred.unsafeDone(this.ended, Exit.void)
    })
    return (this.shutdown = background.fork(steps))
  }
}
