// Publishing from a pool of buffers. With `release`, a body goes to the socket without being copied.
import { NodeRuntime } from "@effect/platform-node"
import { Config, Effect, Queue } from "effect"
import { Connection, Publisher, Topology } from "effect-rabbitmq"

const Broker = Connection.layerConfig({ url: Config.string("AMQP_URL").pipe(Config.withDefault("amqp://localhost")) })

const program = Effect.gen(function* () {
  const queue = yield* Effect.acquireRelease(Topology.queue("example.zero-copy"), (it) => Effect.orDie(it.delete()))
  const publisher = yield* Publisher.make()

  const pool = yield* Queue.unbounded<Uint8Array>()
  yield* pool.offerAll(Array.from({ length: 4 }, () => new Uint8Array(256 * 1024)))

  for (let frame = 0; frame < 100; frame++) {
    const buffer = yield* pool.take
    buffer.fill(frame)
    // The buffer must not change until `release` has run. That happens exactly once, whatever the outcome.
    yield* publisher.send({ routingKey: queue.name, body: buffer, release: () => pool.unsafeOffer(buffer) })
  }
  yield* publisher.flush
  yield* Effect.log(`Sent ${(yield* queue.status).messageCount} frames from 4 buffers`)
})

program.pipe(Effect.scoped, Effect.provide(Broker), NodeRuntime.runMain)
