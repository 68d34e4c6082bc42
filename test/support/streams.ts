// What the tests of the stream protocol have in common.
import { Effect } from "effect"
import { StreamConnection, StreamConsumer, StreamPublisher, StreamTopology } from "effect-rabbitmq"
import * as Peer from "rabbitmq-stream-js-client"
import type { FaultProxy } from "./FaultProxy.js"
import { faultProxy, quietly, uniqueName } from "./live.js"
import { eventually } from "./loopback.js"
import { broker } from "./sharedBroker.js"

type Named = string | { readonly name: string }

export const streamUrlOf = ({ port }: { readonly port: number }) => `rabbitmq-stream://127.0.0.1:${port}`

/** Provides a stream connection to the shared broker, and silences the default logger. */
export const streaming =
  (options: StreamConnection.Options = {}) =>
  <A, E, R>(test: Effect.Effect<A, E, R>) =>
    Effect.suspend(() =>
      Effect.provide(Effect.scoped(test), StreamConnection.layer({ url: broker.streamUrl, ...options }))
    ).pipe(quietly)

/** Every socket goes through the proxy, also while that refuses. */
export const streamingVia = <A, E, R>(
  test: (proxy: FaultProxy) => Effect.Effect<A, E, R>,
  options?: StreamConnection.Options
) =>
  Effect.flatMap(faultProxy(broker.streamPort), (proxy) =>
    streaming({ url: streamUrlOf(proxy), advertisedAddress: "ignore", ...options })(test(proxy))
  )

export const messagesOf = (items: ReadonlyArray<number | string | StreamPublisher.Message>) =>
  items.map((item) => (typeof item === "object" ? item : { body: String(item) }))

/** The broker cuts chunks where it likes, but never within a sub-entry. */
export const IN_ONE_CHUNK = { subEntrySize: 1000 }

export const append = (stream: Named, items: Parameters<typeof messagesOf>[0], options?: StreamPublisher.Options) =>
  Effect.scoped(
    Effect.flatMap(StreamPublisher.make(stream, options), (publisher) => publisher.publishBatch(messagesOf(items)))
  )

/** Each list of items is published by itself. */
export const streamWith = (...batches: ReadonlyArray<Parameters<typeof messagesOf>[0]>) =>
  Effect.tap(
    Effect.suspend(() => StreamTopology.stream(uniqueName())),
    (stream) => Effect.forEach(batches, (items) => append(stream, items), { discard: true })
  )

/** Starts a consumer that keeps what it gets, by default from the first message. */
export const collect = (stream: Named, options?: StreamConsumer.Options) =>
  Effect.gen(function* () {
    const deliveries: Array<StreamConsumer.Delivery> = []
    const keep = (delivery: StreamConsumer.Delivery) => Effect.sync(() => deliveries.push(delivery))
    const consumer = yield* StreamConsumer.start(stream, keep, { offset: "first", ...options })
    const texts = () => deliveries.map(({ text }) => text)
    const until = (condition: () => boolean) =>
      Effect.map(Effect.raceFirst(eventually(condition), Effect.zipRight(consumer.join, Effect.never)), texts)
    return {
      ...consumer,
      deliveries,
      texts,
      /** Both give the texts so far. */
      got: (count: number) => until(() => deliveries.length >= count),
      sawLast: (text: string) => until(() => deliveries.at(-1)?.text === text)
    }
  })

/** All that a stream holds. It appends a last message, to know that nothing else follows. */
export const contentOf = (stream: Named, options?: StreamConsumer.Options) =>
  Effect.gen(function* () {
    const end = uniqueName("end")
    yield* append(stream, [end])
    const reader = yield* collect(stream, options)
    return (yield* reader.sawLast(end)).slice(0, -1)
  }).pipe(Effect.scoped)

export const textsOf = (numbers: ReadonlyArray<number>) => numbers.map(String)

/** rabbitmq-stream-js-client, as a witness that shares no code with this library. It hangs on RabbitMQ 3.10. */
export const streamWitness = Effect.acquireRelease(
  Effect.promise(() =>
    Peer.connect({ hostname: "127.0.0.1", port: broker.streamPort, username: "guest", password: "guest", vhost: "/" })
  ),
  (client) => Effect.ignore(Effect.tryPromise(() => client.close()))
)
