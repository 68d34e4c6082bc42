// What tests against a real broker have in common. They run with `it.scopedLive`, on the real clock.
import { randomUUID } from "node:crypto"
import amqplib from "amqplib"
import { Effect, Layer, Logger, Stream } from "effect"
import { Connection } from "effect-rabbitmq"
import { type BrokerOptions, startBroker } from "../../scripts/broker/index.js"
import { FaultProxy } from "./FaultProxy.js"
import { broker } from "./sharedBroker.js"

/** Test files share a broker, so each queue and exchange needs a name of its own. */
export const uniqueName = (prefix = "test") => `${prefix}-${randomUUID().slice(0, 13)}`

/** Provides a connection to the shared broker, and silences the default logger. `recordLogs` still sees the logs. */
export const connected =
  (options: Connection.Options = {}) =>
  <A, E, R>(test: Effect.Effect<A, E, R>) =>
    Effect.suspend(() => Effect.provide(Effect.scoped(test), Connection.layer({ url: broker.url, ...options }))).pipe(
      quietly
    )

export const quietly = <A, E, R>(test: Effect.Effect<A, E, R>) =>
  Effect.provide(test, Layer.fresh(Logger.remove(Logger.defaultLogger)))

/** A fault proxy in front of the shared broker, or of another port. */
export const faultProxy = (port?: number | (() => number)) =>
  Effect.acquireRelease(
    Effect.promise(() => FaultProxy.start(port ?? broker.port)),
    (proxy) => Effect.promise(() => proxy.close())
  )

/** A broker for one test that stops it, raises an alarm or needs other settings. It takes some seconds to start. */
export const ownBroker = (options?: BrokerOptions) =>
  Effect.acquireRelease(
    Effect.promise(() => startBroker(options)),
    (node) => Effect.promise(() => node.dispose())
  )

/** An amqplib confirm channel, as a witness that shares no code with this library. */
export const witness = (url?: string) =>
  Effect.acquireRelease(
    Effect.promise(async () => (await amqplib.connect(url ?? broker.url, { noDelay: true })).on("error", () => {})),
    (connection) => Effect.ignore(Effect.tryPromise(() => connection.close()))
  ).pipe(
    Effect.flatMap((connection) => Effect.promise(() => connection.createConfirmChannel())),
    Effect.tap((channel) => void channel.on("error", () => {}))
  )

/** A live list of a connection's events. It returns once the subscription stands. */
export const recordEvents = <Event>(connection: { readonly events: Stream.Stream<Event> }) =>
  Effect.gen(function* () {
    const events: Array<Event> = []
    const subscribed = yield* Effect.makeLatch()
    const record = (event: Event) => Effect.suspend(() => (events.push(event), subscribed.open))
    yield* Effect.forkScoped(Stream.runForEach(connection.events, record))
    yield* subscribed.await
    return events
  })
