// A program that publishes 10,000 messages, and ends either by closing its scope or abruptly after the last confirm.
import { Effect } from "effect"
import { Connection, Publisher } from "../../src/index.js"

const [url, routingKey, ending] = process.argv.slice(2)
const messages = Array.from({ length: 10_000 }, (_, index) => ({ routingKey, body: String(index) }))

const program = Effect.gen(function* () {
  const publisher = yield* Publisher.make({ timeout: "1 hour", closeTimeout: "1 hour" })
  if (ending === "close") return yield* Effect.forEach(messages, (each) => publisher.send(each), { discard: true })
  yield* publisher.publishBatch(messages)
  process.kill(process.pid, "SIGKILL")
})

await Effect.runPromise(program.pipe(Effect.scoped, Effect.provide(Connection.layer({ url }))))
