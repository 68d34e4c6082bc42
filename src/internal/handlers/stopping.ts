/**
 * How consumers with handlers stop. Each shutdown runs in a fiber of its own. A handler that starts a shutdown must not
 * wait for it: the shutdown waits for that handler, so they would deadlock.
 */
import * as Effect from "effect/Effect"
import type * as Exit from "effect/Exit"
import * as Fiber from "effect/Fiber"
import * as Runtime from "effect/Runtime"
import { awaitedBy } from "../reconnect/shutdown.js"
import type { EarlyStop } from "./scopeGroup.js"
import type { Workers } from "./workers.js"

export interface Stoppable {
  readonly connection: object
  readonly workers: Pick<Workers<unknown>, "isInterruptor">
  /** A second call gives the same fiber. */
  beginShutdown(): Fiber.Fiber<void>
  /** No handler starts until the result is called. If it stops before that, the pause counts as time to drain. */
  pause(): () => void
}

/** Starts a fiber that the consumer's shutdown waits for. It does not run within this call. */
export const forkHandler = (
  runtime: Runtime.Runtime<never>,
  consumer: Stoppable,
  queue: string,
  effect: Effect.Effect<void>
): Fiber.RuntimeFiber<void> => {
  const marked = awaitedBy.during(Effect.annotateLogs(effect, "queue", queue), [consumer, consumer.connection])
  return Runtime.runFork(runtime, Effect.interruptible(marked), { immediate: false })
}

export const earlyStopOf = (group: ReadonlyArray<Stoppable>): EarlyStop => ({
  stop: () => group.forEach((each) => each.beginShutdown()),
  pause: () => {
    const resumes = group.map((each) => each.pause())
    return () => resumes.forEach((resume) => resume())
  }
})

export const stopTogether = (group: ReadonlyArray<Stoppable>, exit: Exit.Exit<unknown, unknown>): Effect.Effect<void> =>
  Effect.flatMap(awaitedBy.get, (owners) => {
    const waiting = group.find(({ workers }) => exit._tag === "Failure" && workers.isInterruptor(exit.cause))
    const shutdowns = group.map((each) => each.beginShutdown())
    // A handler has interrupted this fiber, and waits for it. So this fiber must wait neither for that handler's
    // consumer nor, in a later finalizer, for the connection.
    if (waiting !== undefined) return awaitedBy.add([waiting, waiting.connection])
    const isInside = group.some((each) => owners.includes(each))
    return isInside ? Effect.void : Effect.forEach(shutdowns, Fiber.await, { discard: true })
  })
