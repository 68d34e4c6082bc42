import { Effect } from "effect"
import { Topology } from "effect-rabbitmq"
import { QUEUE } from "./messages.js"

/** Each message goes through an exchange to both a quorum queue and a stream. Every connection declares all three. */
export const declareTopology = Effect.gen(function* () {
  const exchange = yield* Topology.exchange("soak", { type: "fanout" })
  const queue = yield* Topology.queue(QUEUE, { type: "quorum" })
  const stream = yield* Topology.queue("soak.stream", { type: "stream" })
  yield* queue.bind(exchange)
  yield* stream.bind(exchange)
  return { exchange, queue, stream }
})
