// The package check copies this into a project of its own, to run it against the installed library.
import { Effect, Stream } from "effect"
import { Connection, Consumer, Publisher, Topology } from "effect-rabbitmq"
import assert from "node:assert/strict"

const url = process.argv[2] ?? assert.fail("Give the broker's URL as the argument")

for (const path of ["internal/amqp091/wire/parser", "internal/amqp091/wire/parser.js"]) {
  await assert.rejects(import(`effect-rabbitmq/${path}`), { code: "ERR_PACKAGE_PATH_NOT_EXPORTED" })
}
for (const path of ["dist/internal/amqp091/wire/parser.js", "src/internal/amqp091/wire/parser.ts"]) {
  await assert.rejects(import(`effect-rabbitmq/${path}`), { code: "ERR_MODULE_NOT_FOUND" })
}

const roundTrip = Effect.gen(function* () {
  const queue = yield* Topology.temporaryQueue()
  const publisher = yield* Publisher.make()
  yield* publisher.publish({ exchange: "", routingKey: queue.name, body: "hello", headers: { attempt: 1 } })
  return yield* Consumer.stream(queue).pipe(
    Stream.tap((delivery) => delivery.ack),
    Stream.runHead,
    Effect.flatten
  )
})

const delivery = await Effect.runPromise(
  roundTrip.pipe(Effect.scoped, Effect.provide(Connection.layer({ url })), Effect.timeout("30 seconds"))
)
assert.equal(delivery.text, "hello")
assert.equal(delivery.headers?.attempt, 1)
