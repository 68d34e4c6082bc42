/** Closes a connection in the situation that its argument names, and then must exit with nothing more to do. */
import { createInterface } from "node:readline"
import { Effect, Fiber, Schedule, Stream } from "effect"
import { Connection, Consumer, Publisher, Topology } from "effect-rabbitmq"

const [situation, url] = process.argv.slice(2) as [string, string]

/** Tells the parent to set the scene, and waits until it has. */
const cue = Effect.async<void>((resume) => {
  createInterface({ input: process.stdin }).once("close", () => resume(Effect.void))
  console.log("ready")
})

// Whatever is left behind with one of these would keep the process alive.
const HOUR = "1 hour"
const options = { url, connectTimeout: HOUR, requestTimeout: HOUR, closeTimeout: 200 } as const

const whileConnecting = Effect.gen(function* () {
  const connecting = yield* Effect.fork(Connection.make({ ...options, connectSchedule: Schedule.spaced(HOUR) }))
  yield* cue
  yield* Fiber.interrupt(connecting)
})

const whileInUse = Effect.gen(function* () {
  const connection = yield* Connection.Connection
  const queue = yield* Topology.temporaryQueue()
  yield* Consumer.start(queue, () => Effect.void)
  const publisher = yield* Publisher.make({ timeout: HOUR })
  yield* cue
  if (situation === "backing off")
    yield* Stream.runHead(Stream.filter(connection.events, ({ _tag }) => _tag === "Disconnected"))
  const message = { exchange: "", routingKey: queue.name, body: Buffer.alloc(situation === "backed up" ? 2 ** 24 : 1) }
  const outcome = yield* Effect.fork(Effect.either(yield* publisher.send(message)))
  yield* Effect.yieldNow()
  const request = yield* Effect.fork(Effect.either(queue.status))
  yield* Effect.all([connection.close, connection.close], { concurrency: 2 })
  yield* Effect.zip(Fiber.join(outcome), Fiber.join(request))
}).pipe(
  Effect.scoped,
  Effect.provide(
    Connection.layer({ ...options, recovery: { schedule: Schedule.spaced(situation === "backing off" ? HOUR : 1) } })
  )
)

await Effect.runPromise(Effect.scoped(situation.startsWith("first") ? whileConnecting : whileInUse))
console.log("closed")
