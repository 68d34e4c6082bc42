/**
 * From chunks to handlers. It decodes only as far as the prefetch allows, and a message counts as handled only when its
 * handler has succeeded.
 */
import * as Cause from "effect/Cause"
import * as Effect from "effect/Effect"
import type * as Fiber from "effect/Fiber"
import * as Option from "effect/Option"
import { DecodeFailed } from "../../../AmqpError.js"
import { waitAtMost } from "../../effect/time.js"
import { Signal } from "../../effect/waiting.js"
import type { Filter } from "../../handlers/filter.js"
import type { JobQueue } from "../../handlers/jobQueue.js"
import { traceHandler } from "../../handlers/traceHandler.js"
import { Workers } from "../../handlers/workers.js"
import { isUndecodable } from "../../message/codec.js"
import * as metrics from "../../telemetry/metrics.js"
import type { FailureMetrics } from "../../telemetry/metrics.js"
import type { ManagedConnection } from "../managed/managedConnection.js"
import type { StreamDelivery } from "../message/streamMessage.js"
import type { Chunk } from "../wire/chunk.js"
import { type BufferPlan, ChunkBuffer, Delivery } from "./chunkBuffer.js"

/** A job queue, and what runs one of its jobs. */
export interface Jobs<Job> {
  readonly jobQueue: JobQueue<Delivery, Job>
  handle(job: Job): Effect.Effect<unknown, unknown>
}

export interface JobHooks {
  /** A job may have become ready with no new delivery. */
  wake(): void
  /** For one delivery that has been taken out of its batch. If the reader stops there, the later ones are taken too. */
  failOne(delivery: Delivery, cause: Cause.Cause<unknown>, takeRest: () => Array<Delivery>): Effect.Effect<void>
}

export type MakeJobs = (hooks: JobHooks) => Jobs<unknown>

export interface DispatchPlan extends BufferPlan {
  readonly connection: ManagedConnection
  readonly makeJobs: MakeJobs
  readonly filter: Filter<StreamDelivery> | undefined
  readonly failures: FailureMetrics
  fork(worker: Effect.Effect<void>): Fiber.RuntimeFiber<void>
  /** There may be room for further chunks. */
  hasRoom(heldChunks: number, heldBytes: number, isStarved: boolean): void
  /** It has stopped for good. */
  failed(cause: Cause.Cause<unknown>): void
}

export class Dispatcher {
  readonly workers: Workers<unknown>
  private readonly jobs: Jobs<unknown>
  private readonly buffer: ChunkBuffer
  private readonly changes = new Signal()
  /** Deliveries in the job queue or with a handler. */
  private unfinished = 0
  private unfinishedBytes = 0
  private uncounted = 0
  private highestStarted = -1
  private isOpen = false
  private hasFailed = false
  /** A message that cannot be read. It stops the reader once all before it are handled. */
  private obstacle: { readonly offset: number; readonly cause: Cause.Cause<unknown> } | undefined = undefined

  constructor(private readonly plan: DispatchPlan) {
    const { connection, settings } = plan
    this.buffer = new ChunkBuffer(plan)
    const { jobQueue } = (this.jobs = plan.makeJobs({
      wake: () => this.workers.wake(),
      failOne: (delivery, cause, takeRest) => {
        const failed = this.fail([delivery], cause)
        if (this.hasFailed) for (const later of takeRest()) this.end(later, false)
        return failed
      }
    }))
    this.workers = new Workers<unknown>(
      {
        concurrency: settings.concurrency,
        jobQueue,
        fork: (worker) => plan.fork(worker),
        run: (job) => this.run(job),
        succeeded: (job) => {
          if (job instanceof Delivery) this.end(job, true)
          else for (const delivery of jobQueue.deliveriesOf(job)) this.end(delivery, true)
          if (this.unfinished <= settings.prefetch / 2) this.decode()
        },
        failed: (job, cause) => this.fail(jobQueue.deliveriesOf(job), cause),
        abandoned: (job) => {
          for (const delivery of jobQueue.deliveriesOf(job)) this.end(delivery, false)
          // A stream has no requeue: only a new subscription delivers that offset again.
          if (this.isOpen) plan.refetch("a handler was interrupted")
        }
      },
      connection.background
    )
  }

  open(): void {
    this.isOpen = !this.hasFailed
    this.decode()
  }

  add(chunk: Chunk): void {
    this.buffer.add(chunk)
    this.decode()
  }

  /**
   * Takes nothing more, and gives up what has not started. With `closesGaps` it keeps what lies below a message that
   * has started: otherwise the saved offset would stay before that one, and it would be handled twice.
   */
  close(closesGaps: boolean): void {
    const { jobQueue } = this.jobs
    this.isOpen = false
    this.buffer.clear()
    if (this.obstacle !== undefined) this.plan.position.tracker.drop(this.obstacle.offset)
    this.obstacle = undefined
    for (const delivery of jobQueue.clear().sort((a, b) => a.offset - b.offset)) {
      if (closesGaps && !this.hasFailed && delivery.offset < this.highestStarted) this.enqueue(delivery, false)
      else this.end(delivery, false)
    }
    if (!closesGaps) this.highestStarted = -1
    this.workers.wake()
  }

  /** After `close`: waits for the handlers, then interrupts them and waits for their finalizers. */
  drain(drainMillis: number, finalizerMillis: number): Effect.Effect<void> {
    const idle = this.changes.until(() => this.unfinished === 0)
    return Effect.flatMap(waitAtMost(idle, drainMillis), (isInTime) => {
      if (isInTime) return Effect.void
      this.close(false)
      for (const { interrupt } of this.workers.running) interrupt()
      return Effect.asVoid(waitAtMost(idle, finalizerMillis))
    })
  }

  private get wantsMore(): boolean {
    const { batchSize, prefetch, prefetchBytes } = this.plan.settings
    return this.unfinished < batchSize || (this.unfinished < prefetch && this.unfinishedBytes < prefetchBytes / 2)
  }

  private decode(): void {
    const { buffer } = this
    while (this.isOpen && this.obstacle === undefined && this.wantsMore) {
      const next = buffer.next()
      if (next === undefined) break
      if (next instanceof Delivery) this.admit(next)
      else this.undecodable(next.error, next.skipTo)
    }
    this.count()
    if (this.obstacle !== undefined && this.unfinished === 0) {
      const { cause, offset } = this.obstacle
      this.plan.connection.background.fork(this.stop(offset, cause))
    }
    if (!this.isOpen) return
    this.workers.wake()
    this.plan.hasRoom(buffer.size, buffer.bytes + this.unfinishedBytes, buffer.size === 0 && this.wantsMore)
  }

  private admit(delivery: Delivery): void {
    try {
      if (this.plan.filter?.admits(delivery, true) === false) return delivery.end(true)
    } catch (defect) {
      return void (this.obstacle = { offset: delivery.offset, cause: Cause.die(defect) })
    }
    this.enqueue(delivery, true)
  }

  private enqueue(delivery: Delivery, isNew: boolean): void {
    if (isNew) {
      this.unfinished++
      this.unfinishedBytes += delivery.storedSize
    }
    try {
      this.jobs.jobQueue.add(delivery)
    } catch (defect) {
      this.end(delivery, false)
      this.obstacle = { offset: delivery.offset, cause: Cause.die(defect) }
    }
  }

  private undecodable(error: DecodeFailed, skipTo: number): void {
    const { tracker } = this.plan.position
    const cause = this.judge(error, skipTo - error.offset!)
    if (cause !== undefined) return void (this.obstacle = { offset: error.offset!, cause })
    tracker.finish(error.offset!)
    tracker.pass(skipTo - 1)
  }

  /** Gives why the reader must stop, or nothing if the user lets it skip. */
  private judge(error: DecodeFailed, count: number): Cause.Cause<unknown> | undefined {
    const { background } = this.plan.connection
    try {
      if (this.plan.settings.onUndecodable(error) !== "skip") return Cause.fail(error)
    } catch (defect) {
      return Cause.die(defect)
    }
    metrics.record(background, metrics.deliveries.rejected, count)
    background.fork(
      Effect.logWarning(`${error.message}. ${count === 1 ? "It is" : `These ${count} messages are`} skipped`)
    )
    return undefined
  }

  private run(job: unknown): Effect.Effect<unknown, unknown> {
    const { jobs, plan } = this
    const { tracing } = plan.settings
    if (job instanceof Delivery) {
      if (job.offset > this.highestStarted) this.highestStarted = job.offset
      if (tracing === "auto" && job.headers.traceparent === undefined) return jobs.handle(job)
    }
    if (tracing === "never") return jobs.handle(job)
    return traceHandler(plan.connection.endpoint, jobs.jobQueue.deliveriesOf(job), tracing === "always", () =>
      jobs.handle(job)
    )
  }

  private end(delivery: Delivery, isHandled: boolean, isSuccess: boolean = isHandled): void {
    delivery.end(isHandled)
    this.unfinishedBytes -= delivery.storedSize
    if (isSuccess) this.uncounted++
    if (--this.unfinished > 0) return
    this.count()
    this.changes.notify()
  }

  private count(): void {
    if (this.uncounted > 0) metrics.record(this.plan.connection.background, metrics.deliveries.acked, this.uncounted)
    this.uncounted = 0
  }

  private fail(deliveries: ReadonlyArray<Delivery>, failure: Cause.Cause<unknown>): Effect.Effect<void> {
    const { failures, stream } = this.plan
    const [first] = deliveries
    const error = Option.getOrUndefined(Cause.failureOption(failure))
    failures.count("handlerFailures")
    let cause: Cause.Cause<unknown> | undefined = failure
    if (deliveries.length === 1 && error instanceof DecodeFailed && isUndecodable(error, first!)) {
      const { detail, messageId } = error
      cause = this.judge(new DecodeFailed({ detail, messageId, cause: error.cause, stream, offset: first!.offset }), 1)
    }
    for (const delivery of deliveries) this.end(delivery, cause === undefined, false)
    if (cause !== undefined) return this.stop(first?.offset ?? this.plan.position.neededFrom, cause)
    this.decode()
    return Effect.void
  }

  /** It stops the workers within the call, before any of them can take a later message. */
  private stop(offset: number, cause: Cause.Cause<unknown>): Effect.Effect<void> {
    this.hasFailed = true
    this.workers.stop()
    this.close(false)
    this.plan.failed(cause)
    return Effect.logError(
      `The consumer of stream "${this.plan.stream}" stops at offset ${offset}, so as not to skip it`,
      cause
    )
  }
}
