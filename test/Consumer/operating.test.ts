import { describe, expect, it } from "@effect/vitest"
import { Effect, Exit, Fiber, Layer, Scope, Stream } from "effect"
import { Channel, Connection, Consumer, Rpc, Streams, TestBroker, Topology } from "effect-rabbitmq"
import { poll, queueWith } from "../support/consuming.js"
import { connected, quietly, witness } from "../support/live.js"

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
