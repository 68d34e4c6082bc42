// `npm start`: runs the demo on a private broker, or on that of AMQP_URL.
import { Cause, Effect, Exit, Fiber } from "effect"
import { Connection } from "effect-rabbitmq"
import { withBrokerUrl } from "./broker/index.js"
import { demo } from "./demo-job.js"

const runOn = async (url: string): Promise<void> => {
  const fiber = Effect.runFork(demo.pipe(Effect.scoped, Effect.provide(Connection.layer({ url, name: "demo" }))))
  // The queue and the exchange are deleted after Ctrl-C too.
  const interrupt = () => Effect.runFork(Fiber.interrupt(fiber))
  if (process.env.AMQP_URL) process.once("SIGINT", interrupt).once("SIGTERM", interrupt)
  const exit = await Effect.runPromise(Fiber.await(fiber))
  if (Exit.isFailure(exit)) throw Cause.squash(exit.cause)
}

await withBrokerUrl(runOn, { log: console.log }).catch((error: unknown) => {
  console.error(error instanceof Error ? error.message : error)
  process.exitCode = 1
})
