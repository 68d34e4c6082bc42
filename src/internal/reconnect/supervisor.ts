/** Keeps a connection supplied with a raw connection: it waits for the live one to end, and refreshes it on the user's schedule. */
import * as Cause from "effect/Cause"
import * as Deferred from "effect/Deferred"
import * as Effect from "effect/Effect"
import * as Option from "effect/Option"
import * as Resource from "effect/Resource"
import * as Schedule from "effect/Schedule"
import * as Scope from "effect/Scope"
import type { ConnectError, ConnectionClosed } from "../../AmqpError.js"
import type { RawConnection } from "../amqp091/raw/rawConnection.js"
import { amendClose, closedByApplication } from "../errors/closed.js"
import * as metrics from "../telemetry/metrics.js"
import { makeBackground, nextTurn } from "../effect/time.js"
import { validate } from "../errors/validate.js"
import { Connector, type Opened } from "./connector.js"
import type { ConnectionOptions } from "../amqp091/managed/options.js"
import { Replay } from "../amqp091/managed/replay.js"
import { ManagedConnection } from "../amqp091/managed/managedConnection.js"
import { settingsOf } from "../amqp091/managed/settings.js"

type LiveConnection = Resource.Resource<Opened, ConnectError>

const refreshed = (live: LiveConnection): Effect.Effect<Opened, ConnectError> =>
  Effect.zipRight(Resource.refresh(live), Resource.get(live))

/** Makes attempts for as long as the schedule allows. Fails with the last cause. */
const retryConnect = <Lost>(
  live: LiveConnection,
  driver: Schedule.ScheduleDriver<unknown, Lost | ConnectError>,
  first: Lost,
  announce: (cause: Lost | ConnectError) => Effect.Effect<void>
): Effect.Effect<Opened, Lost | ConnectError> =>
  Effect.gen(function* () {
    let cause: Lost | ConnectError = first
    while (Option.isSome(yield* Effect.option(driver.next(cause)))) {
      yield* announce(cause)
      const result = yield* Effect.either(refreshed(live))
      if (result._tag === "Right") return result.right
      cause = result.left
      // An attempt can fail without any I/O, and a schedule need not wait.
      yield* nextTurn
    }
    return yield* Effect.fail(cause)
  })

const connectFirst = (connection: ManagedConnection, live: LiveConnection): Effect.Effect<Opened, ConnectError> =>
  Effect.catchAll(Resource.get(live), (error) =>
    Effect.flatMap(Schedule.driver(connection.settings.connectSchedule ?? Schedule.stop), (driver) =>
      retryConnect(live, driver, error, (cause) => Effect.logWarning(`Connecting again. ${cause.message}`))
    )
  )

/** Consumers come back by themselves once the raw connection is out. Only when they all have is the recovery whole. */
const restore = (connection: ManagedConnection, rawConnection: RawConnection): Effect.Effect<void> =>
  Effect.gen(function* () {
    const replay = new Replay(connection, rawConnection)
    yield* replay.all
    connection.replayed()
    yield* replay.remainder
    yield* connection.changes.until(() =>
      [...connection.subscribers].every((each) => each.attachedTo === rawConnection)
    )
    // A shutdown stops the consumers that were still missing.
    if (rawConnection.closed === undefined && !connection.isClosing) connection.recovered()
  })

/** Ends when no raw connection will come any more, with the reason. */
const keepAlive = (
  connection: ManagedConnection,
  live: LiveConnection,
  first: Opened
): Effect.Effect<ConnectionClosed> =>
  Effect.gen(function* () {
    const { background, settings } = connection
    const driver = yield* Schedule.driver(settings.schedule ?? Schedule.stop)
    const announce = (cause: ConnectionClosed | ConnectError) =>
      Effect.sync(() => connection.emit({ _tag: "Reconnecting", attempt: ++connection.attempt, cause }))

    for (let opened = first; ;) {
      const { rawConnection } = opened
      const openedAt = background.now()
      const work = opened === first ? Effect.void : restore(connection, rawConnection)
      const lost = yield* Effect.raceFirst(rawConnection.awaitEnd, Effect.zipRight(work, Effect.never))
      if (connection.isClosing) return closedByApplication()
      if (background.now() - openedAt >= settings.stableAfterMillis) {
        connection.attempt = 0
        yield* driver.reset
      }
      connection.disconnected(lost)
      yield* opened.release

      const next = yield* Effect.either(retryConnect(live, driver, lost, announce))
      if (next._tag === "Left") {
        return next.left._tag === "ConnectionClosed" ? lost : amendClose(lost, { cause: next.left })
      }
      opened = next.right
      metrics.record(metrics.reconnects, 1)
      connection.connected(opened.rawConnection)
    }
  })

const supervise = (connection: ManagedConnection, ready: Deferred.Deferred<void, ConnectError>): Effect.Effect<void> =>
  Effect.gen(function* () {
    const live = yield* Resource.manual(Effect.interruptible(new Connector(connection).connect))
    const first = yield* connectFirst(connection, live)
    connection.connected(first.rawConnection)
    connection.replayed()
    yield* Deferred.succeed(ready, undefined)
    return yield* keepAlive(connection, live, first)
  }).pipe(
    Effect.scoped,
    Effect.onExit((exit) =>
      Effect.gen(function* () {
        const isStartUp = exit._tag === "Failure" && (yield* Deferred.failCause(ready, exit.cause))
        if (exit._tag === "Failure" && !isStartUp && Cause.isDie(exit.cause)) {
          yield* Effect.logError("Recovery has stopped", exit.cause)
        }
        connection.end(exit._tag === "Success" ? exit.value : (connection.latest?.closed ?? closedByApplication()))
        if (!connection.isClosing) connection.finish()
      })
    ),
    Effect.exit,
    Effect.asVoid
  )

export const openManagedConnection = (
  options: ConnectionOptions
): Effect.Effect<ManagedConnection, ConnectError, Scope.Scope> =>
  Effect.uninterruptibleMask((restoreInterruption) =>
    Effect.gen(function* () {
      const connection = new ManagedConnection(yield* validate(() => settingsOf(options)), yield* makeBackground)
      const ready = yield* Deferred.make<void, ConnectError>()
      connection.supervisor = connection.background.fork(supervise(connection, ready))
      // `Effect.addFinalizer` would hide the fiber refs that tell whether a handler is closing the scope.
      yield* Scope.addFinalizer(yield* Effect.scope, Effect.uninterruptible(connection.close))
      // The scope may live on, and must not be left with a connection that nobody has.
      yield* Effect.onError(restoreInterruption(Deferred.await(ready)), () => connection.close)
      return connection
    })
  )
