/** The measured process of the recovery workload. A driver declares the queues, and returns a wait for their recovery. */
import { once } from "node:events"
import { serve } from "../serve.js"

const EXCHANGE = "amq.direct"

const DRIVERS = {
  "effect-rabbitmq": async (url, queues) => {
    const { Connection, Topology } = await import("effect-rabbitmq")
    const { Effect, Logger, LogLevel, ManagedRuntime, Layer, Stream } = await import("effect")
    const runtime = ManagedRuntime.make(
      Layer.provide(Connection.layer({ url }), Logger.minimumLogLevel(LogLevel.Error))
    )
    const { events } = await runtime.runPromise(Connection.Connection)
    const recovered = runtime.runPromise(Stream.runDrain(Stream.takeUntil(events, ({ _tag }) => _tag === "Recovered")))
    const declare = (name) =>
      Effect.flatMap(Topology.queue(name), (queue) => queue.bind(EXCHANGE, { routingKey: name }))
    await runtime.runPromise(Effect.forEach(queues, declare))
    return () => recovered
  },

  // Its publisher declares its topology again before the first message on a new connection, and has no event for that.
  "rabbitmq-client": async (url, queues) => {
    const { Connection } = await import("rabbitmq-client")
    const connection = new Connection({ url, noDelay: true }).on("error", () => {})
    const publisher = connection.createPublisher({
      confirm: true,
      queues: queues.map((queue) => ({ queue, durable: true })),
      queueBindings: queues.map((queue) => ({ queue, exchange: EXCHANGE, routingKey: queue }))
    })
    const send = () => publisher.send({ exchange: EXCHANGE, routingKey: queues[0] }, "")
    await send()
    const lost = once(connection, "error")
    return () => lost.then(send)
  }
}

let untilRecovered

serve({
  declare: async ({ client, queues, url }) => void (untilRecovered = await DRIVERS[client](url, queues)),
  recover: async () => void (await untilRecovered())
})
