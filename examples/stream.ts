// Reading a RabbitMQ stream, and going on from a saved offset after a restart.
import { KeyValueStore } from "@effect/platform"
import { NodeRuntime } from "@effect/platform-node"
import { Config, Deferred, Effect } from "effect"
import { Connection, Streams, Topology } from "effect-rabbitmq"

const Broker = Connection.layerConfig({ url: Config.string("AMQP_URL").pipe(Config.withDefault("amqp://localhost")) })

const readUpTo = (log: Topology.Queue, last: string) =>
  Effect.gen(function* () {
    const store = yield* KeyValueStore.KeyValueStore
    const done = yield* Deferred.make<void>()
    const print = ({ offset, text }: Streams.StreamDelivery) =>
      Effect.gen(function* () {
        yield* Effect.log(`${offset}: ${text}`)
        if (text === last) yield* Deferred.succeed(done, undefined)
      })
    // `offset` applies only while the store has none.
    yield* Streams.start(log, print, { offset: "first", offsetStore: { store, name: "audit" } })
    yield* Deferred.await(done)
  }).pipe(Effect.scoped)

const program = Effect.gen(function* () {
  const log = yield* Effect.acquireRelease(
    Topology.queue("example.stream", { type: "stream", maxAge: "7 days" }),
    (it) => Effect.orDie(it.delete())
  )
  yield* Effect.forEach(["placed", "paid"], (body) => log.publish({ body }))
  yield* readUpTo(log, "paid")

  yield* Effect.log("The reader has stopped, and misses nothing meanwhile")
  yield* Effect.forEach(["packed", "shipped"], (body) => log.publish({ body }))
  yield* readUpTo(log, "shipped")
})

// A real application keeps its offsets in a store that lasts, such as `KeyValueStore.layerFileSystem`.
program.pipe(Effect.scoped, Effect.provide([Broker, KeyValueStore.layerMemory]), NodeRuntime.runMain)
