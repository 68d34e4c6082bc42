/**
 * Pausing a consumer stops it, and resuming starts a new one in its place. So a paused consumer holds nothing, and no
 * recovery can bring it back.
 */
import * as Cause from "effect/Cause"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import type * as Scope from "effect/Scope"
import type { InvalidInput } from "../../AmqpError.js"
import { Signal } from "../effect/waiting.js"
import { consumerHealth } from "../reconnect/health.js"
import { awaitedBy } from "../reconnect/shutdown.js"
import { type Running, type Startable, startInScope } from "./lifecycle.js"

/**
 * A running consumer that can be paused. The latest call counts, and takes effect even if it is interrupted.
 * From inside the consumer's own handler, neither call waits.
 */
export interface Pausable<E> extends Running<E> {
  /**
   * Lets running handlers finish, and gives the other deliveries back. It stays paused across an outage.
   * Fails, and changes nothing, if the broker would delete the queue for having no consumer.
   */
  readonly pause: Effect.Effect<void, InvalidInput>
  /** Returns once the broker has the consumer again, so it waits out an outage. Fails as `join` does. */
  readonly resume: Effect.Effect<void, E>
}

export interface Replaceable<StartError, E> extends Startable<StartError, E> {
  /** Like `early.stop`, for a consumer that may be stopped often. The result waits for its end. */
  leave(): Effect.Effect<void>
}

export interface PausePlan<Consumer, StartError, MakeError, E, R = never> {
  make(previous?: Consumer): Effect.Effect<Consumer, MakeError, R>
  readonly checkPause: Effect.Effect<void, InvalidInput>
  /** Runs from a consumer's end until the next has started, and ends with the connection. */
  whilePaused(previous: Consumer): Effect.Effect<void, E>
  /** Waits until the next try is due, or fails for good. */
  afterFailedResume(error: StartError, failures: number): Effect.Effect<void, E>
}

class Succession<Consumer extends Replaceable<StartError, E>, StartError, MakeError extends E, E> {
  private readonly changes = new Signal()
  private wantsPause = false
  private phase: "running" | "leaving" | "paused" | "resuming" | "ended" = "running"
  /** Set from a pause until the next consumer is made. */
  private left: Effect.Effect<void> | undefined = undefined
  private queues: ReadonlyArray<string>
  private resumeError: Cause.Cause<unknown> | undefined = undefined
  private isStopped = false

  /** `mark` is on the fibers of its handlers. */
  constructor(
    public current: Consumer,
    private readonly plan: PausePlan<Consumer, StartError, MakeError, E>,
    private readonly mark: object
  ) {
    this.queues = current.health().map(({ queue }) => queue)
  }

  get startable(): Startable<StartError, E> {
    const markStopped = (): void => {
      this.isStopped = true
      this.changes.notify()
    }
    return {
      start: this.current.start,
      run: Effect.ensuring(
        this.run,
        Effect.sync(() => this.enter("ended"))
      ),
      stop: (exit) => Effect.suspend(() => (markStopped(), this.current.stop(exit))),
      early: { stop: () => (markStopped(), this.current.early.stop()), pause: () => this.current.early.pause() },
      registry: this.current.registry,
      health: () => {
        if (this.isStopped) return []
        if (this.phase === "running") return this.current.health()
        return this.queues.map((queue) =>
          this.wantsPause ? consumerHealth(queue, "Paused") : consumerHealth(queue, "Waiting", this.resumeError)
        )
      }
    }
  }

  get pause(): Effect.Effect<void, InvalidInput> {
    return Effect.flatMap(this.plan.checkPause, () => {
      if (this.phase === "ended" || this.isStopped) return Effect.void
      if (this.phase === "running") this.queues = this.current.health().map(({ queue }) => queue)
      this.wantsPause = true
      this.resumeError = undefined
      this.left ??= this.current.leave()
      this.enter(this.phase === "paused" ? "paused" : "leaving")
      return this.waitFor(() => this.phase === "paused" || !this.wantsPause)
    })
  }

  resume(join: Effect.Effect<void, E>): Effect.Effect<void, E> {
    return Effect.suspend(() => {
      this.wantsPause = false
      this.changes.notify()
      const isOver = this.waitFor(() => this.phase === "running" || this.wantsPause)
      return Effect.flatMap(isOver, () => (this.phase === "ended" ? join : Effect.void))
    })
  }

  /** A pause waits for the handlers, so they must not wait for it. */
  private waitFor(condition: () => boolean): Effect.Effect<void> {
    return Effect.flatMap(awaitedBy.get, (owners) =>
      owners.includes(this.mark) ? Effect.void : this.changes.until(() => this.phase === "ended" || condition())
    )
  }

  private enter(phase: typeof this.phase): void {
    this.phase = phase
    this.changes.notify()
  }

  private get run(): Effect.Effect<void, E> {
    return Effect.gen(this, function* () {
      for (;;) {
        if (this.left === undefined) yield* this.current.run
        if (this.left === undefined) return
        const hasEnded = Effect.as(this.plan.whilePaused(this.current), false)
        if (!(yield* Effect.raceFirst(hasEnded, this.awaitSuccessor))) return
      }
    })
  }

  /** Tells whether a successor is running. */
  private get awaitSuccessor(): Effect.Effect<boolean, E> {
    return Effect.gen(this, function* () {
      for (let failures = 0; ;) {
        yield* this.left ?? Effect.void
        if (this.wantsPause) this.enter("paused")
        yield* this.changes.until(() => !this.wantsPause || this.isStopped)
        const next = yield* this.plan.make(this.current)
        if (this.isStopped) return false
        if (this.wantsPause) continue
        this.current = next
        this.left = undefined
        this.enter("resuming")
        const result = yield* Effect.either(next.start)
        if (this.isStopped) return false
        if (this.left !== undefined) continue
        if (result._tag === "Right") return (this.enter("running"), true)
        this.resumeError = Cause.fail(result.left)
        yield* next.stop(Exit.void)
        yield* Effect.raceFirst(
          this.plan.afterFailedResume(result.left, failures++),
          this.changes.until(() => this.wantsPause || this.isStopped)
        )
      }
    })
  }
}

/** Like `startInScope`. `current` gives the latest consumer. */
export const startPausable = <Consumer extends Replaceable<StartError, E>, StartError, MakeError extends E, E, R>(
  plan: PausePlan<Consumer, StartError, MakeError, E, R>
): Effect.Effect<Pausable<E> & { current(): Consumer }, StartError | MakeError, R | Scope.Scope> =>
  Effect.gen(function* () {
    const mark = {}
    const context = yield* Effect.context<R>()
    const make = (previous?: Consumer) => Effect.provide(awaitedBy.during(plan.make(previous), [mark]), context)
    const succession = new Succession(yield* make(), { ...plan, make }, mark)
    const { join } = yield* startInScope(succession.startable)
    return { join, pause: succession.pause, resume: succession.resume(join), current: () => succession.current }
  })
