// What a service does with a queue. Each step runs on one major, and the next on the other.
import { KeyValueStore } from "@effect/platform"
import { NodeFileSystem, NodeKeyValueStore } from "@effect/platform-node"
import { Deferred, Effect, Layer, type Scope } from "effect"
import { type Connection, Consumer, type Delivery, Message, Publisher, Rpc, Streams } from "effect-rabbitmq"
import { policyOf } from "../Consumer/firstRelease/scenario.js"
import { EFFECT_VERSION } from "../support/major.js"
import { Order, ORDERS, show } from "./order.js"

export interface Place {
  readonly queue: string
  /** For saved offsets. */
  readonly directory: string
}

type Step = (place: Place) => Effect.Effect<string, unknown, Connection.Connection | Scope.Scope>

type Seen = Pick<Delivery.Delivery, "body" | "text"> & { readonly attempt?: number }

const Echo = { request: Order, response: Order }

/** Gives the first deliveries that a consumer gets, and has stopped it by then. */
const first = <E, R>(
  count: number,
  start: (note: (delivery: Seen) => Effect.Effect<unknown>) => Effect.Effect<unknown, E, R>
) =>
  Effect.gen(function* () {
    const seen: Array<Seen> = []
    const done = yield* Deferred.make<void>()
    yield* start((delivery) => (seen.push(delivery) === count ? Deferred.succeed(done, undefined) : Effect.void))
    yield* Deferred.await(done)
    return seen
  }).pipe(Effect.scoped)

const attempts = (seen: ReadonlyArray<Seen>) => seen.map((each) => `${each.text} ${each.attempt}`).join()

export const steps = {
  version: () => Effect.succeed(String(EFFECT_VERSION)),

  publishOrders: ({ queue }) =>
    Effect.flatMap(Publisher.make(), (publisher) =>
      Effect.forEach(ORDERS, (body) => publisher.publishAs(Order, { routingKey: queue, body }))
    ).pipe(Effect.as("")),

  readOrders: ({ queue }) =>
    first(ORDERS.length, (note) => Consumer.start(queue, note, { concurrency: 1 })).pipe(
      Effect.flatMap(Effect.forEach((delivery) => Message.decode(Order, delivery))),
      Effect.map(show)
    ),

  /** The server runs until the scope closes. */
  serveEcho: ({ queue }) => Effect.as(Rpc.start(queue, Rpc.typed(Echo, Effect.succeed)), ""),

  callEcho: ({ queue }) =>
    Effect.flatMap(Rpc.client(), (client) => Effect.forEach(ORDERS, (order) => client.callAs(Echo, queue, order))).pipe(
      Effect.map(show)
    ),

  /** Fails one delivery under the first release's jittered policy. */
  failOnce: ({ queue }) =>
    first(1, (note) =>
      Consumer.start(queue, (delivery) => Effect.zipRight(note(delivery), Effect.fail("no")), {
        onFailure: policyOf("classic")
      })
    ).pipe(Effect.map(attempts)),

  readParked: ({ queue }) =>
    first(1, (note) => Consumer.start(`${queue}.parked`, note)).pipe(Effect.map(([parked]) => parked!.text)),

  readTwoOfStream: ({ directory, queue }) =>
    Effect.gen(function* () {
      const files = Layer.provide(NodeKeyValueStore.layerFileSystem(directory), NodeFileSystem.layer)
      const offsetStore = { store: yield* Effect.provide(KeyValueStore.KeyValueStore, files), name: "reader" }
      const seen = yield* first(2, (note) => Streams.start(queue, note, { offset: "first", offsetStore }))
      return seen.map(({ text }) => text).join()
    })
} satisfies Record<string, Step>

export type StepName = keyof typeof steps

export const runStep = (name: StepName, place: Place): ReturnType<Step> => steps[name](place)
