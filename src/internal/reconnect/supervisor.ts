/**
 * Keeps a managed connection supplied with a raw one: it waits for that to end, and connects again on the user's
 * schedule. It knows no protocol.
 */
import * as Cause from "effect/Cause"
import * as Deferred from "effect/Deferred"
import * as Effect from "effect/Effect"
import * as Option from "effect/Option"
import * as Resource from "effect/Resource"
import * as Schedule from "effect/Schedule"
import type * as Scope from "effect/Scope"
import type { ConnectError, ConnectionClosed } from "../../AmqpError.js"
import { type Background, nextTurn } from "../effect/time.js"
import { amendClose, closedByApplication } from "../errors/closed.js"
import * as metrics from "../telemetry/metrics.js"
import type { Opened } from "./connector.js"

export interface ReconnectPolicy {
  readonly connectSchedule: Schedule.Schedule<unknown, ConnectError> | undefined
  /** Absent if recovery is off. */
  readonly schedule: Schedule.Schedule<unknown, ConnectionClosed | ConnectError> | undefined
  readonly stableAfterMillis: number
}

export interface Supervisable {
  readonly awaitEnd: Effect.Effect<ConnectionClosed>
}

/** What a protocol supplies. */
export interface SupervisorPlan<Raw extends Supervisable> {
  readonly policy: ReconnectPolicy
  readonly background: Background
  readonly connect: Effect.Effect<Opened<Raw>, ConnectError, Scope.Scope>
  isClosing(): boolean
  /** Whether messages got through. The schedule then starts afresh, however soon the connection was lost. */
  hasDoneWork(raw: Raw): boolean
  connected(raw: Raw, isFirst: boolean): void
  /** Brings back what the lost connection had. It is interrupted if this one is lost too. */
  restore(raw: Raw): Effect.Effect<void>
  /** `attempt` counts the attempts since the schedule last started afresh. */
  disconnected(cause: ConnectionClosed, attempt: number): void
  reconnecting(attempt: number, cause: ConnectionClosed | ConnectError): void
  /** No raw connection will come again. There is no cause after an interruption or a defect. */
  ended(cause: ConnectionClosed | undefined): void
}

type Live<Raw> = Resource.Resource<Opened<Raw>, ConnectError>

/** Makes attempts for as long as the schedule allows. Fails with the last cause. */
const retryConnect = <Raw, Lost>(
  live: Live<Raw>,
  driver: Schedule.ScheduleDriver<unknown, Lost | ConnectError>,
  first: Lost,
  announce: (cause: Lost | ConnectError) => Effect.Effect<void>
): Effect.Effect<Opened<Raw>, Lost | ConnectError> =>
  Effect.gen(function* () {
    let cause: Lost | ConnectError = first
    while (Option.isSome(yield* Effect.option(driver.next(cause)))) {
      yield* announce(cause)
      const result = yield* Effect.either(Effect.zipRight(Resource.refresh(live), Resource.get(live)))
      if (result._tag === "Right") return result.right
      cause = result.left
      // An attempt can fail without any I/O, and a schedule need not wait, so this loop could starve the event loop.
      yield* nextTurn
    }
    return yield* Effect.fail(cause)
  })

const connectFirst = <Raw>(policy: ReconnectPolicy, live: Live<Raw>): Effect.Effect<Opened<Raw>, ConnectError> =>
  Effect.catchAll(Resource.get(live), (error) =>
    Effect.flatMap(Schedule.driver(policy.connectSchedule ?? Schedule.stop), (driver) =>
      retryConnect(live, driver, error, (cause) => Effect.logWarning(`Connecting again. ${cause.message}`))
    )
  )

/** Ends, with the reason, when the application closes the connection or the schedule gives up. */
const reconnectUntilEnd = <Raw extends Supervisable>(
  plan: SupervisorPlan<Raw>,
  live: Live<Raw>,
  first: Opened<Raw>
): Effect.Effect<ConnectionClosed> =>
  Effect.gen(function* () {
    const { background, policy } = plan
    const driver = yield* Schedule.driver(policy.schedule ?? Schedule.stop)
    let attempt = 0
    const announce = (cause: ConnectionClosed | ConnectError) => Effect.sync(() => plan.reconnecting(++attempt, cause))

    for (let opened = first; ;) {
      const { raw } = opened
      const openedAt = background.now()
      const restore = opened === first ? Effect.void : plan.restore(raw)
      const lost = yield* Effect.raceFirst(raw.awaitEnd, Effect.zipRight(restore, Effect.never))
      if (plan.isClosing()) return closedByApplication()
      const wasStable = plan.hasDoneWork(raw) || background.now() - openedAt >= policy.stableAfterMillis
      if (wasStable) {
        attempt = 0
        yield* driver.reset
      }
      plan.disconnected(lost, attempt)
      yield* opened.release

      const next = yield* Effect.either(retryConnect(live, driver, lost, announce))
      if (next._tag === "Left") {
        return next.left._tag === "ConnectionClosed" ? lost : amendClose(lost, { cause: next.left })
      }
      opened = next.right
      metrics.record(background, metrics.reconnects, 1)
      plan.connected(opened.raw, false)
    }
  })

/** Runs until the connection has ended for good. `ready` gets the outcome of the first connect. */
export const supervise = <Raw extends Supervisable>(
  plan: SupervisorPlan<Raw>,
  ready: Deferred.Deferred<void, ConnectError>
): Effect.Effect<void> =>
  Effect.gen(function* () {
    const live = yield* Resource.manual(Effect.interruptible(plan.connect))
    const first = yield* connectFirst(plan.policy, live)
    plan.connected(first.raw, true)
    yield* Deferred.succeed(ready, undefined)
    return yield* reconnectUntilEnd(plan, live, first)
  }).pipe(
    Effect.scoped,
    Effect.onExit((exit) =>
      Effect.gen(function* () {
        const isStartUp = exit._tag === "Failure" && (yield* Deferred.failCause(ready, exit.cause))
        if (exit._tag === "Failure" && !isStartUp && Cause.isDie(exit.cause)) {
          yield* Effect.logError("Recovery has stopped", exit.cause)
        }
        plan.ended(exit._tag === "Success" ? exit.value : undefined)
      })
    ),
    Effect.exit,
    Effect.asVoid
  )
