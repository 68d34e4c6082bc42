import { describe, expect, it } from "@effect/vitest"
import { Deferred, Effect, Exit, Fiber, Layer, Scope, Stream } from "effect"
import { Connection, Consumer, Publisher, Topology } from "effect-rabbitmq"
import { interruptLater } from "#effect/fibers"
import {
  ascending,
  Gates,
  isBasic,
  poll,
  proxied,
  queueWith,
  range,
  settlements,
  untilReady
} from "../support/consuming.js"
import { connected, witness } from "../support/live.js"
import { eventually } from "../support/loopback.js"
import { broker } from "../support/sharedBroker.js"

/** So long that a shutdown which waits for the handler that asked for it fails its test. */
const patient = { drainTimeout: "40 seconds" } as const

const untilLeft = (queue: string, count: number) =>
  Effect.flatMap(witness(), (other) =>
    poll(
      Effect.promise(() => other.checkQueue(queue)),
      ({ consumerCount, messageCount }) => consumerCount === 0 && messageCount === count
    )
  )

describe.concurrent("a consumer that is stopped", () => {
  it.scopedLive("accounts for every message while its cancel is held up", () =>
    proxied((proxy) =>
      Effect.gen(function* () {
        const [queue, replies] = [yield* queueWith(range(100)), yield* queueWith([])]
        const publisher = yield* Publisher.make()
        const gates = new Gates<number>()
        yield* gates.open(...range(40))
        const consumer = yield* Consumer.run(
          queue,
          ({ body, text }) => Effect.zipRight(gates.pass(+text), publisher.publish({ routingKey: replies.name, body })),
          { ...patient, prefetch: 20, concurrency: 5 }
        ).pipe(Effect.fork)
        yield* eventually(() => gates.entered.length === 45)
        const frames = proxy.record()
        proxy.intercept((frame) => (isBasic("cancel")(frame) ? "hold" : "forward"))
        yield* Fiber.interruptFork(consumer)
        yield* eventually(() => frames.some(isBasic("cancel")))
        yield* gates.open(...range(60, 40))
        yield* eventually(() => frames.filter(isBasic("publish")).length === 5)
        proxy.intercept(undefined)
        proxy.release("toBroker")
        yield* Fiber.await(consumer)

        expect(gates.entered).toEqual(range(45))
        yield* untilReady(queue, 55)
        const numbers = (from: Topology.Queue, count: number) =>
          Effect.map(Stream.runCollect(Stream.take(Consumer.stream(from), count)), (all) =>
            [...all].map((d) => +d.text)
          )
        expect(ascending([...(yield* numbers(replies, 45)), ...(yield* numbers(queue, 55))])).toEqual(range(100))
      })
    )
  )

  it.scopedLive("interrupts what outlasts the drain timeout, waits for its finalizers, and requeues it", () =>
    Effect.gen(function* () {
      const queue = yield* queueWith(range(10))
      let [started, cleaned] = [0, 0]
      const cleanUp = Effect.delay(
        Effect.sync(() => cleaned++),
        20
      )
      const handler = () =>
        Effect.ensuring(
          Effect.suspend(() => (started++, Effect.never)),
          cleanUp
        )
      yield* Effect.race(
        Consumer.run(queue, handler, { concurrency: 2, drainTimeout: 10, onFailure: "reject" }),
        eventually(() => started === 2)
      )
      expect([started, cleaned]).toEqual([2, 2])
      yield* untilReady(queue, 10)
    }).pipe(connected())
  )

  it.scopedLive("ends even if a handler cannot be interrupted", () =>
    Effect.gen(function* () {
      const queue = yield* queueWith(["x"])
      const gates = new Gates<string>()
      yield* Effect.race(
        Consumer.run(queue, ({ text }) => Effect.uninterruptible(gates.pass(text)), { drainTimeout: 0 }),
        eventually(() => gates.entered.length === 1)
      )
      yield* untilReady(queue, 1)
    }).pipe(connected({ closeTimeout: "200 millis" }))
  )

  it.scopedLive("leaves no consumer and loses no message, wherever its start is interrupted", () =>
    proxied((proxy) =>
      Effect.gen(function* () {
        const queue = yield* queueWith(range(5))
        const frames = proxy.record()
        for (const steps of range(8)) {
          const consumer = yield* Effect.fork(Consumer.run(queue, () => Effect.never, { drainTimeout: 0 }))
          let passed = 0
          proxy.intercept(() => (passed++ === steps && interruptLater(consumer), "forward"))
          yield* Fiber.await(consumer)
          yield* untilLeft(queue.name, 5)
        }
        const count = (method: number) => frames.filter((f) => f.classId === 20 && f.methodId === method).length
        yield* eventually(() => count(10) === count(41))
      })
    )
  )

  it.scopedLive("is drained by a closing connection, on which its handlers can still publish", () =>
    Effect.gen(function* () {
      const [queue, replies] = [yield* queueWith(range(3)), yield* queueWith([])]
      const gates = new Gates<string>()
      const handler = () => Effect.zipRight(gates.pass("first"), replies.publish({ body: "" }))
      const consumer = yield* Effect.fork(Consumer.run(queue, handler, patient))
      yield* eventually(() => gates.entered.length === 1)
      const closing = yield* Effect.fork((yield* Connection.Connection).close)
      yield* poll((yield* Connection.Connection).state, ({ _tag }) => _tag === "Closed")
      yield* gates.open("first")
      yield* Fiber.join(closing)
      expect(yield* Fiber.await(consumer)).toEqual(Exit.void)
      yield* untilLeft(queue.name, 2)
      yield* untilLeft(replies.name, 1)
    }).pipe(connected())
  )

  it.scopedLive("ends during an outage, and does not come back after it", () =>
    proxied((proxy) =>
      Effect.gen(function* () {
        const queue = yield* queueWith([])
        const scope = yield* Scope.make()
        yield* Scope.extend(
          Consumer.start(queue, () => Effect.void, patient),
          scope
        )
        yield* Effect.promise(() => proxy.close())
        yield* poll((yield* Connection.Connection).state, ({ _tag }) => _tag === "Recovering")
        yield* Scope.close(scope, Exit.void)
        yield* Effect.promise(() => proxy.accept())
        yield* queue.publish({ body: "x" })
        // The broker may not have noticed the end of the old connection yet.
        yield* untilLeft(queue.name, 1)
      })
    )
  )
})

describe.concurrent("a handler does not deadlock when it", () => {
  type Start = (
    handler: () => Effect.Effect<void>,
    queue: string
  ) => Effect.Effect<Effect.Effect<unknown>, unknown, Connection.Connection | Scope.Scope>
  const inNewScope = <E, R>(build: Effect.Effect<unknown, E, R>) =>
    Effect.flatMap(Scope.make(), (scope) => Effect.as(Scope.extend(build, scope), Scope.close(scope, Exit.void)))
  const ways: Record<string, Start> = {
    "closes the connection": (handler, queue) =>
      Effect.zipRight(
        Consumer.start(queue, handler, patient),
        Effect.map(Connection.Connection, ({ close }) => close)
      ),
    "interrupts its consumer": (handler, queue) =>
      Effect.map(Effect.fork(Consumer.run(queue, handler, patient)), Fiber.interrupt),
    "interrupts a fiber that owns its consumer and its connection": (handler, queue) =>
      Effect.map(Effect.fork(connected()(Consumer.run(queue, handler, patient))), Fiber.interrupt),
    "closes its consumer's scope": (handler, queue) => inNewScope(Consumer.start(queue, handler, patient)),
    "closes the scope of its consumer's and its connection's layers": (handler, queue) =>
      inNewScope(
        Layer.build(Layer.provide(Consumer.layer(queue, handler, patient), Connection.layer({ url: broker.url })))
      )
  }
  for (const [name, start] of Object.entries(ways)) {
    it.scopedLive(name, () =>
      Effect.gen(function* () {
        const queue = yield* queueWith(range(3))
        const stop = yield* Deferred.make<Effect.Effect<unknown>>()
        let finished = 0
        const handler = () => Effect.map(Effect.flatten(Deferred.await(stop)), () => void finished++)
        yield* Deferred.succeed(stop, yield* start(handler, queue.name))
        yield* eventually(() => finished > 0)
        yield* untilLeft(queue.name, 2)
        expect(finished).toBe(1)
      }).pipe(connected())
    )
  }

  it.scopedLive("reads a stream of deliveries and closes the connection", () =>
    proxied(
      (proxy) =>
        Effect.gen(function* () {
          const queue = yield* queueWith(range(3))
          const { close } = yield* Connection.Connection
          const frames = proxy.record()
          yield* Stream.runForEach(Consumer.stream(queue, { prefetch: 1 }), (d) => Effect.zipRight(close, d.ack))
          yield* untilLeft(queue.name, 2)
          expect(settlements(frames)).toEqual(["ack 1"])
        }),
      { closeTimeout: "90 seconds" }
    )
  )
})

it.scopedLive("a consumer that was forked in an uninterruptible region ends with its connection", () =>
  Effect.gen(function* () {
    const queue = yield* queueWith([])
    const fiber = yield* Effect.uninterruptible(Effect.forkDaemon(Consumer.run(queue, () => Effect.void)))
    yield* poll(queue.status, ({ consumerCount }) => consumerCount === 1)
    yield* (yield* Connection.Connection).close
    expect(yield* Effect.timeout(Fiber.await(fiber), "20 seconds")).toEqual(Exit.void)
  }).pipe(connected())
)

it.scopedLive("closing the connection waits for handlers, also in a fiber that has pulled from two streams", () =>
  Effect.gen(function* () {
    const pull = () => Effect.flatMap(queueWith([1]), (queue) => Stream.toPull(Consumer.stream(queue)))
    yield* Effect.scoped(Effect.flatMap(Effect.all([pull(), pull()]), ([first, second]) => Effect.zip(second, first)))
    const steps: Array<string> = []
    const step = (name: string) => Effect.sync(() => steps.push(name))
    yield* Consumer.start(yield* queueWith([1]), () => Effect.zip(step("began"), Effect.delay(step("ended"), 200)))
    yield* eventually(() => steps.length > 0)
    yield* (yield* Connection.Connection).close
    expect(steps).toEqual(["began", "ended"])
  }).pipe(connected())
)
