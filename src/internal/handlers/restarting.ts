/** A consumer in a layer has nobody to fail to, so when it cannot go on, a new one takes its place. */
import * as Cause from "effect/Cause"
import * as Effect from "effect/Effect"
import type { Background } from "../effect/time.js"
import { Signal } from "../effect/waiting.js"
import { pauseAfter } from "../reconnect/backoff.js"
import { consumerHealth, type ConsumerHealth } from "../reconnect/health.js"
import type { Startable } from "./lifecycle.js"

const MAX_PAUSE_MILLIS = 10_000
/** After a consumer has run for so long, the backoff starts afresh. */
const STEADY_MILLIS = 60_000

export interface RestartPlan<Consumer> {
  readonly name: string
  readonly background: Background
  successorOf(previous: Consumer): Effect.Effect<Consumer, unknown>
  mayRestart(error: unknown): boolean
  /** Called after the first start. What it gives is called when no consumer will follow. */
  hold(): () => void
}

/** Only the first start can fail. */
export const restarting = <StartError, E, Consumer extends Startable<StartError, E>>(
  first: Consumer & Startable<StartError, E>,
  plan: RestartPlan<Consumer>
): Startable<StartError, unknown> => {
  const { background } = plan
  const changes = new Signal()
  let current: Consumer = first
  let isStopped = false
  /** From a failure until the next consumer has started. */
  let waiting: ReadonlyArray<ConsumerHealth> | undefined
  let release = (): void => {}
  const markStopped = (): void => {
    isStopped = true
    changes.notify()
  }
  const run = Effect.gen(function* () {
    let failures = 0
    for (let running: Effect.Effect<void, unknown> = current.run; ;) {
      const since = background.now()
      const exit = yield* Effect.exit(running)
      if (exit._tag === "Success" || isStopped) return
      if (!plan.mayRestart(Cause.squash(exit.cause))) return yield* exit
      waiting = current.health().map(({ queue }) => consumerHealth(queue, "Waiting", exit.cause))
      yield* Effect.logError(`The consumer of "${plan.name}" has stopped, and will start again`, exit.cause)
      yield* current.stop(exit)
      if (background.now() - since >= STEADY_MILLIS) failures = 0
      yield* Effect.race(
        pauseAfter(++failures, MAX_PAUSE_MILLIS),
        changes.until(() => isStopped)
      )
      if (isStopped) return
      const next = yield* plan.successorOf(current)
      if (isStopped) return
      current = next
      running = next.start.pipe(
        Effect.map(() => (waiting = undefined)),
        Effect.zipRight(Effect.logInfo(`The consumer of "${plan.name}" has started again`)),
        Effect.zipRight(Effect.suspend(() => next.run))
      )
    }
  })
  return {
    start: Effect.tap(first.start, () => Effect.sync(() => (release = plan.hold()))),
    run: Effect.ensuring(
      run,
      Effect.sync(() => release())
    ),
    stop: (exit) => Effect.suspend(() => (markStopped(), release(), current.stop(exit))),
    early: { stop: () => (markStopped(), current.early.stop()), pause: () => current.early.pause() },
    registry: first.registry,
    health: () => (isStopped ? [] : (waiting ?? current.health()))
  }
}
