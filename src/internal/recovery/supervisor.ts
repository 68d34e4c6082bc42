/** Keeps a session supplied with a link: it waits for the live one to end, and refreshes it on the user's schedule. */
import * as Cause from "effect/Cause"
import * as Deferred from "effect/Deferred"
import * as Effect from "effect/Effect"
import * as Option from "effect/Option"
import * as Resource from "effect/Resource"
import * as Schedule from "effect/Schedule"
import * as Scope from "effect/Scope"
import type { ConnectError, ConnectionClosed } from "../../AmqpError.js"
import type { Link } from "../link/Link.js"
import { amendClose, closedByApplication } from "../shared/errors.js"
import * as metrics from "../shared/metrics.js"
import { makeBackground, nextTurn } from "../shared/time.js"
import { validate } from "../shared/validate.js"
import { Connector, type Opened } from "./Connector.js"
import type { ConnectionOptions } from "./options.js"
import { Replay } from "./Replay.js"
import { Session } from "./Session.js"
import { settingsOf } from "./settings.js"

type LiveLink = Resource.Resource<Opened, ConnectError>

const refreshed = (live: LiveLink): Effect.Effect<Opened, ConnectError> =>
  Effect.zipRight(Resource.refresh(live), Resource.get(live))

/** Makes attempts for as long as the schedule allows. Fails with the last cause. */
const persist = <Lost>(
  live: LiveLink,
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

const connectFirst = (session: Session, live: LiveLink): Effect.Effect<Opened, ConnectError> =>
  Effect.catchAll(Resource.get(live), (error) =>
    Effect.flatMap(Schedule.driver(session.settings.connectSchedule ?? Schedule.stop), (driver) =>
      persist(live, driver, error, (cause) => Effect.logWarning(`Connecting again. ${cause.message}`))
    )
  )

/** Consumers come back by themselves once the link is out. Only when they all have is the recovery whole. */
const restore = (session: Session, link: Link): Effect.Effect<void> =>
  Effect.gen(function* () {
    const replay = new Replay(session, link)
    yield* replay.all
    session.replayed()
    yield* replay.remainder
    yield* session.changes.until(() => [...session.subscribers].every((each) => each.attachedTo === link))
    // A shutdown stops the consumers that were still missing.
    if (link.closed === undefined && !session.isClosing) session.recovered()
  })

/** Ends when no link will come any more, with the reason. */
const keepAlive = (session: Session, live: LiveLink, first: Opened): Effect.Effect<ConnectionClosed> =>
  Effect.gen(function* () {
    const { background, settings } = session
    const driver = yield* Schedule.driver(settings.schedule ?? Schedule.stop)
    const announce = (cause: ConnectionClosed | ConnectError) =>
      Effect.sync(() => session.emit({ _tag: "Reconnecting", attempt: ++session.attempt, cause }))

    for (let opened = first; ;) {
      const { link } = opened
      const openedAt = background.now()
      const work = opened === first ? Effect.void : restore(session, link)
      const lost = yield* Effect.raceFirst(link.awaitEnd, Effect.zipRight(work, Effect.never))
      if (session.isClosing) return closedByApplication()
      if (background.now() - openedAt >= settings.stableAfterMillis) {
        session.attempt = 0
        yield* driver.reset
      }
      session.disconnected(lost)
      yield* opened.release

      const next = yield* Effect.either(persist(live, driver, lost, announce))
      if (next._tag === "Left") {
        return next.left._tag === "ConnectionClosed" ? lost : amendClose(lost, { cause: next.left })
      }
      opened = next.right
      metrics.record(metrics.reconnects, 1)
      session.connected(opened.link)
    }
  })

const supervise = (session: Session, ready: Deferred.Deferred<void, ConnectError>): Effect.Effect<void> =>
  Effect.gen(function* () {
    const live = yield* Resource.manual(Effect.interruptible(new Connector(session).connect))
    const first = yield* connectFirst(session, live)
    session.connected(first.link)
    session.replayed()
    yield* Deferred.succeed(ready, undefined)
    return yield* keepAlive(session, live, first)
  }).pipe(
    Effect.scoped,
    Effect.onExit((exit) =>
      Effect.gen(function* () {
        const isStartUp = exit._tag === "Failure" && (yield* Deferred.failCause(ready, exit.cause))
        if (exit._tag === "Failure" && !isStartUp && Cause.isDie(exit.cause)) {
          yield* Effect.logError("Recovery has stopped", exit.cause)
        }
        session.end(exit._tag === "Success" ? exit.value : (session.latest?.closed ?? closedByApplication()))
        if (!session.isClosing) session.finish()
      })
    ),
    Effect.exit,
    Effect.asVoid
  )

export const openSession = (options: ConnectionOptions): Effect.Effect<Session, ConnectError, Scope.Scope> =>
  Effect.uninterruptibleMask((restoreInterruption) =>
    Effect.gen(function* () {
      const session = new Session(yield* validate(() => settingsOf(options)), yield* makeBackground)
      const ready = yield* Deferred.make<void, ConnectError>()
      session.supervisor = session.background.fork(supervise(session, ready))
      // `Effect.addFinalizer` would hide the fiber refs that tell whether a handler is closing the scope.
      yield* Scope.addFinalizer(yield* Effect.scope, Effect.uninterruptible(session.close))
      // The scope may live on, and must not be left with a connection that nobody has.
      yield* Effect.onError(restoreInterruption(Deferred.await(ready)), () => session.close)
      return session
    })
  )
