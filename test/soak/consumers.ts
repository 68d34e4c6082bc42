/** Consumers with default options: several of the queue on each connection, and one of the stream. */
import { Deferred, Effect, Exit, Schedule, Scope } from "effect"
import { Consumer, Streams } from "effect-rabbitmq"
import type { Client } from "./Client.js"
import type { Handlers } from "./Handlers.js"
import { Body, numberIn, QUEUE } from "./messages.js"
import type { Tally } from "./Tally.js"
import { declareTopology } from "./topology.js"

const CONSUMERS_PER_CONNECTION = 8

export type Consumers = Effect.Effect.Success<ReturnType<typeof startConsumers>>

export const startConsumers = (clients: ReadonlyArray<Client>, handlers: Handlers, tally: Tally) =>
  Effect.gen(function* () {
    const [topology] = yield* Effect.forEach(clients, (client) => client.provide(declareTopology))
    const ended = yield* Deferred.make<never, Error>()
    // Forked after its consumer started, so a deliberate stop interrupts it first.
    const watch = ({ join }: Consumer.Running<Error>) =>
      Effect.forkScoped(
        Effect.matchEffect(join, {
          onFailure: (error) => Deferred.fail(ended, error),
          onSuccess: () => Deferred.fail(ended, new Error("A consumer ended"))
        })
      )

    const handleStream = ({ offset, text }: Streams.StreamDelivery) =>
      Effect.sync(() => {
        tally.offsetHandled(offset)
        const number = numberIn(text)
        if (number !== undefined) tally.fromStream.add(number)
      })
    yield* clients[0]!.provide(Streams.start(topology!.stream, handleStream, { offset: "first" })).pipe(
      // The replicas of a new stream take a moment to start.
      Effect.retry({ schedule: Schedule.spaced(100), times: 300 }),
      Effect.flatMap(watch)
    )

    const owners = clients.flatMap((client) => Array<Client>(CONSUMERS_PER_CONNECTION).fill(client))
    const probed = new Set<number>()
    let scopes: Array<Scope.CloseableScope> = []
    const startOne = (client: Client, index: number) =>
      Effect.gen(function* () {
        const scope = yield* Scope.make()
        scopes.push(scope)
        const handler = Consumer.decoded(Body, (number) =>
          number === null ? Effect.sync(() => probed.add(index)) : handlers.handle(number)
        )
        yield* client.provide(Consumer.start(QUEUE, handler)).pipe(Effect.flatMap(watch), Scope.extend(scope))
      })
    const start = Effect.forEach(owners, startOne, { concurrency: "unbounded", discard: true })
    const stop = Effect.suspend(() => {
      const running = scopes
      scopes = []
      return Effect.forEach(running, (scope) => Scope.close(scope, Exit.void), { concurrency: "unbounded" })
    })
    yield* Effect.addFinalizer(() => stop)
    yield* start

    return {
      clients,
      /** Of the queue's consumers. */
      start,
      stop,
      /** Fails as soon as a consumer ends by itself. */
      failure: Deferred.await(ended),
      /** Ends once each consumer of the queue has handled a probe. The others would hide one that is stuck. */
      probeEach: (sendProbes: (count: number) => Effect.Effect<void>) =>
        Effect.gen(function* () {
          probed.clear()
          while (probed.size < owners.length) yield* Effect.zipRight(sendProbes(owners.length), Effect.sleep(20))
        })
    }
  })
