/** Numbered messages, each of which goes through an exchange to both a quorum queue and a stream. */
import { Effect, Schedule } from "effect"
import { Consumer, Publisher, Streams, Topology } from "effect-rabbitmq"
import type { Tally } from "./Tally.js"

const IN_FLIGHT = 1000

const declare = Effect.gen(function* () {
  const exchange = yield* Topology.exchange("soak", { type: "fanout" })
  const queue = yield* Topology.queue("soak.quorum", { type: "quorum", initialReplicas: 3 })
  const stream = yield* Topology.queue("soak.stream", { type: "stream", initialReplicas: 3 })
  yield* queue.bind(exchange)
  yield* stream.bind(exchange)
  return { exchange, queue, stream }
})

/** Gives an effect that fails if a consumer stops. */
export const startConsumers = (tally: Tally) =>
  Effect.gen(function* () {
    const { queue, stream } = yield* declare
    const ofQueue = yield* Consumer.start(queue, ({ text }) => Effect.sync(() => tally.fromQueue.add(Number(text))), {
      concurrency: 4,
      prefetch: IN_FLIGHT
    })
    const handle = ({ offset, text }: Streams.StreamDelivery) =>
      Effect.sync(() => {
        tally.offsetHandled(offset)
        tally.fromStream.add(Number(text))
      })
    const ofStream = yield* Streams.start(stream, handle, { offset: "first", prefetch: IN_FLIGHT }).pipe(
      // The replicas of a new stream take a moment to start.
      Effect.retry({ schedule: Schedule.spaced(100), times: 300 })
    )
    return Effect.zipRight(Effect.raceFirst(ofQueue.join, ofStream.join), Effect.fail(new Error("A consumer ended")))
  })

/** It publishes no further than it has been allowed. A publish that fails is counted, and made again. */
export const startPublisher = (tally: Tally) =>
  Effect.gen(function* () {
    const { exchange } = yield* declare
    const publisher = yield* Publisher.make({ maxInFlight: IN_FLIGHT, timeout: "30 seconds" })
    const gate = yield* Effect.makeLatch()
    let taken = 0
    let allowed = 0

    const publish = (number: number): Effect.Effect<void> => {
      tally.calls++
      return Effect.matchEffect(publisher.publish({ exchange: exchange.name, routingKey: "", body: `${number}` }), {
        onSuccess: () => {
          tally.outcomes++
          tally.confirmed.add(number)
          return Effect.void
        },
        onFailure: ({ _tag }) => {
          tally.outcomes++
          tally.failures.set(_tag, (tally.failures.get(_tag) ?? 0) + 1)
          return Effect.flatMap(Effect.sleep(100), () => publish(number))
        }
      })
    }
    const step = Effect.suspend(() => {
      if (taken < allowed) return publish(taken++)
      gate.unsafeClose()
      return gate.await
    })
    for (let worker = 0; worker < IN_FLIGHT; worker++) yield* Effect.forkScoped(Effect.forever(step))

    return {
      hasTaken: (count: number) => taken >= count,
      allow: (count: number) => Effect.suspend(() => ((allowed = count), gate.open))
    }
  })
