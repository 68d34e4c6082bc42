import { describe, expect, it } from "@effect/vitest"
import { Effect, Exit, Fiber, Layer, Scope, Stream } from "effect"
import { Channel, Connection, Consumer, Rpc, Streams, TestBroker, Topology } from "effect-rabbitmq"
import {
  ascending,
  fill,
  foreignQueue,
  Gates,
  poll,
  proxied,
  queueWith,
  range,
  takeAll,
  untilConnected,
  untilReady
} from "../support/consuming.js"
import { connected, quietly, uniqueName, witness } from "../support/live.js"
import { eventually } from "../support/loopback.js"
import { atLeast } from "../support/sharedBroker.js"

const ignore = () => Effect.void

const untilStatuses = (...statuses: ReadonlyArray<Connection.ConsumerHealth["status"]>) =>
  poll(Connection.health, ({ consumers }) => consumers.map(({ status }) => status).join() === statuses.join())

const untilReadiness = poll(Connection.health, ({ isReady }) => isReady)

const inMemory = <A, E, R>(test: Effect.Effect<A, E, R>) =>
  test.pipe(Effect.scoped, Effect.provide(Layer.fresh(TestBroker.layer)), quietly)

describe.concurrent("Connection.health", () => {
  it.live("follows every kind of consumer through an outage, and forgets those that were stopped", () =>
    Effect.gen(function* () {
      const broker = yield* TestBroker.TestBroker
      const names = ["start", "layer", "rpc", "channel", "run", "stream"]
      yield* Effect.forEach(names, (name) => Topology.queue(name))
      yield* Effect.gen(function* () {
        yield* Consumer.start("start", ignore)
        yield* Layer.build(Consumer.layer("layer", ignore))
        yield* Rpc.start("rpc", () => Effect.succeed(""))
        yield* (yield* Channel.make()).consume("channel")
        yield* Effect.forkScoped(Consumer.run("run", ignore))
        yield* Effect.forkScoped(Stream.runDrain(Consumer.stream("stream")))
        const running = yield* untilStatuses(...names.map(() => "Running" as const))
        expect(running.isReady).toBe(true)
        expect(running.consumers.map(({ queue }) => queue).sort()).toEqual(names.toSorted())

        yield* broker.refuseConnections
        yield* broker.dropConnections
        const down = yield* poll(Connection.health, ({ consumers }) => consumers.every(({ error }) => !!error))
        expect(down).toMatchObject({ isReady: false, state: { _tag: "Recovering" } })
        for (const each of down.consumers)
          expect(each).toMatchObject({ status: "Waiting", error: expect.stringContaining("ConnectionClosed") })

        yield* broker.acceptConnections
        expect((yield* untilReadiness).consumers).toEqual(running.consumers)
      }).pipe(Effect.scoped)
      expect(yield* Connection.health).toMatchObject({ isReady: true, consumers: [] })
    }).pipe(inMemory)
  )

  it.scopedLive("shows a dead consumer of any kind while the connection is fine, until its scope closes", () =>
    Effect.gen(function* () {
      const queue = yield* queueWith([], { type: "quorum" })
      const options = { onCancel: "fail" } as const
      const scope = yield* Scope.make()
      const forked = yield* Effect.gen(function* () {
        yield* Consumer.start(queue, ignore, options)
        yield* Layer.build(Consumer.layer(queue, ignore, options))
        yield* (yield* Channel.make()).consume(queue)
        return [
          yield* Effect.fork(Consumer.run(queue, ignore, options)),
          yield* Effect.fork(Stream.runDrain(Consumer.stream(queue, options)))
        ]
      }).pipe(Scope.extend(scope))
      yield* untilStatuses("Running", "Running", "Running", "Running", "Running")
      const other = yield* witness()
      yield* Effect.promise(() => other.deleteQueue(queue.name))
      yield* Fiber.awaitAll(forked)
      const health = yield* untilStatuses("Failed", "Failed", "Failed", "Failed", "Failed")
      expect(health).toMatchObject({ isReady: false, state: { _tag: "Connected" } })
      for (const { error } of health.consumers) expect(error).toContain("ConsumerCancelled")
      yield* Scope.close(scope, Exit.void)
      expect(yield* Connection.health).toMatchObject({ isReady: true, consumers: [] })
    }).pipe(connected())
  )

  it.live("shows a forked consumer that never started, until another takes its place", () =>
    Effect.gen(function* () {
      yield* Effect.flip(Consumer.start("late", ignore))
      expect((yield* Connection.health).consumers).toEqual([])
      yield* Effect.flip(Consumer.run("late", ignore))
      yield* Effect.flip(Stream.runDrain(Consumer.stream("late")))
      expect((yield* Connection.health).consumers).toMatchObject([{ queue: "late", status: "Failed" }])
      yield* Consumer.start(yield* Topology.queue("late"), ignore)
      expect(yield* Connection.health).toMatchObject({ isReady: true, consumers: [{ status: "Running" }] })
    }).pipe(inMemory)
  )

  it.scopedLive("shows why a stream's layer is waiting to start again, and why a started one has failed", () =>
    Effect.gen(function* () {
      const stream = yield* queueWith(["bad"], { type: "stream" })
      let isBroken = true
      const handler = () => (isBroken ? Effect.fail(new Error("no database")) : Effect.void)
      yield* Layer.build(Streams.layer(stream, handler, { offset: "first" }))
      yield* Streams.start(stream, handler, { offset: "first" })
      const { consumers } = yield* untilStatuses("Waiting", "Failed")
      expect(consumers.map(({ error }) => error)).toEqual(["Error: no database", "Error: no database"])
      isBroken = false
      yield* untilStatuses("Running", "Failed")
    }).pipe(connected())
  )
})

const noting =
  (seen: Array<number>) =>
  ({ text }: { readonly text: string }) =>
    Effect.sync(() => seen.push(parseInt(text)))

describe.concurrent("pause and resume", () => {
  it.scopedLive("lets the running handler finish, holds nothing, and stays paused across an outage", () =>
    proxied((proxy) =>
      Effect.gen(function* () {
        const queue = yield* queueWith(range(40), { type: "quorum" })
        const gates = new Gates<number>()
        const consumer = yield* Consumer.start(queue, ({ text }) => gates.pass(+text))
        yield* eventually(() => gates.entered.length === 1)
        const pausing = yield* Effect.fork(consumer.pause)
        yield* untilStatuses("Paused")
        yield* gates.open(...range(40))
        yield* Fiber.join(pausing)
        yield* untilReady(queue, 39)
        const { accepted } = proxy
        proxy.cut()
        yield* untilConnected(proxy, accepted + 1)
        expect(yield* Connection.health).toMatchObject({ isReady: true, consumers: [{ status: "Paused" }] })
        // A quorum queue counts the expiry guard as a consumer while it has a message fetched.
        yield* poll(queue.status, ({ consumerCount, messageCount }) => consumerCount === 0 && messageCount === 39)
        expect(gates.left).toEqual([0])
        yield* consumer.resume
        yield* eventually(() => gates.left.length >= 40)
        expect(ascending(gates.left)).toEqual(range(40))
      })
    )
  )

  const inOrder = { "x-single-active-consumer": true, "x-delivery-limit": 5 }
  for (const [name, make] of [
    ["a low delivery limit", queueWith(range(30), { type: "quorum", deliveryLimit: 4 })],
    ["a single active consumer", queueWith(range(30), { type: "quorum", arguments: inOrder })],
    ["a single active consumer that another program declared", foreignQueue(range(30), inOrder)]
  ] as const) {
    it.scopedLive(`loses nothing to more pauses than the limit allows returns, with ${name}`, () =>
      Effect.gen(function* () {
        const seen: Array<number> = []
        const consumer = yield* Consumer.start(yield* make, (each) => Effect.delay(noting(seen)(each), "20 millis"))
        yield* Effect.repeatN(Effect.zipRight(consumer.pause, consumer.resume), 11)
        yield* eventually(() => seen.length >= 30)
        expect(name.includes("single") ? seen : ascending(seen)).toEqual(range(30))
      }).pipe(connected())
    )
  }

  it.scopedLive("hands over in order to a consumer that stands by", () =>
    Effect.gen(function* () {
      const queue = yield* queueWith(range(30), { type: "quorum", singleActiveConsumer: true })
      const seen: Array<number> = []
      const gates = new Gates<number>()
      const first = yield* Consumer.start(queue, (each) => Effect.zipRight(gates.pass(0), noting(seen)(each)))
      yield* Consumer.start(queue, noting(seen))
      const pausing = yield* Effect.fork(first.pause)
      yield* untilStatuses("Paused", "Running")
      yield* gates.open(0)
      yield* Fiber.join(pausing)
      yield* eventually(() => seen.length >= 30)
      expect(seen).toEqual(range(30))
    }).pipe(connected())
  )

  it.live("can be done by a handler that fails, and a resume waits out an outage", () =>
    Effect.gen(function* () {
      const broker = yield* TestBroker.TestBroker
      const queue = yield* queueWith([], { type: "quorum" })
      const seen: Array<number> = []
      let isDown = true
      const consumer: Consumer.Pausable<unknown> = yield* Consumer.start(queue, (each) =>
        isDown ? Effect.zipRight(consumer.pause, Effect.fail("down")) : noting(seen)(each)
      )
      yield* fill(queue, range(5))
      yield* untilStatuses("Paused")
      yield* untilReady(queue, 5)
      isDown = false
      yield* broker.refuseConnections
      yield* broker.dropConnections
      const resuming = yield* Effect.fork(consumer.resume)
      yield* untilStatuses("Waiting")
      yield* broker.acceptConnections
      yield* Fiber.join(resuming)
      yield* eventually(() => seen.length >= 5)
      expect(ascending(seen)).toEqual(range(5))
    }).pipe(inMemory)
  )

  it.scopedLive("gets past a message whose every failure pauses the consumer", () =>
    Effect.gen(function* () {
      const queue = yield* queueWith([])
      const seen: Array<number> = []
      let failures = 0
      const consumer: Consumer.Pausable<unknown> = yield* Consumer.start(queue, (each) =>
        each.text === "0" ? Effect.flatMap(consumer.pause, () => Effect.fail(failures++)) : noting(seen)(each)
      )
      yield* fill(queue, range(3))
      for (const before of range(4)) {
        yield* eventually(() => failures > before)
        yield* consumer.pause
        yield* consumer.resume
      }
      yield* eventually(() => seen.length === 2)
      expect(seen).toEqual([1, 2])
    }).pipe(connected())
  )

  it.live("goes by the latest of many calls, and ends with the connection", () =>
    Effect.gen(function* () {
      const queue = yield* queueWith([])
      const consumer = yield* Rpc.start(queue, () => Effect.succeed(""))
      const { pause, resume } = consumer
      yield* Effect.all([pause, resume, pause, pause, resume, resume], { concurrency: "unbounded" })
      yield* resume
      expect((yield* queue.status).consumerCount).toBe(1)
      yield* pause
      yield* (yield* Connection.Connection).close
      yield* consumer.join
      expect((yield* Connection.health).consumers).toEqual([])
    }).pipe(inMemory)
  )

  it.scopedLive("declares a queue again that was deleted meanwhile", () =>
    Effect.gen(function* () {
      const queue = yield* queueWith([])
      const consumer = yield* Consumer.start(queue, ignore)
      yield* consumer.pause
      const other = yield* witness()
      yield* Effect.promise(() => other.deleteQueue(queue.name))
      yield* consumer.resume
      expect((yield* queue.status).consumerCount).toBe(1)
    }).pipe(connected())
  )

  it.scopedLive("goes on where a stream was left, also before its first message", () =>
    Effect.gen(function* () {
      const stream = yield* queueWith([-1], { type: "stream" })
      const seen: Array<number> = []
      const consumer = yield* Streams.start(stream, noting(seen))
      for (const from of [0, 3]) {
        yield* consumer.pause
        yield* fill(stream, range(3, from))
        expect(seen).toHaveLength(from)
        yield* consumer.resume
        yield* eventually(() => seen.length >= from + 3)
      }
      expect(seen).toEqual(range(6))
    }).pipe(connected())
  )

  for (const type of ["classic", "quorum"] as const) {
    it.scopedLive(`keeps a ${type} queue from expiring, or else is refused`, () =>
      Effect.gen(function* () {
        const queue = yield* queueWith([], { type, arguments: { "x-expires": 5000 } })
        const consumer = yield* Consumer.start(queue, ignore)
        if (type === "quorum" && !atLeast("4.3"))
          return expect((yield* Effect.flip(consumer.pause))._tag).toBe("InvalidInput")
        yield* consumer.pause
        yield* fill(queue, ["kept"])
        // A message that takes longer than the queue's expiry to arrive tells the broker's time.
        const later = yield* queueWith([])
        yield* queueWith([{ body: "", expiration: 6000 }], {
          arguments: { "x-dead-letter-exchange": "", "x-dead-letter-routing-key": later.name }
        })
        yield* untilReady(later, 1)
        expect(yield* takeAll(queue.name, 1)).toEqual([{ text: "kept", returns: 0 }])
      }).pipe(connected())
    )
  }

  it.live("is refused for an auto-delete queue, as is a limit in bytes", () =>
    Effect.gen(function* () {
      const queue = yield* Topology.queue(uniqueName(), { autoDelete: true })
      const consumer = yield* Consumer.start(queue, ignore)
      expect(yield* Effect.flip(consumer.pause)).toMatchObject({ _tag: "InvalidInput", field: "queue" })
      expect(yield* Effect.flip(Consumer.start(queue, ignore, { prefetchBytes: 1 }))).toMatchObject({
        field: "prefetchBytes"
      })
      yield* untilStatuses("Running")
    }).pipe(inMemory)
  )
})

describe.concurrent("prefetchBytes", () => {
  const prefetchBytes = 40_000
  /** Small bodies, then large ones, and one that is over the limit. */
  const bodies = range(60).map((n) => `${n}`.padEnd(n < 10 ? 10 : n === 50 ? 50_000 : 10_000))

  for (const [name, options, provide] of [
    ["a classic queue", {}, connected()],
    ["a quorum queue", { type: "quorum" }, connected()],
    ["a single active consumer", { type: "quorum", singleActiveConsumer: true }, connected()],
    ["TestBroker", { type: "quorum" }, inMemory]
  ] as const) {
    it.scopedLive(`bounds what a stream holds, in order and with no duplicate, on ${name}`, () =>
      Effect.gen(function* () {
        const queue = yield* queueWith(bodies, options as Topology.QueueOptions<"quorum">)
        const chunks: Array<Array<{ readonly text: string }>> = []
        yield* Stream.chunks(Consumer.stream(queue, { prefetchBytes })).pipe(
          Stream.runForEach((chunk) => {
            chunks.push([...chunk])
            return Effect.delay(
              Effect.forEach(chunk, (each) => each.ack),
              "5 millis"
            )
          }),
          Effect.forkScoped
        )
        yield* eventually(() => chunks.flat().length >= 60)
        expect(chunks.flat().map(({ text }) => parseInt(text))).toEqual(range(60))
        const sizes = chunks
          .filter(({ length }) => length > 1)
          .map((chunk) => chunk.map(({ text }) => text).join("").length)
        expect(Math.max(...sizes)).toBeLessThanOrEqual(prefetchBytes)
      }).pipe(provide as typeof inMemory)
    )
  }

  it.scopedLive("bounds what handlers hold, also while some fail", () =>
    Effect.gen(function* () {
      const queue = yield* queueWith(bodies.toSpliced(50, 1), { type: "quorum" })
      const seen: Array<number> = []
      const failing = new Set([11, 30])
      let [held, most] = [0, 0]
      const handler = (each: { readonly text: string }) =>
        Effect.gen(function* () {
          most = Math.max(most, (held += each.text.length))
          yield* Effect.sleep("5 millis")
          held -= each.text.length
          yield* failing.delete(parseInt(each.text)) ? Effect.fail("no") : noting(seen)(each)
        })
      yield* Consumer.start(queue, handler, { concurrency: 50, prefetchBytes })
      yield* eventually(() => seen.length >= 59)
      expect(ascending(seen)).toEqual(range(60).toSpliced(50, 1))
      expect(most).toBeLessThanOrEqual(prefetchBytes)
    }).pipe(connected())
  )

  it.live("does not make a batch wait for more than the lowered prefetch brings", () =>
    Effect.gen(function* () {
      const queue = yield* queueWith(range(8).map((n) => `${n}`.padEnd(15_000)))
      const sizes: Array<number> = []
      const handler = Consumer.batched({ size: 5, within: Infinity }, ({ length }) =>
        Effect.succeed(sizes.push(length))
      )
      yield* Consumer.start(queue, handler, { prefetchBytes })
      yield* eventually(() => sizes.length === 4)
      expect(sizes).toEqual([2, 2, 2, 2])
    }).pipe(inMemory)
  )

  it.live("raises the prefetch again once bodies are small", () =>
    Effect.gen(function* () {
      const broker = yield* TestBroker.TestBroker
      const queue = yield* queueWith([...range(3).map(() => "0".repeat(30_000)), ...range(1200)])
      yield* Consumer.start(queue, ({ text }) => (text === "1100" ? Effect.never : Effect.void), {
        prefetchBytes,
        drainTimeout: 0
      })
      const state = yield* poll(broker.queue(queue), (each) => each.messageCount + each.unackedCount === 100)
      expect(state.unackedCount).toBe(16)
    }).pipe(inMemory)
  )
})
