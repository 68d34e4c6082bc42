// Publishing without waiting for each confirm. `send` waits only while `maxInFlight` messages are unconfirmed.
import { NodeRuntime } from "@effect/platform-node"
import { Config, Effect } from "effect"
import { Connection, Publisher, Topology } from "effect-rabbitmq"

const Broker = Connection.layerConfig({ url: Config.string("AMQP_URL").pipe(Config.withDefault("amqp://localhost")) })

const program = Effect.gen(function* () {
  const queue = yield* Effect.acquireRelease(Topology.queue("example.non-blocking"), (it) => Effect.orDie(it.delete()))
  const publisher = yield* Publisher.make({ maxInFlight: 500 })

  for (let number = 1; number <= 5000; number++) {
    yield* publisher.send({ routingKey: queue.name, body: `reading ${number}` })
  }
  // Waits for every confirm so far, and fails if any of these messages did.
  yield* publisher.flush
  yield* Effect.log(`The queue holds ${(yield* queue.status).messageCount} messages`)

  // A receipt is the outcome of one message, to be read at any later time.
  const receipt = yield* publisher.send({ routingKey: "example.no-such-queue", body: "lost?" })
  yield* receipt.pipe(Effect.catchTag("PublishReturned", (error) => Effect.log(error.message)))
})

program.pipe(Effect.scoped, Effect.provide(Broker), NodeRuntime.runMain)
