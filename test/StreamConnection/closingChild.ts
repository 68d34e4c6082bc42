/** Closes a stream connection that is in use when its input ends, and then must exit with nothing more to do. */
import { randomUUID } from "node:crypto"
import { Effect } from "effect"
import { StreamConnection, StreamConsumer, StreamPublisher, StreamTopology } from "effect-rabbitmq"

// Whatever is left behind with one of these would keep the process alive.
const HOUR = "1 hour"
const options = { connectTimeout: HOUR, requestTimeout: HOUR, closeTimeout: 200, advertisedAddress: "ignore" } as const

const program = Effect.gen(function* () {
  const stream = yield* StreamTopology.stream(randomUUID())
  yield* StreamConsumer.start(stream, () => Effect.void, { name: "reader", saveEvery: HOUR })
  const publisher = yield* StreamPublisher.make(stream, { name: "writer", timeout: HOUR })
  yield* publisher.publish({ body: "before" })
  yield* Effect.async<void>((resume) => {
    process.stdin.once("end", () => resume(Effect.void)).resume()
    console.log("ready")
  })
  yield* publisher.send({ body: "after" })
})

await Effect.runPromise(
  Effect.provide(Effect.scoped(program), StreamConnection.layer({ ...options, url: process.argv[2]! }))
)
console.log("closed")
