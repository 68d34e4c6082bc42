// What ties a contract's keys, values and handlers together. These are compiled, never run.
import type { Effect, Layer, Schema, Scope } from "effect"
import type { AmqpError, Connection, Delivery, Topology } from "effect-rabbitmq"
import { Consumer, Contract, Parked } from "effect-rabbitmq"
import { expectTypeOf, test } from "vitest"

type Placed = { readonly id: string; readonly total: number }
type Cancelled = { readonly reason: string }
type Broker = Connection.Connection

declare const Placed: Schema.Schema<Placed>
declare const Cancelled: Schema.Schema<Cancelled, string, "Keys">
declare const charge: (order: Placed) => Effect.Effect<void, { readonly _tag: "Declined" }, "Bank">
declare const refund: (order: Cancelled) => Effect.Effect<void, { readonly _tag: "TooLate" }>
declare const done: Effect.Effect<void>
declare const queue: Topology.Queue

const Orders = Contract.make("orders", { placed: Placed, cancelled: Cancelled })
declare const orders: Contract.Publisher<typeof Orders.schemas>
const order = { id: "1", total: 20 }

test("the key picks the value's type and the services", () => {
  expectTypeOf(orders.publish("placed", order)).toEqualTypeOf<Effect.Effect<void, AmqpError.PublishError>>()
  expectTypeOf(orders.publish("cancelled", { reason: "" })).toEqualTypeOf<
    Effect.Effect<void, AmqpError.PublishError, "Keys">
  >()
  // @ts-expect-error No such key.
  orders.publish("plaecd", order)
  // @ts-expect-error The value of another key.
  orders.publish("cancelled", order)
  // @ts-expect-error Likewise in a batch.
  orders.publishBatch([["cancelled", order]])
  // @ts-expect-error The contract decides where it goes.
  orders.publish("placed", order, { exchange: "other" })
  // @ts-expect-error No such key.
  Contract.queue(Orders, "billing", ["plaecd"])
})

test("handlers get their key's value, and only those that are given add services", () => {
  const one = Contract.layer(Orders, "billing", {
    placed: (value, delivery) => {
      expectTypeOf([value, delivery] as const).toEqualTypeOf<readonly [Placed, Delivery.Delivery]>()
      return charge(value)
    }
  })
  expectTypeOf(one).toEqualTypeOf<Layer.Layer<never, AmqpError.RequestError, Broker | "Bank">>()
  const both = Contract.run(
    Orders,
    "billing",
    { placed: (value) => charge(value), cancelled: refund },
    { onFailure: ({ _tag }) => (expectTypeOf(_tag).toEqualTypeOf<"Declined" | "TooLate" | "DecodeFailed">(), "reject") }
  )
  expectTypeOf(both).toEqualTypeOf<Effect.Effect<void, AmqpError.ConsumeError, Broker | "Bank" | "Keys">>()
  expectTypeOf(Contract.start(Orders, "billing", { placed: () => done })).toExtend<
    Effect.Effect<Consumer.Running<AmqpError.ConsumeError>, AmqpError.RequestError, Broker | Scope.Scope>
  >()
  // @ts-expect-error No such key.
  Contract.layer(Orders, "billing", { plaecd: charge })
  // @ts-expect-error No such key, beside one that there is.
  Contract.layer(Orders, "billing", { placed: charge, canceled: refund })
  // @ts-expect-error The handler of another key.
  Contract.layer(Orders, "billing", { placed: refund })
  // @ts-expect-error Not an effect.
  Contract.layer(Orders, "billing", { placed: async () => {} })
})

test("typed bodies on handles, in batches and for keys", () => {
  expectTypeOf(queue.publishAs(Cancelled, { body: { reason: "" } })).toEqualTypeOf<
    Effect.Effect<void, AmqpError.PublishError, "Keys">
  >()
  const batch = Consumer.batchedAs(Cancelled, { size: 2 }, (values) => refund(values[0]!))
  const consumer = Consumer.run(queue, batch, {
    onFailure: ({ _tag }) => (expectTypeOf(_tag).toEqualTypeOf<"TooLate" | "DecodeFailed">(), "reject")
  })
  expectTypeOf(consumer).toEqualTypeOf<Effect.Effect<void, AmqpError.ConsumeError, Broker | "Keys">>()
  Consumer.run(queue, () => done, { key: Consumer.keyAs(Placed, ({ id }, { attempt }) => id + attempt) })
  // @ts-expect-error The schema decides the body's type.
  queue.publishAs(Placed, { body: { id: 1 } })
  // @ts-expect-error A key gets no services.
  Consumer.keyAs(Cancelled, ({ reason }) => reason)
})

test("Parked", () => {
  type Request<A, E = never> = Effect.Effect<A, AmqpError.RequestError | E, Broker>
  expectTypeOf(Parked.count(queue)).toEqualTypeOf<Request<number>>()
  expectTypeOf(Parked.list(queue)).toEqualTypeOf<Request<ReadonlyArray<Parked.Message>>>()
  expectTypeOf(Parked.discard(queue)).toEqualTypeOf<Request<number>>()
  expectTypeOf(Parked.replay(queue)).toEqualTypeOf<Request<number, AmqpError.PublishError>>()
})
