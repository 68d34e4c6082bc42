/** Publishers with default options, which send the numbered messages no further than they have been allowed. */
import { Effect } from "effect"
import { Publisher } from "effect-rabbitmq"
import type { Client } from "./Client.js"
import { goodBody, PROBE, QUEUE, undecodableBody } from "./messages.js"
import type { Tally } from "./Tally.js"
import { declareTopology } from "./topology.js"

const PUBLISHERS_PER_CONNECTION = 2
/** Enough to fill a publisher's default window. */
const CALLERS_PER_PUBLISHER = 256
/** One message in so many is undecodable throughout, so that faults also meet copies on their way to be parked. */
const UNDECODABLE_EVERY = 997

/** Whoever waits for a probe sends more, so a failure needs no handling. */
const probesThrough = (publisher: Publisher.Publisher) => (count: number) =>
  Effect.ignore(publisher.publishBatch(Array.from({ length: count }, () => ({ routingKey: QUEUE, body: PROBE }))))

/** Lets a connection that otherwise only consumes send probes. */
export const probesFrom = (client: Client) => Effect.map(client.provide(Publisher.make()), probesThrough)

export type Publishers = Effect.Effect.Success<ReturnType<typeof startPublishers>>

/** A publish that fails is counted, and made again. */
export const startPublishers = (clients: ReadonlyArray<Client>, tally: Tally) =>
  Effect.gen(function* () {
    const [topology] = yield* Effect.forEach(clients, (client) => client.provide(declareTopology))
    const exchange = topology!.exchange.name
    const publishers = yield* Effect.all(
      clients.flatMap((client) => Effect.replicate(client.provide(Publisher.make()), PUBLISHERS_PER_CONNECTION))
    )
    const gate = yield* Effect.makeLatch()
    let taken = 0
    let allowed = 0
    let undecodableUntil = 0

    const publish = (publisher: Publisher.Publisher, number: number): Effect.Effect<void> => {
      tally.calls++
      const body = tally.undecodable.has(number) ? undecodableBody(number) : goodBody(number)
      return Effect.matchEffect(publisher.publish({ exchange, routingKey: "", body }), {
        onSuccess: () => {
          tally.outcomes++
          tally.confirmed.add(number)
          return Effect.void
        },
        onFailure: ({ _tag }) => {
          tally.outcomes++
          tally.publishFailures.set(_tag, (tally.publishFailures.get(_tag) ?? 0) + 1)
          return Effect.flatMap(Effect.sleep(100), () => publish(publisher, number))
        }
      })
    }
    const publishNext = (publisher: Publisher.Publisher) =>
      Effect.suspend(() => {
        if (taken >= allowed) return (gate.unsafeClose(), gate.await)
        const number = taken++
        if (number < undecodableUntil || number % UNDECODABLE_EVERY === 0) tally.undecodable.add(number)
        return publish(publisher, number)
      })
    for (let caller = 0; caller < CALLERS_PER_PUBLISHER; caller++) {
      for (const publisher of publishers) yield* Effect.forkScoped(Effect.forever(publishNext(publisher)))
    }

    return {
      hasTaken: (count: number) => taken >= count,
      allow: (count: number) => Effect.suspend(() => ((allowed = Math.max(allowed, count)), gate.open)),
      makeNextUndecodable: (count: number) => void (undecodableUntil = taken + count),
      sendProbes: probesThrough(publishers[0]!)
    }
  })
