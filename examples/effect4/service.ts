// A whole service on Effect 4, made of layers: an HTTP endpoint that publishes, a consumer with retries, and a health
// check. Copy it into a project of your own, on Node 22 or later:
//
//   npm install effect-rabbitmq effect @effect/platform-node@4.2
//   npx tsx service.ts
//   curl localhost:3000/orders --json '{"id":"1","item":"book"}'
//   curl localhost:3000/health
//
// SIGTERM or Ctrl-C closes the layers from the top: HTTP first, then running handlers finish, then the connection.
import { createServer } from "node:http"
import { NodeHttpServer, NodeRuntime } from "@effect/platform-node"
import { Config, Data, Effect, Layer, Redacted, Schema } from "effect"
import { Connection, Consumer, Publisher, Topology } from "effect-rabbitmq/v4"
import { HttpRouter, HttpServerRequest, HttpServerResponse } from "effect/http"

const ORDERS = "example.service"
const Order = Schema.Struct({ id: Schema.NonEmptyString, item: Schema.NonEmptyString })

const Broker = Connection.layerConfig({
  url: Config.Redacted("AMQP_URL").pipe(Config.withDefault(Redacted.make("amqp://localhost"))),
  name: "orders service"
})

const Queues = Layer.effectDiscard(
  Effect.acquireRelease(Topology.queue(ORDERS, { type: "quorum" }), () =>
    // Only an example deletes its queues when it stops.
    Effect.forEach(["", ".retry.500", ".retry.5000", ".parked"], (suffix) =>
      Effect.ignore(Topology.deleteQueue(ORDERS + suffix), { log: true })
    )
  )
)

class WarehouseBusy extends Data.TaggedError("WarehouseBusy") {}

const ship = Consumer.decoded(Order, (order, { attempt }) =>
  Effect.gen(function* () {
    if (attempt === 1) return yield* new WarehouseBusy()
    yield* Effect.log(`Packing order ${order.id}`)
    yield* Effect.sleep("1 second")
    yield* Effect.log(`Shipped order ${order.id}`)
  })
)

const Shipping = Consumer.layer(ORDERS, ship, { concurrency: 4, onFailure: { retry: ["500 millis", "5 seconds"] } })

const placeOrder = Effect.gen(function* () {
  const order = yield* HttpServerRequest.schemaBodyJson(Order)
  const publisher = yield* Publisher.Publisher
  // The caller hears "accepted" only once the broker has the order.
  return yield* publisher.publishAs(Order, { routingKey: ORDERS, messageId: order.id, body: order }).pipe(
    Effect.tapError((error) => Effect.logWarning(error.message)),
    Effect.match({
      onSuccess: () => HttpServerResponse.empty({ status: 202 }),
      onFailure: ({ outcome }) => HttpServerResponse.text(outcome, { status: 503 })
    })
  )
}).pipe(
  Effect.catchTag("SchemaError", ({ message }) => Effect.succeed(HttpServerResponse.text(message, { status: 400 })))
)

const health = Effect.gen(function* () {
  const connection = yield* Connection.Connection
  const { _tag } = yield* connection.state
  return HttpServerResponse.text(_tag, { status: _tag === "Connected" ? 200 : 503 })
})

const Routes = Layer.mergeAll(HttpRouter.add("POST", "/orders", placeOrder), HttpRouter.add("GET", "/health", health))

const Api = HttpRouter.serve(Routes).pipe(
  Layer.provide(
    NodeHttpServer.layerConfig(createServer, {
      host: Config.String("HOST").pipe(Config.withDefault("127.0.0.1")),
      port: Config.Int("PORT").pipe(Config.withDefault(3000))
    })
  )
)

Api.pipe(
  Layer.provide([Publisher.layer(), Shipping]),
  Layer.provide(Queues),
  Layer.provide(Broker),
  Layer.launch,
  NodeRuntime.runMain
)
