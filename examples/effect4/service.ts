// A whole service on Effect 4, made of layers: a contract, an HTTP endpoint that publishes, a consumer with retries, a
// replay of what was parked, and a health check. Copy it into a project of your own, on Node 22 or later:
//
//   npm install effect-rabbitmq effect @effect/platform-node@4.2
//   npx tsx service.ts
//   curl localhost:3000/orders --json '{"id":"1","item":"book"}'
//   curl localhost:3000/orders --json '{"id":"2","item":"piano"}'    out of stock, so it is parked
//   curl localhost:3000/parked
//   curl localhost:3000/parked/replay -X POST
//   curl localhost:3000/health
//
// SIGTERM or Ctrl-C closes the layers from the top: HTTP first, then running handlers finish, then the connection.
import { createServer } from "node:http"
import { NodeHttpServer, NodeRuntime } from "@effect/platform-node"
import { Config, Data, Effect, Layer, Redacted, Schema } from "effect"
import { Connection, Contract, Parked, Topology } from "effect-rabbitmq/v4"
import { HttpRouter, HttpServerRequest, HttpServerResponse } from "effect/http"

const Order = Schema.Struct({ id: Schema.NonEmptyString, item: Schema.NonEmptyString })
const Orders = Contract.make("example.orders", { "order.placed": Order })
const SHIPPING = "example.shipping"

const Broker = Connection.layerConfig({
  url: Config.Redacted("AMQP_URL").pipe(Config.withDefault(Redacted.make("amqp://localhost"))),
  name: "orders service"
})

// Only an example deletes its topology when it stops.
const CleanUp = Layer.effectDiscard(
  Effect.addFinalizer(() => {
    const queues = ["", ".retry.500", ".retry.5000", ".parked"].map((suffix) => Topology.deleteQueue(SHIPPING + suffix))
    return Effect.ignore(Effect.all([...queues, Topology.deleteExchange(Orders)]), { log: true })
  })
)

class WarehouseBusy extends Data.TaggedError("WarehouseBusy") {}
class OutOfStock extends Data.TaggedError("OutOfStock") {}

const ship = (order: typeof Order.Type, attempt: number) =>
  Effect.gen(function* () {
    if (order.item === "piano") return yield* new OutOfStock()
    if (attempt === 1) return yield* new WarehouseBusy()
    yield* Effect.log(`Packing order ${order.id}`)
    yield* Effect.sleep("1 second")
    yield* Effect.log(`Shipped order ${order.id}`)
  })

const Shipping = Contract.layer(
  Orders,
  SHIPPING,
  { "order.placed": (order, { attempt }) => ship(order, attempt) },
  { concurrency: 4, onFailure: ({ _tag }) => ({ retry: _tag === "OutOfStock" ? [] : ["500 millis", "5 seconds"] }) }
)

const placeOrder = (orders: Contract.Publisher<typeof Orders.schemas>) =>
  Effect.gen(function* () {
    const order = yield* HttpServerRequest.schemaBodyJson(Order)
    // The caller hears "accepted" only once the broker has the order.
    return yield* orders.publish("order.placed", order).pipe(
      Effect.tapError((error) => Effect.logWarning(error.message)),
      Effect.match({
        onSuccess: () => HttpServerResponse.empty({ status: 202 }),
        onFailure: ({ outcome }) => HttpServerResponse.text(outcome, { status: 503 })
      })
    )
  }).pipe(
    Effect.catchTag("SchemaError", ({ message }) => Effect.succeed(HttpServerResponse.text(message, { status: 400 })))
  )

// In production, put these two behind your operators' login.
const listParked = Effect.flatMap(Parked.list(SHIPPING), (messages) =>
  HttpServerResponse.json(messages.map(({ error, parkedAt, text }) => ({ text, error, parkedAt })))
)
const replayParked = Effect.flatMap(Parked.replay(SHIPPING), (replayed) => HttpServerResponse.json({ replayed }))

const health = Effect.flatMap(Connection.health, ({ consumers, isReady }) =>
  HttpServerResponse.json(consumers, { status: isReady ? 200 : 503 })
)

const Routes = Layer.unwrap(
  Effect.map(Contract.publisher(Orders), (orders) =>
    Layer.mergeAll(
      HttpRouter.add("POST", "/orders", placeOrder(orders)),
      HttpRouter.add("GET", "/parked", listParked),
      HttpRouter.add("POST", "/parked/replay", replayParked),
      HttpRouter.add("GET", "/health", health)
    )
  )
)

const Api = HttpRouter.serve(Routes).pipe(
  Layer.provide(
    NodeHttpServer.layerConfig(createServer, {
      host: Config.String("HOST").pipe(Config.withDefault("127.0.0.1")),
      port: Config.Int("PORT").pipe(Config.withDefault(3000))
    })
  )
)

Api.pipe(Layer.provide(Shipping), Layer.provide(CleanUp), Layer.provide(Broker), Layer.launch, NodeRuntime.runMain)
