// The stream protocol: a super stream, a publisher that stores nothing twice, and a group that shares the partitions.
// The broker needs the plugin rabbitmq_stream, and RabbitMQ 3.13 or later.
import { NodeRuntime } from "@effect/platform-node"
import { Config, Effect, Queue, Schema } from "effect"
import { Consumer, StreamConnection, StreamConsumer, StreamPublisher, StreamTopology } from "effect-rabbitmq"

const Broker = StreamConnection.layerConfig({
  url: Config.string("STREAM_URL").pipe(Config.withDefault("rabbitmq-stream://localhost"))
})

const Invoice = Schema.Struct({ id: Schema.Number, customer: Schema.String })
const rows = ["ada", "grace", "edsger", "ada", "barbara", "grace"].map((customer, index) => ({
  id: index + 1,
  customer
}))

const program = Effect.gen(function* () {
  const invoices = yield* Effect.acquireRelease(
    StreamTopology.superStream("example.invoices", { partitions: 3, maxAge: "7 days" }),
    (it) => Effect.orDie(it.delete())
  )

  const exportRows = Effect.gen(function* () {
    const publisher = yield* StreamPublisher.make(invoices, { name: "billing" })
    for (const row of rows) yield* publisher.publishAs(Invoice, { body: row, key: row.customer, publishingId: row.id })
  }).pipe(Effect.scoped)
  // As after a crash, the export runs again. The broker knows the ids, and stores each row once.
  yield* Effect.zipRight(exportRows, exportRows)

  const reported = yield* Queue.unbounded<number>()
  for (const member of ["A", "B"]) {
    const report = Consumer.decoded(Invoice, ({ customer, id }, { offset, stream }: StreamConsumer.Delivery) =>
      Effect.zipRight(
        Effect.log(`${member} has invoice ${id} of ${customer}, at ${stream}:${offset}`),
        reported.offer(id)
      )
    )
    yield* StreamConsumer.start(invoices, report, { offset: "first", name: "reporting", singleActive: true })
  }
  yield* Effect.forEach(rows, () => reported.take)
})

program.pipe(Effect.scoped, Effect.provide(Broker), NodeRuntime.runMain)
