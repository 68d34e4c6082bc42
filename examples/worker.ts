// A pool of workers on a quorum queue, with typed messages. A handler's success acks its delivery.
import { NodeRuntime } from "@effect/platform-node"
import { Config, Effect, Queue, Schema } from "effect"
import { Connection, Consumer, Publisher, Topology } from "effect-rabbitmq"

const Broker = Connection.layerConfig({ url: Config.string("AMQP_URL").pipe(Config.withDefault("amqp://localhost")) })

const Job = Schema.Struct({ image: Schema.String, width: Schema.Int })

const program = Effect.gen(function* () {
  const jobs = yield* Effect.acquireRelease(Topology.queue("example.worker", { type: "quorum" }), (it) =>
    Effect.orDie(it.delete())
  )
  const finished = yield* Queue.unbounded<string>()

  const resize = Consumer.decoded(Job, ({ image, width }) =>
    Effect.gen(function* () {
      yield* Effect.sleep("100 millis")
      yield* Effect.log(`Resized ${image} to ${width} pixels`)
      yield* finished.offer(image)
    })
  )
  // It runs until the scope closes, and then lets running handlers finish. `Consumer.run` is the same in the foreground.
  yield* Consumer.start(jobs, resize, { concurrency: 4 })

  const publisher = yield* Publisher.make()
  for (let number = 1; number <= 12; number++) {
    yield* publisher.publishAs(Job, { routingKey: jobs.name, body: { image: `photo-${number}.jpg`, width: 640 } })
  }
  yield* Queue.takeN(finished, 12)
})

program.pipe(Effect.scoped, Effect.provide(Broker), NodeRuntime.runMain)
