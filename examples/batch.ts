// Publishing many messages with one call, from an array or from a stream, and consuming them in batches.
import { NodeRuntime } from "@effect/platform-node"
import { Array, Config, Deferred, Effect, Ref, Stream } from "effect"
import { Connection, Consumer, Publisher, Topology } from "effect-rabbitmq"

const Broker = Connection.layerConfig({ url: Config.string("AMQP_URL").pipe(Config.withDefault("amqp://localhost")) })

const program = Effect.gen(function* () {
  const queue = yield* Effect.acquireRelease(Topology.queue("example.batch"), (it) => Effect.orDie(it.delete()))
  const publisher = yield* Publisher.make({ defaults: { routingKey: queue.name } })
  const row = (number: number) => ({ body: `row ${number}` })

  yield* publisher.publishBatch(Array.range(1, 500).map(row))
  yield* Stream.range(501, 999).pipe(Stream.map(row), Stream.run(publisher.sink))

  // A failed batch lists the messages that failed. The others were confirmed.
  yield* publisher
    .publishBatch([row(1000), { ...row(1001), routingKey: "example.no-such-queue" }])
    .pipe(
      Effect.catchTag("BatchFailed", ({ failures }) =>
        Effect.forEach(failures, ({ error, index }) => Effect.log(`Message ${index} failed with ${error._tag}`))
      )
    )

  const stored = yield* Ref.make(0)
  const done = yield* Deferred.make<void>()
  const store = Consumer.batched({ size: 250, within: "100 millis" }, (deliveries) =>
    Effect.gen(function* () {
      const total = yield* Ref.updateAndGet(stored, (count) => count + deliveries.length)
      yield* Effect.log(`Stored ${deliveries.length} rows, ${total} in all`)
      if (total === 1000) yield* Deferred.succeed(done, undefined)
    })
  )
  yield* Consumer.start(queue, store)
  yield* Deferred.await(done)
})

program.pipe(Effect.scoped, Effect.provide(Broker), NodeRuntime.runMain)
