// Runs the steps that come as requests on a queue, until it is killed or its parent is gone.
import { Effect, Logger, LogLevel, Scope } from "effect"
import { Connection, Rpc } from "effect-rabbitmq"
import { type Place, runStep, type StepName } from "./steps.js"

const [url, queue] = process.argv.slice(2) as [string, string]

process.stdin.on("end", () => process.exit()).resume()

await Effect.gen(function* () {
  const scope = yield* Effect.scope
  yield* Rpc.serve(queue, ({ text }) => Scope.extend(runStep(...(JSON.parse(text) as [StepName, Place])), scope), {
    concurrency: 16
  })
}).pipe(
  Effect.scoped,
  Effect.provide(Connection.layer({ url })),
  Logger.withMinimumLogLevel(LogLevel.Fatal),
  Effect.runPromise
)
