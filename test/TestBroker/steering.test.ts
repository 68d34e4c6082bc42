import { execFile } from "node:child_process"
import { promisify } from "node:util"
import { describe, expect, it } from "@effect/vitest"
import { Effect, Fiber, Layer, type Scope, TestClock } from "effect"
import { Channel, Connection, Consumer, Credentials, Publisher, TestBroker, Topology } from "effect-rabbitmq"
import { quietly } from "../support/live.js"

type Test<E> = Effect.Effect<unknown, E, Connection.Connection | TestBroker.TestBroker | Scope.Scope>

const withBroker = <E>(test: Test<E>) => test.pipe(Effect.scoped, Effect.provide(TestBroker.layer), quietly)
const state = Effect.flatMap(Connection.Connection, (connection) => connection.state)

describe("a test of the in-memory broker", () => {
  it.effect("sees queues and copies of their messages, and takes none away", () =>
    Effect.gen(function* () {
      const broker = yield* TestBroker.TestBroker
      const queue = yield* Topology.queue("orders")
      yield* queue.publish({ body: "one", messageId: "1", headers: { a: 1 } })
      yield* queue.publish({ body: "two" })
      const [first, second] = yield* broker.messages(queue)
      expect(first).toMatchObject({ text: "one", messageId: "1", routingKey: "orders", headers: { a: 1 } })
      expect(second?.headers).toEqual({})
      first!.body.fill(0)

      const delivery = yield* Effect.flatten(queue.get())
      expect(delivery.text).toBe("one")
      expect(yield* broker.queues).toEqual([{ name: "orders", messageCount: 1, unackedCount: 1, consumerCount: 0 }])
      yield* delivery.ack
      expect(yield* broker.queue(queue)).toMatchObject({ unackedCount: 0 })
      expect((yield* Effect.flip(broker.messages("order"))).message).toContain('The queues are ["orders"]')
    }).pipe(withBroker)
  )

  it.effect("sees the end of a long run of work that needs no time", () =>
    Effect.gen(function* () {
      const broker = yield* TestBroker.TestBroker
      const [raw, cooked] = [yield* Topology.queue("raw"), yield* Topology.queue("cooked")]
      const publisher = yield* Publisher.make()
      yield* publisher.publishBatch(Array.from({ length: 3000 }, () => ({ routingKey: "raw", body: "" })))
      yield* Consumer.start(raw, ({ body }) => cooked.publish({ body }))
      expect(yield* broker.queues).toMatchObject([{ messageCount: 0, unackedCount: 0 }, { messageCount: 3000 }])
    }).pipe(withBroker)
  )

  it.effect("sees the end of many failures, though a consumer yields after each", () =>
    Effect.gen(function* () {
      const broker = yield* TestBroker.TestBroker
      const queue = yield* Topology.queue("orders")
      yield* Effect.replicateEffect(queue.publish({ body: "" }), 200)
      yield* Consumer.start(queue, () => Effect.fail("no"), { onFailure: "reject" })
      expect(yield* broker.queue("orders")).toMatchObject({ messageCount: 0, unackedCount: 0 })
    }).pipe(withBroker)
  )

  it.effect("is not held up by traffic that never ends", () =>
    Effect.gen(function* () {
      const broker = yield* TestBroker.TestBroker
      const queue = yield* Topology.queue("loop")
      yield* Consumer.start(queue, (delivery) => delivery.nack())
      yield* queue.publish({ body: "" })
      expect(yield* broker.queue("loop")).toMatchObject({ consumerCount: 1 })
      yield* TestClock.adjust("1 second")
    }).pipe(withBroker)
  )

  it.effect("drops the connection, which requeues and deletes what was exclusive", () =>
    Effect.gen(function* () {
      const broker = yield* TestBroker.TestBroker
      const [orders, inbox] = [yield* Topology.queue("orders"), yield* Topology.temporaryQueue()]
      const oldName = inbox.name
      yield* orders.publish({ body: "one" })
      const delivery = yield* Effect.flatten(orders.get())
      yield* broker.dropConnections
      expect(yield* state).toMatchObject({ _tag: "Recovering", cause: { closedBy: "network" } })
      expect(delivery.status).toBe("Stale")
      expect(yield* broker.queues).toMatchObject([{ name: "orders" }])
      expect(yield* broker.messages("orders")).toMatchObject([{ text: "one", redelivered: true }])

      yield* TestClock.adjust("1 second")
      expect(inbox.name).not.toBe(oldName)
      expect(yield* broker.queues).toMatchObject([{ name: "orders" }, { name: inbox.name }])
    }).pipe(withBroker)
  )

  it.effect("blocks publishes, and lets them through", () =>
    Effect.gen(function* () {
      const broker = yield* TestBroker.TestBroker
      const queue = yield* Topology.queue("orders")
      yield* broker.block
      const publishing = yield* Effect.fork(queue.publish({ body: "held" }))
      expect(yield* broker.messages("orders")).toEqual([])
      expect(yield* state).toMatchObject({ _tag: "Blocked", reason: "low on memory" })
      yield* broker.unblock
      yield* Fiber.join(publishing)
      expect(yield* state).toMatchObject({ _tag: "Connected" })
      expect(yield* broker.messages("orders")).toMatchObject([{ text: "held" }])
    }).pipe(withBroker)
  )

  it.effect("has the next publishes nacked", () =>
    Effect.gen(function* () {
      const broker = yield* TestBroker.TestBroker
      const queue = yield* Topology.queue("orders")
      yield* broker.nackNext(2)
      const results = yield* Effect.forEach(["a", "b", "c"], (body) => Effect.either(queue.publish({ body })))
      const nacked = { left: { _tag: "PublishNacked" } }
      expect(results).toMatchObject([nacked, nacked, { _tag: "Right" }])
      expect(yield* broker.messages("orders")).toMatchObject([{ text: "c" }])
      expect(yield* Effect.flip(broker.nackNext(-1))).toMatchObject({ _tag: "InvalidInput", field: "count" })
    }).pipe(withBroker)
  )

  it.effect("gets an empty broker each time, under the application's own layers", () => {
    const App = Publisher.layer({ defaults: { routingKey: "orders" } }).pipe(Layer.provideMerge(TestBroker.layer))
    const test = Effect.gen(function* () {
      const queue = yield* Topology.queue("orders")
      yield* (yield* Publisher.Publisher).publish({ body: "" })
      expect(yield* queue.status).toMatchObject({ messageCount: 1 })
    })
    return Effect.replicateEffect(Effect.provide(test, App), 2)
  })

  it.effect("passes options on to the connection", () => {
    const credentials = Credentials.fixed({ username: "orders", secret: "any" })
    return Effect.gen(function* () {
      const broker = yield* TestBroker.TestBroker
      yield* (yield* Topology.queue("orders")).publish({ body: "", userId: "orders" })
      yield* broker.dropConnections
      expect(yield* state).toMatchObject({ _tag: "Closed" })
    }).pipe(Effect.provide(TestBroker.layerWith({ credentials, recovery: false })), quietly)
  })
})

describe("the in-memory broker refuses by name", () => {
  const onChannel = <E>(use: (channel: Channel.Channel) => Effect.Effect<unknown, E>) =>
    Effect.flatMap(Channel.make(), use)
  const lacking: ReadonlyArray<[string, Test<unknown>]> = [
    ["stream", Topology.queue("log", { type: "stream" })],
    ["x-max-priority", Topology.queue("urgent", { maxPriority: 5 })],
    ["x-delayed-retry", Topology.queue("later", { type: "quorum", delayedRetry: { min: "1 second" } })],
    ["x-consistent-hash", Topology.exchange("shards", { type: "x-consistent-hash" })],
    [
      "x-jms-selector",
      Effect.flatMap(Topology.queue("q"), (q) => Consumer.run(q, Effect.succeed, { jmsSelector: "a" }))
    ],
    ["transactions", onChannel((channel) => channel.transaction(Effect.void))],
    ["global prefetch", onChannel((channel) => channel.prefetch(1, { global: true }))]
  ]
  it.effect.each(lacking)("%s", ([feature, operation]) =>
    Effect.gen(function* () {
      expect(yield* Effect.flip(operation)).toMatchObject({
        _tag: "ChannelClosed",
        message: expect.stringMatching(new RegExp(`TestBroker does not support .*${feature}`))
      })
      expect((yield* Topology.queue("next")).name).toBe("next")
    }).pipe(withBroker)
  )
})

it("loads the in-memory broker only when its layer is built, and lets the process exit", async () => {
  const hook = `export const load = (url, context, next) => {
    if (url.includes("/internal/amqp091/testBroker/")) writeSync(1, "loaded\\n")
    return next(url, context)
  }; import { writeSync } from "node:fs"`
  const program = `
    import { writeSync } from "node:fs"
    import { register } from "node:module"
    register(${JSON.stringify(`data:text/javascript,${encodeURIComponent(hook)}`)})
    const { TestBroker, Topology } = await import("./src/index.ts")
    const Effect = await import("effect/Effect")
    writeSync(1, "imported\\n")
    const waiting = Effect.flatMap(Topology.queue("q", { messageTtl: "1 hour" }), (q) => q.publish({ body: "" }))
    await Effect.runPromise(Effect.provide(waiting, TestBroker.layer))`
  const args = ["--import", "tsx", "--input-type=module", "--eval", program]
  const { stdout } = await promisify(execFile)(process.execPath, args, { timeout: 50_000 })
  expect(stdout).toMatch(/^imported\n(loaded\n)+$/)
})
