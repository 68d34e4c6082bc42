// Typed request and reply. The server and the client usually run in different processes, and share the contract.
import { NodeRuntime } from "@effect/platform-node"
import { Config, Effect, Layer, Schema } from "effect"
import { Connection, Rpc, Topology } from "effect-rabbitmq"

const Broker = Connection.layerConfig({ url: Config.string("AMQP_URL").pipe(Config.withDefault("amqp://localhost")) })

const QUEUE = "example.rpc"
const Divide = { request: Schema.Struct({ dividend: Schema.Number, divisor: Schema.Number }), response: Schema.Number }

const divide = Rpc.typed(Divide, ({ dividend, divisor }) =>
  divisor === 0 ? Effect.fail(new RangeError("cannot divide by zero")) : Effect.succeed(dividend / divisor)
)

const Requests = Layer.scopedDiscard(Effect.acquireRelease(Topology.queue(QUEUE), (it) => Effect.orDie(it.delete())))
const Server = Rpc.layer(QUEUE, divide, { concurrency: 8 }).pipe(Layer.provide(Requests))

const program = Effect.gen(function* () {
  const client = yield* Rpc.client({ timeout: "5 seconds" })
  const quotient = yield* client.callAs(Divide, QUEUE, { dividend: 84, divisor: 2 })
  yield* Effect.log(`84 / 2 = ${quotient}`)

  yield* client
    .callAs(Divide, QUEUE, { dividend: 1, divisor: 0 })
    .pipe(Effect.catchTag("RpcFailed", (error) => Effect.log(error.message)))
})

program.pipe(Effect.scoped, Effect.provide(Layer.provideMerge(Server, Broker)), NodeRuntime.runMain)
