/**
 * The fibers that run a consumer's handler. They are made as needed and live as long as the consumer, because a fiber
 * for each message would cost more than all the rest. They belong to no other fiber, so that interrupting the consumer
 * leaves them to drain.
 */
import type * as Cause from "effect/Cause"
import * as Effect from "effect/Effect"
import type * as Fiber from "effect/Fiber"
import { interruptLater, isInterruptedBy, refsRestorer } from "#effect/fibers"
import { type Background, waitAtMost } from "../effect/time.js"
import { type Resume, Signal } from "../effect/waiting.js"
import * as metrics from "../telemetry/metrics.js"
import type { JobQueue } from "./jobQueue.js"

export interface Work<Job> {
  readonly concurrency: number
  readonly jobQueue: Pick<JobQueue<unknown, Job>, "done" | "ready" | "take">
  /** Starts a worker, with the handler's services. It must not run it within the call. */
  fork(worker: Effect.Effect<void>): Fiber.RuntimeFiber<void>
  run(job: Job): Effect.Effect<unknown, unknown>
  succeeded(job: Job): void
  failed(job: Job, cause: Cause.Cause<unknown>): Effect.Effect<void>
  /** The job's worker was interrupted, so the job has neither succeeded nor failed. */
  abandoned(job: Job): void
}

interface Worker<Job> {
  job: Job | undefined
  startedAt: number
  fiber: Fiber.RuntimeFiber<void> | undefined
  /** Puts the fiber's refs back as they were before its first job. */
  resetRefs: () => void
  /** Whether it has been woken, and will take a job as soon as it runs. */
  isWaking: boolean
  resume: Resume<void> | undefined
}

export interface RunningJob<Job> {
  readonly job: Job
  readonly startedAt: number
  /** Does nothing once the job has ended. */
  interrupt(): void
}

/**
 * Workers yield to the event loop after this long. Handlers that never wait would otherwise hold up acks, heartbeats
 * and timers until every prefetched delivery was handled.
 */
const SLICE_MILLIS = 10

export class Workers<Job> {
  private readonly all = new Set<Worker<Job>>()
  private idle: Array<Worker<Job>> = []
  private waking = 0
  private readonly changes = new Signal()
  private sliceStartedAt = 0
  private isStopped = false
  private pauses = 0
  private pausedAt: number | undefined = undefined

  constructor(
    private readonly work: Work<Job>,
    private readonly background: Background
  ) {}

  /** Call when the job queue may have more jobs ready. */
  wake(): void {
    const { concurrency, jobQueue } = this.work
    while (this.idle.length > 0 || this.all.size < concurrency) {
      if (this.isStopped || this.pauses > 0 || this.waking >= jobQueue.ready) return
      const worker = this.idle.pop() ?? this.spawn()
      this.setWaking(worker, true)
      worker.resume?.(Effect.void)
    }
  }

  /** No job starts until the result is called. */
  pause(): () => void {
    this.pauses++
    this.pausedAt ??= this.background.now()
    return () => {
      this.pausedAt = undefined
      this.pauses--
      this.wake()
    }
  }

  /** What is left of a time to drain, of which a pause that still lasts has used some. */
  leftOf(drainMillis: number): number {
    return Math.max(0, drainMillis - Math.max(0, this.background.now() - (this.pausedAt ?? Infinity)))
  }

  /** No further job starts. */
  stop(): void {
    this.isStopped = true
    for (const worker of this.idle.splice(0)) worker.resume?.(Effect.void)
    this.changes.notify()
  }

  get awaitStop(): Effect.Effect<void> {
    return this.changes.until(() => this.isStopped)
  }

  /** Waits until no job is running or ready. */
  get awaitIdle(): Effect.Effect<void> {
    return this.changes.until(() => this.work.jobQueue.ready === 0 && this.running.length === 0)
  }

  /** After `stop`: waits for the running handlers, then interrupts them and waits for their finalizers. */
  drain(drainMillis: number, finalizerMillis: number): Effect.Effect<void> {
    const ended = this.changes.until(() => this.all.size === 0)
    return Effect.flatMap(waitAtMost(ended, drainMillis), (isInTime) => {
      if (isInTime) return Effect.void
      for (const worker of this.all) interrupt(worker)
      return Effect.asVoid(waitAtMost(ended, finalizerMillis))
    })
  }

  get running(): Array<RunningJob<Job>> {
    return [...this.all].flatMap((worker) => {
      const { job, startedAt } = worker
      return job === undefined
        ? []
        : [{ job, startedAt, interrupt: () => void (worker.job === job && interrupt(worker)) }]
    })
  }

  /**
   * Whether a handler caused this interruption. It then waits for the interrupted fiber, which must not wait for it.
   */
  isInterruptor(cause: Cause.Cause<unknown>): boolean {
    return [...this.all].some(({ fiber }) => fiber !== undefined && isInterruptedBy(cause, fiber))
  }

  private spawn(): Worker<Job> {
    const worker: Worker<Job> = {
      job: undefined,
      startedAt: 0,
      fiber: undefined,
      resetRefs: () => {},
      isWaking: false,
      resume: undefined
    }
    this.all.add(worker)
    worker.fiber = this.work.fork(this.loop(worker))
    worker.fiber.addObserver(() => {
      this.all.delete(worker)
      this.setWaking(worker, false)
      if (this.idle.length > 0) this.idle = this.idle.filter((other) => other !== worker)
      const { job } = worker
      if (job !== undefined) {
        this.work.abandoned(job)
        this.finish(worker, job)
      }
      this.wake()
      this.changes.notify()
    })
    return worker
  }

  private setWaking(worker: Worker<Job>, isWaking: boolean): void {
    if (worker.isWaking !== isWaking) this.waking += isWaking ? 1 : -1
    worker.isWaking = isWaking
  }

  private loop(worker: Worker<Job>): Effect.Effect<void> {
    const { work } = this
    const wakeUp = Effect.sync(() => {
      this.setWaking(worker, false)
      this.sliceStartedAt = worker.startedAt = this.background.now()
    })
    const handleReady = Effect.whileLoop({
      while: () => {
        if (this.isStopped || this.pauses > 0 || worker.startedAt - this.sliceStartedAt > SLICE_MILLIS) return false
        return (worker.job = work.jobQueue.take()) !== undefined
      },
      body: () => work.run(worker.job!),
      step: () => {
        this.measure(worker)
        worker.resetRefs()
        work.succeeded(worker.job!)
        this.finish(worker, worker.job!)
        if (this.idle.length > 0) this.wake()
      }
    })
    const handleFailure = (cause: Cause.Cause<unknown>) => {
      const job = worker.job!
      this.measure(worker)
      return Effect.map(work.failed(job, cause), () => {
        worker.resetRefs()
        this.finish(worker, job)
      })
    }
    const awaitWork = Effect.async<void>((resume) => {
      worker.resume = resume
      this.changes.notify()
      if (this.isStopped) return resume(Effect.void)
      if (this.pauses > 0 || work.jobQueue.ready <= this.waking) return void this.idle.push(worker)
      this.setWaking(worker, true)
      setImmediate(() => resume(Effect.void))
    })
    const round = wakeUp.pipe(
      Effect.zipRight(Effect.catchAllCause(handleReady, handleFailure)),
      Effect.zipRight(awaitWork)
    )
    return Effect.withFiberRuntime((fiber) => {
      worker.resetRefs = refsRestorer(fiber)
      return Effect.whileLoop({ while: () => !this.isStopped, body: () => round, step: () => {} })
    })
  }

  /** One reading of the clock ends this job and starts the next. */
  private measure(worker: Worker<Job>): void {
    const now = this.background.now()
    metrics.record(this.background, metrics.handlerDuration, Math.max(0, now - worker.startedAt) / 1000)
    worker.startedAt = now
  }

  private finish(worker: Worker<Job>, job: Job): void {
    worker.job = undefined
    this.work.jobQueue.done(job)
  }
}

const interrupt = ({ fiber }: Worker<unknown>): void => interruptLater(fiber)
