// TLS with an authority of one's own, and a client certificate in place of a password.
// The broker needs a TLS listener, the plugin rabbitmq_auth_mechanism_ssl, and a user named as the certificate is.
import { NodeRuntime } from "@effect/platform-node"
import { Config, Effect } from "effect"
import { Connection, Tls, Topology } from "effect-rabbitmq"

const file = (variable: string) => Config.map(Config.string(variable), Tls.file)

// With a certificate and no user name, the login is by SASL EXTERNAL.
// The files are read again on each reconnect, so a rotated certificate needs no restart.
const Broker = Connection.layerConfig({
  url: Config.string("AMQP_URL").pipe(Config.withDefault("amqps://localhost")),
  tls: { ca: file("AMQP_CA_FILE"), cert: file("AMQP_CERT_FILE"), key: file("AMQP_KEY_FILE") }
})

const program = Effect.gen(function* () {
  const connection = yield* Connection.Connection
  const queue = yield* Topology.temporaryQueue()
  yield* queue.publish({ body: "for your eyes only" })
  const delivery = yield* Effect.flatten(queue.get({ noAck: true }))
  yield* Effect.log(`Got "${delivery.text}" from ${(yield* connection.info).endpoint}`)
})

program.pipe(Effect.scoped, Effect.provide(Broker), NodeRuntime.runMain)
