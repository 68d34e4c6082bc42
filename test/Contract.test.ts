import { describe, expect, it } from "@effect/vitest"
import { Effect, Layer, Option, Schema, type Scope } from "effect"
import { type Connection, Consumer, Contract, Parked, Topology } from "effect-rabbitmq"
import { brokers } from "./support/bothBrokers.js"
import { fill, poll, proxied, takeWith, untilConnected, untilCount } from "./support/consuming.js"
import { connected, uniqueName, witness } from "./support/live.js"
import { eventually } from "./support/loopback.js"

const Placed = Schema.Struct({ id: Schema.NonEmptyString, at: Schema.Date })
const Cancelled = Schema.Struct({ id: Schema.String })
const newContract = () => Contract.make(uniqueName(), { "order.placed": Placed, "order.cancelled": Cancelled })
const placed = { id: "1", at: new Date(0) }
const untilParked = (queue: string, count: number) => poll(Parked.list(queue), (found) => found.length === count)

describe.each(brokers)("on $name", ({ run }) => {
  it.scopedLive("gives each value to the handler for its key, also after a retry and a replay", () =>
    Effect.gen(function* () {
      const [Orders, queue] = [newContract(), uniqueName()]
      const seen: Array<unknown> = []
      const billing = Contract.layer(
        Orders,
        queue,
        {
          "order.placed": (order, { attempt }) => (seen.push([order, attempt]) < 4 ? Effect.fail("down") : Effect.void),
          "order.cancelled": (order) => Effect.sync(() => seen.push(order))
        },
        { onFailure: { retry: [1] }, key: Consumer.keyAs(Cancelled, ({ id }) => id) }
      )
      yield* Layer.build(billing)
      const orders = yield* Contract.publisher(Orders)
      yield* orders.publishBatch([
        ["order.cancelled", { id: "0" }],
        ["order.placed", placed]
      ])
      yield* poll(Parked.replay(queue), (count) => count === 1)
      yield* eventually(() => seen.length === 4)
      expect(seen).toEqual([{ id: "0" }, [placed, 1], [placed, 2], [placed, 1]])
    }).pipe(run)
  )

  it.scopedLive("keeps the messages of a paused consumer in its queue", () =>
    Effect.gen(function* () {
      const [Orders, name] = [newContract(), uniqueName()]
      const seen: Array<unknown> = []
      const consumer = yield* Contract.start(Orders, name, {
        "order.placed": (order) => Effect.succeed(seen.push(order))
      })
      yield* consumer.pause
      yield* (yield* Contract.publisher(Orders)).publish("order.placed", placed)
      yield* untilCount(name, 1)
      yield* consumer.resume
      yield* eventually(() => seen.length === 1)
      expect(seen).toEqual([placed])
    }).pipe(run)
  )

  it.scopedLive("fails a publish that no queue takes, unless it is not mandatory", () =>
    Effect.gen(function* () {
      const Orders = newContract()
      yield* Contract.start(Orders, uniqueName(), { "order.cancelled": () => Effect.void })
      const orders = yield* Contract.publisher(Orders)
      expect((yield* Effect.flip(orders.publish("order.placed", placed)))._tag).toBe("PublishReturned")
      yield* orders.publish("order.placed", placed, { mandatory: false })
      yield* (yield* Contract.publisher(Orders, { defaults: { mandatory: false } })).publish("order.placed", placed)
    }).pipe(run)
  )

  it.scopedLive.each([undefined, "reject", "requeue"] as const)(
    "parks a message with no handler under the policy %s, for a later version to replay",
    (onFailure) =>
      Effect.gen(function* () {
        const [Orders, name] = [newContract(), uniqueName()]
        yield* Contract.queue(Orders, name, ["order.placed"])
        yield* (yield* Contract.publisher(Orders)).publish("order.placed", placed)
        const older = Contract.start(Orders, name, { "order.cancelled": () => Effect.void }, { onFailure })
        const [parked] = yield* Effect.scoped(Effect.zipRight(older, untilParked(name, 1)))
        expect(parked!.error).toContain('no handler for routing key "order.placed"')

        const seen: Array<unknown> = []
        yield* Effect.forkScoped(
          Contract.run(Orders, name, { "order.placed": (order) => Effect.succeed(seen.push(order)) })
        )
        yield* poll(Parked.replay(name), (count) => count === 1)
        yield* eventually(() => seen.length === 1)
        expect(seen).toEqual([placed])
      }).pipe(run)
  )

  it.scopedLive("parks a body that breaks its schema, and routes a message that was moved by its type", () =>
    Effect.gen(function* () {
      const [Orders, name] = [newContract(), uniqueName()]
      const seen: Array<unknown> = []
      yield* Contract.start(Orders, name, { "order.cancelled": (order) => Effect.succeed(seen.push(order)) })
      const queue = yield* Topology.checkQueue(name)
      yield* queue.publish({ type: "order.cancelled", body: '{"id":"1"}' })
      yield* queue.publish({ type: "order.cancelled", body: '{"id":1}' })
      yield* queue.publish({ type: "constructor", body: "{}" })
      const errors = (yield* untilParked(name, 2)).map(({ error }) => error.split(":")[0])
      expect([seen, errors.sort()]).toEqual([[{ id: "1" }], ["DecodeFailed", "NoHandler"]])
    }).pipe(run)
  )

  it.scopedLive("refuses what the compiler cannot see, and sends nothing of such a batch", () =>
    Effect.gen(function* () {
      const Orders = newContract()
      const queue = yield* Contract.queue(Orders, uniqueName(), ["order.placed"])
      const orders = yield* Contract.publisher(Orders)
      const invalid = { ...placed, id: "" }
      const batch = [placed, invalid].map((order) => ["order.placed", order] as const)
      const attempts: Record<string, Effect.Effect<unknown, unknown, Connection.Connection | Scope.Scope>> = {
        body: orders.publish("order.placed", invalid),
        "messages[1].body": orders.publishBatch(batch),
        routingKey: orders.publish("toString" as "order.placed", placed),
        handlers: Contract.start(Orders, queue.name, {}),
        'schemas["order.*"]': Contract.publisher(Contract.make(uniqueName(), { "order.*": Placed }))
      }
      for (const [field, attempt] of Object.entries(attempts)) {
        expect(yield* Effect.flip(attempt)).toMatchObject({ _tag: "InvalidInput", field })
      }
      expect(Option.isNone(yield* queue.get())).toBe(true)
    }).pipe(run)
  )
})

describe("to another client", () => {
  it.scopedLive("is a topic exchange, a quorum queue, and plain JSON with an id, a time and a type", () =>
    Effect.gen(function* () {
      const Orders = newContract()
      const queue = yield* Contract.queue(Orders, uniqueName(), ["order.placed"])
      const other = yield* witness()
      yield* Effect.promise(() => other.assertExchange(Orders.name, "topic"))
      yield* Effect.promise(() => other.assertQueue(queue.name, { arguments: { "x-queue-type": "quorum" } }))
      const orders = yield* Contract.publisher(Orders, { defaults: { appId: "shop" } })
      const before = Math.floor(Date.now() / 1000)
      yield* orders.publish("order.placed", placed)
      yield* orders.publish("order.placed", placed, { messageId: "own", headers: { tenant: "a" } })

      const { content, properties } = yield* takeWith(other, queue.name)
      expect(String(content)).toBe('{"id":"1","at":"1970-01-01T00:00:00.000Z"}')
      expect(properties).toMatchObject({ contentType: "application/json", type: "order.placed", appId: "shop" })
      expect(properties.messageId).toMatch(/^[\da-f-]{36}$/)
      expect(properties.timestamp).toBeGreaterThanOrEqual(before)
      expect((yield* takeWith(other, queue.name)).properties).toMatchObject({
        messageId: "own",
        headers: { tenant: "a" }
      })
    }).pipe(connected())
  )

  it.scopedLive("comes back in a layer, and parks again, after all its topology was deleted", () =>
    Effect.gen(function* () {
      const [Orders, name] = [newContract(), uniqueName()]
      const seen: Array<unknown> = []
      yield* Layer.build(Contract.layer(Orders, name, { "order.placed": (order) => Effect.succeed(seen.push(order)) }))
      const other = yield* witness()
      const parkOne = Effect.zipRight(fill({ name }, ["no handler"]), untilCount(`${name}.parked`, 1))
      yield* parkOne
      yield* Effect.promise(() => other.deleteQueue(`${name}.parked`))
      yield* Effect.promise(() => other.deleteExchange(Orders.name))
      yield* Effect.promise(() => other.deleteQueue(name))
      const orders = yield* Contract.publisher(Orders)
      yield* poll(Effect.isSuccess(orders.publish("order.placed", placed)), (isRouted) => isRouted)
      yield* parkOne
      expect(seen).toEqual([placed])
    }).pipe(connected())
  )

  it.scopedLive("comes back after an outage in which its exchange was deleted", () =>
    proxied((proxy) =>
      Effect.gen(function* () {
        const Orders = newContract()
        const seen: Array<unknown> = []
        yield* Contract.start(Orders, uniqueName(), { "order.placed": (order) => Effect.succeed(seen.push(order)) })
        const orders = yield* Contract.publisher(Orders)
        const other = yield* witness()
        yield* Effect.promise(() => other.deleteExchange(Orders.name))
        const { accepted } = proxy
        proxy.cut()
        yield* untilConnected(proxy, accepted + 1)
        yield* orders.publish("order.placed", placed)
        yield* eventually(() => seen.length === 1)
        expect(seen).toEqual([placed])
      })
    )
  )
})
