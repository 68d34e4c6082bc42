// Written as a user would: act, move the clock, look. Nothing here polls or waits in real time.
import { describe, expect, it } from "@effect/vitest"
import { Effect, Fiber, Schedule, type Scope, TestClock } from "effect"
import { Connection, Consumer, type Delivery, Publisher, Recovery, Rpc, TestBroker, Topology } from "effect-rabbitmq"
import { isRunning } from "#effect/fibers"
import { quietly, recordEvents } from "../support/live.js"

const withBroker =
  (layer = TestBroker.layer) =>
  <E>(test: Effect.Effect<void, E, Connection.Connection | TestBroker.TestBroker | Scope.Scope>) =>
    test.pipe(Effect.scoped, Effect.provide(layer), quietly)

const stateTag = Effect.flatMap(Connection.Connection, ({ state }) => Effect.map(state, ({ _tag }) => _tag))

const failing = (attempts: Array<number>) => (delivery: Delivery.Delivery) =>
  Effect.suspend(() => Effect.fail(attempts.push(delivery.attempt)))

describe("TestClock drives", () => {
  it.effect("retries, one wait at a time", () =>
    Effect.gen(function* () {
      const broker = yield* TestBroker.TestBroker
      const queue = yield* Topology.queue("orders")
      const attempts: Array<number> = []
      yield* Consumer.start(queue, failing(attempts), { onFailure: { retry: ["1 minute", "1 hour"] } })
      yield* queue.publish({ body: "poison" })
      yield* TestClock.adjust("59 seconds")
      expect(attempts).toEqual([1])
      yield* TestClock.adjust("1 second")
      expect(attempts).toEqual([1, 2])
      yield* TestClock.adjust("1 hour")
      expect(attempts).toEqual([1, 2, 3])
      expect(yield* broker.messages("orders.parked")).toMatchObject([{ text: "poison" }])
    }).pipe(withBroker())
  )

  it.effect("all the retries of many messages in one step, for a consumer that was only just forked", () =>
    Effect.gen(function* () {
      const broker = yield* TestBroker.TestBroker
      const attempts: Array<number> = []
      const publisher = yield* Publisher.make()
      yield* Topology.queue("orders")
      yield* publisher.publishBatch(Array.from({ length: 100 }, () => ({ routingKey: "orders", body: "" })))
      const retry = Schedule.intersect(Schedule.exponential("1 minute"), Schedule.recurs(3))
      yield* Effect.forkScoped(Consumer.run("orders", failing(attempts), { onFailure: { retry } }))
      yield* TestClock.adjust("7 minutes")
      expect(attempts).toHaveLength(400)
      expect(yield* broker.queue("orders.parked")).toMatchObject({ messageCount: 100 })
    }).pipe(withBroker())
  )

  it.effect("the pause before a requeue", () =>
    Effect.gen(function* () {
      const queue = yield* Topology.queue("orders")
      const attempts: Array<number> = []
      yield* Consumer.start(queue, failing(attempts))
      yield* queue.publish({ body: "" })
      yield* TestClock.adjust("3500 millis")
      expect(attempts).toHaveLength(4)
    }).pipe(withBroker())
  )

  it.effect("handlers that sleep, and batches that wait to fill", () =>
    Effect.gen(function* () {
      const broker = yield* TestBroker.TestBroker
      const queue = yield* Topology.queue("orders")
      const handler = Consumer.batched({ size: 10, within: "1 minute" }, () => Effect.sleep("1 minute"))
      yield* Consumer.start(queue, handler)
      yield* Effect.forEach(["a", "b"], (body) => queue.publish({ body }))
      yield* TestClock.adjust("119 seconds")
      expect(yield* broker.queue("orders")).toMatchObject({ unackedCount: 2 })
      yield* TestClock.adjust("1 second")
      expect(yield* broker.queue("orders")).toMatchObject({ unackedCount: 0, messageCount: 0 })
    }).pipe(withBroker())
  )

  it.effect("the expiry of messages and of queues", () =>
    Effect.gen(function* () {
      const broker = yield* TestBroker.TestBroker
      const queue = yield* Topology.queue("offers", { messageTtl: "1 day", expires: "60 days" })
      yield* queue.publish({ body: "" })
      yield* TestClock.adjust("23 hours")
      expect(yield* broker.messages("offers")).toHaveLength(1)
      yield* TestClock.adjust("1 hour")
      expect(yield* broker.messages("offers")).toEqual([])
      yield* TestClock.adjust("59 days")
      expect(yield* broker.queues).toEqual([])
    }).pipe(withBroker())
  )

  it.effect("the timeout of a publish", () =>
    Effect.gen(function* () {
      const broker = yield* TestBroker.TestBroker
      const queue = yield* Topology.queue("orders")
      yield* broker.block
      const publishing = yield* Effect.fork(queue.publish({ body: "" }))
      yield* TestClock.adjust("9 seconds")
      expect(isRunning(publishing)).toBe(true)
      yield* TestClock.adjust("1 second")
      expect(yield* Effect.flip(Fiber.join(publishing))).toMatchObject({
        _tag: "PublishTimeout",
        outcome: "MayHaveArrived",
        detail: expect.stringContaining("low on memory")
      })
    }).pipe(withBroker())
  )

  it.effect("the timeouts of a request and of a call", () =>
    Effect.gen(function* () {
      const broker = yield* TestBroker.TestBroker
      const client = yield* Rpc.client({ requireConsumer: false })
      const call = yield* Effect.fork(client.call(yield* Topology.queue("nobody"), { body: "" }))
      yield* TestClock.adjust("30 seconds")
      expect(yield* Effect.flip(Fiber.join(call))).toMatchObject({ _tag: "RequestTimeout" })

      yield* broker.refuseConnections
      yield* broker.dropConnections
      const request = yield* Effect.fork(Topology.queue("late"))
      yield* TestClock.adjust("30 seconds")
      expect(yield* Effect.flip(Fiber.join(request))).toMatchObject({ _tag: "RequestTimeout" })
    }).pipe(withBroker())
  )

  it.effect("the backoff of recovery", () =>
    Effect.gen(function* () {
      const broker = yield* TestBroker.TestBroker
      const events = yield* recordEvents(yield* Connection.Connection)
      yield* broker.refuseConnections
      yield* broker.dropConnections
      // The waits are 1, 4, 16 and 64 seconds, each less up to a quarter.
      yield* TestClock.adjust("21 seconds")
      expect(events.filter((event) => event._tag === "Reconnecting")).toHaveLength(3)
      yield* broker.acceptConnections
      yield* TestClock.adjust("40 seconds")
      expect(yield* stateTag).toBe("Recovering")
      yield* TestClock.adjust("24 seconds")
      expect(yield* stateTag).toBe("Connected")
    }).pipe(
      withBroker(
        TestBroker.layerWith({
          recovery: { schedule: Recovery.backoff({ initial: "1 second", factor: 4, max: "1 hour" }) }
        })
      )
    )
  )

  it.effect("a whole recovery in one step, with many entities, a consumer and a waiting publish", () =>
    Effect.gen(function* () {
      const broker = yield* TestBroker.TestBroker
      const queues = yield* Effect.replicateEffect(Topology.temporaryQueue(), 300)
      const queue = queues.at(-1)!
      yield* queue.bind("amq.fanout")
      const seen: Array<string> = []
      yield* Consumer.start(queue, ({ text }) => Effect.sync(() => seen.push(text)))
      const publisher = yield* Publisher.make()
      yield* broker.dropConnections
      yield* publisher.send({ exchange: "amq.fanout", body: "during" })
      yield* TestClock.adjust("1 second")
      expect([yield* stateTag, seen]).toEqual(["Connected", ["during"]])
    }).pipe(withBroker())
  )
})

describe("a scope closes though nobody moves the clock", () => {
  const closes = <E>(scene: Effect.Effect<unknown, E, Connection.Connection | TestBroker.TestBroker | Scope.Scope>) =>
    Effect.gen(function* () {
      const connection = yield* Effect.zipRight(scene, Connection.Connection).pipe(
        Effect.scoped,
        Effect.provide(TestBroker.layer),
        quietly
      )
      expect(yield* connection.state).toMatchObject({ _tag: "Closed", cause: { closedBy: "application" } })
    })

  it.effect("in an outage", () =>
    closes(
      Effect.gen(function* () {
        const broker = yield* TestBroker.TestBroker
        yield* Consumer.start(yield* Topology.temporaryQueue(), () => Effect.void)
        const publisher = yield* Publisher.make()
        yield* broker.dropConnections
        yield* publisher.send({ routingKey: "orders", body: "" })
      })
    )
  )

  it.effect("while the broker is blocked", () =>
    closes(
      Effect.gen(function* () {
        const broker = yield* TestBroker.TestBroker
        const queue = yield* Topology.temporaryQueue()
        yield* Consumer.start(queue, () => Effect.void)
        const publisher = yield* Publisher.make()
        yield* broker.block
        yield* publisher.send({ routingKey: queue.name, body: "" })
        yield* broker.queues
      })
    )
  )

  it.effect("while a message waits for its requeue", () =>
    closes(
      Effect.gen(function* () {
        const queue = yield* Topology.queue("orders")
        yield* Consumer.start(queue, failing([]), { requeueDelay: "1 hour", drainTimeout: "1 hour" })
        yield* queue.publish({ body: "" })
        yield* TestClock.adjust("1 second")
      })
    )
  )
})
