// Retries that wait on the broker, so that they hold no worker up and survive a restart.
import { NodeRuntime } from "@effect/platform-node"
import { Config, Data, Deferred, Effect, Stream } from "effect"
import { Connection, Consumer, type Delivery, Topology } from "effect-rabbitmq"

const Broker = Connection.layerConfig({ url: Config.string("AMQP_URL").pipe(Config.withDefault("amqp://localhost")) })

class BankIsDown extends Data.TaggedError("BankIsDown") {}
class CardDeclined extends Data.TaggedError("CardDeclined") {}

const program = Effect.gen(function* () {
  const payments = yield* Topology.queue("example.retries")
  // The consumer declares a queue for each wait, and one for the messages that it gives up on.
  const names = ["", ".retry.200", ".retry.500", ".parked"].map((suffix) => payments.name + suffix)
  yield* Effect.addFinalizer(() => Effect.orDie(Effect.forEach(names, (name) => Topology.deleteQueue(name))))

  const charged = yield* Deferred.make<void>()
  const charge = ({ attempt, text }: Delivery.Delivery) =>
    Effect.gen(function* () {
      if (text === "expired card") return yield* new CardDeclined()
      if (attempt < 3) return yield* new BankIsDown()
      yield* Effect.log(`Charged the ${text} on attempt ${attempt}`)
      yield* Deferred.succeed(charged, undefined)
    })
  yield* Consumer.start(payments, charge, {
    // With no waits, a message is parked at once.
    onFailure: (error) => ({ retry: error._tag === "BankIsDown" ? ["200 millis", "500 millis"] : [] })
  })

  yield* payments.publish({ body: "expired card" })
  yield* payments.publish({ body: "good card" })
  yield* Deferred.await(charged)

  yield* Consumer.stream(`${payments.name}.parked`).pipe(
    Stream.take(1),
    Stream.runForEach(({ ack, headers, text }) =>
      Effect.zipRight(Effect.log(`Parked the ${text}: ${String(headers["x-retry-error"])}`), ack)
    )
  )
})

program.pipe(Effect.scoped, Effect.provide(Broker), NodeRuntime.runMain)
