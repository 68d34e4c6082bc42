/** What a health check sees: the state of a connection, and of each of its consumers. */
import * as Cause from "effect/Cause"
import * as Effect from "effect/Effect"
import * as Option from "effect/Option"
import * as Scope from "effect/Scope"
import { summarize } from "../errors/summary.js"
import type { State } from "./events.js"

/** Where one consumer stands. A super stream has one of these for each partition. */
export interface ConsumerHealth {
  /** The queue or the stream. */
  readonly queue: string
  /**
   * `Running`: the broker has it. `Paused`: by the application. `Waiting`: it is starting, or was lost and is trying to
   * come back. `Failed`: it has stopped for good.
   */
  readonly status: "Running" | "Paused" | "Waiting" | "Failed"
  /** Why it is waiting or has failed, in one line. */
  readonly error: string | undefined
}

/** Where a connection and its consumers stand. */
export interface Health {
  /** Whether the state is `Connected`, and every consumer is running or paused. */
  readonly isReady: boolean
  readonly state: State
  /** Oldest first. */
  readonly consumers: ReadonlyArray<ConsumerHealth>
}

/** Asked at each health check, so that a consumer does no work for it in between. A stopped consumer gives nothing. */
export type ReadHealth = () => ReadonlyArray<ConsumerHealth>

export const consumerHealth = (
  queue: string,
  status: ConsumerHealth["status"],
  cause?: Cause.Cause<unknown>
): ConsumerHealth => ({ queue, status, error: cause && summarize(cause) })

/** A consumer's place in the registry. */
export interface HealthEntry {
  /** Call before the consumer is stopped. An interruption is no failure. */
  fail(cause: Cause.Cause<unknown>): void
  remove(): void
  /**
   * Like `remove`, for a consumer that lasts as long as an effect or a stream runs. Nobody may be watching that fiber,
   * so a failure stays until another consumer of the queue starts, or until the scope around that fiber closes.
   */
  removeUnlessFailed(scope: Option.Option<Scope.Scope>): Effect.Effect<void>
}

/** The most failures that outlast their consumer's effect or stream. The oldest goes first. */
const MAX_LEFT_BEHIND = 100

interface Slot {
  read: ReadHealth
  hasFailed: boolean
}

export class ConsumerRegistry {
  private readonly slots = new Set<Slot>()
  private readonly leftBehind = new Map<Slot, Scope.Scope | undefined>()
  /** One finalizer for each scope, however often a consumer in it fails. */
  private readonly watchedScopes = new WeakSet<Scope.Scope>()

  add(read: ReadHealth): HealthEntry {
    const queues = new Set(read().map(({ queue }) => queue))
    this.removeLeftBehind((slot) => slot.read().some(({ queue }) => queues.has(queue)))
    const slot: Slot = { read, hasFailed: false }
    this.slots.add(slot)
    return {
      fail: (cause) => {
        if (slot.hasFailed || Cause.isInterruptedOnly(cause)) return
        const failed = read().map(({ queue }) => consumerHealth(queue, "Failed", cause))
        slot.read = () => failed
        slot.hasFailed = true
      },
      remove: () => this.remove(slot),
      removeUnlessFailed: (scope) =>
        Effect.suspend(() =>
          slot.hasFailed ? this.leaveBehind(slot, Option.getOrUndefined(scope)) : Effect.sync(() => this.remove(slot))
        )
    }
  }

  health(state: State): Health {
    const consumers = [...this.slots].flatMap((slot) => slot.read())
    const isAtWork = consumers.every(({ status }) => status === "Running" || status === "Paused")
    return { isReady: state._tag === "Connected" && isAtWork, state, consumers }
  }

  private leaveBehind(slot: Slot, scope: Scope.Scope | undefined): Effect.Effect<void> {
    this.leftBehind.set(slot, scope)
    this.removeLeftBehind(() => this.leftBehind.size > MAX_LEFT_BEHIND)
    if (scope === undefined || this.watchedScopes.has(scope)) return Effect.void
    this.watchedScopes.add(scope)
    const forget = Effect.sync(() => {
      this.watchedScopes.delete(scope)
      this.removeLeftBehind((each) => this.leftBehind.get(each) === scope)
    })
    return Scope.addFinalizer(scope, forget)
  }

  private removeLeftBehind(isDue: (slot: Slot) => boolean): void {
    for (const slot of this.leftBehind.keys()) if (isDue(slot)) this.remove(slot)
  }

  private remove(slot: Slot): void {
    this.slots.delete(slot)
    this.leftBehind.delete(slot)
  }
}
