// Logging in with OAuth 2 tokens, which are renewed on the live connection before they expire.
// The broker needs the plugin rabbitmq_auth_backend_oauth2.
import { FetchHttpClient } from "@effect/platform"
import { NodeRuntime } from "@effect/platform-node"
import { Config, Effect, Layer } from "effect"
import { Connection, OAuth2, Topology } from "effect-rabbitmq"

const Broker = Layer.unwrapScoped(
  Effect.gen(function* () {
    const credentials = yield* OAuth2.clientCredentials({
      tokenUrl: yield* Config.url("OAUTH_TOKEN_URL"),
      clientId: yield* Config.string("OAUTH_CLIENT_ID"),
      clientSecret: yield* Config.redacted("OAUTH_CLIENT_SECRET")
    })
    const url = yield* Config.string("AMQP_URL").pipe(Config.withDefault("amqp://localhost"))
    return Connection.layer({ url, credentials })
  })
).pipe(Layer.provide(FetchHttpClient.layer))

const program = Effect.gen(function* () {
  const queue = yield* Topology.temporaryQueue()
  yield* queue.publish({ body: "no password needed" })
  const delivery = yield* Effect.flatten(queue.get({ noAck: true }))
  yield* Effect.log(`Got "${delivery.text}"`)
})

program.pipe(Effect.scoped, Effect.provide(Broker), NodeRuntime.runMain)
