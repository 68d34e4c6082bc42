import { afterAll, beforeAll, describe, expect, it } from "@effect/vitest"
import { Effect, Fiber, Layer, Stream } from "effect"
import { Connection, Consumer, Streams, Topology } from "effect-rabbitmq"
import { startBroker } from "../../scripts/broker/index.js"
import { fill, logged, poll, queueWith, range } from "../support/consuming.js"
import { connected, recordEvents, uniqueName, witness } from "../support/live.js"
import { eventually } from "../support/loopback.js"
import { atLeast } from "../support/sharedBroker.js"

const ignore = () => Effect.void

const deleteElsewhere = ({ name }: { readonly name: string }) =>
  Effect.flatMap(witness(), (other) => Effect.promise(() => other.deleteQueue(name)))

const watchCancels = Effect.map(
  Effect.flatMap(Connection.Connection, recordEvents),
  (events) => () => events.flatMap((event) => (event._tag === "ConsumerCancelled" ? [event.cause] : []))
)

const untilConsumed = (queue: Topology.Queue) =>
  poll(Effect.option(queue.status), (status) => status._tag === "Some" && status.value.consumerCount === 1)

describe.concurrent("a consumer whose queue is deleted", () => {
  for (const type of ["classic", "quorum"] as const) {
    it.scopedLive(`says so, declares it again with its bindings, and resumes (${type})`, () =>
      Effect.gen(function* () {
        const cancels = yield* watchCancels
        const queue = yield* queueWith([], { type })
        const exchange = yield* Topology.exchange(uniqueName(), { type: "fanout" })
        yield* queue.bind(exchange)
        const seen: Array<string> = []
        yield* Consumer.start(queue, ({ text }) => Effect.sync(() => seen.push(text)))
        yield* deleteElsewhere(queue)
        yield* eventually(() => cancels().length > 0)
        expect(cancels()[0]).toMatchObject({ queue: queue.name, reason: "Cancelled" })
        yield* untilConsumed(queue)
        yield* exchange.publish({ body: "after", mandatory: true })
        yield* eventually(() => seen.includes("after"))
      }).pipe(connected())
    )
  }

  it.scopedLive("fails with ConsumerCancelled if that is its policy, which a layer logs as fatal", () =>
    Effect.gen(function* () {
      const queue = yield* queueWith([])
      const logs: Array<string> = []
      yield* Layer.build(Consumer.layer(queue, ignore, { onCancel: "fail" })).pipe(logged(logs))
      const run = yield* Effect.fork(Consumer.run(queue, ignore, { onCancel: "fail" }))
      const stream = yield* Effect.fork(Stream.runDrain(Consumer.stream(queue, { onCancel: "fail" })))
      yield* poll(queue.status, ({ consumerCount }) => consumerCount === 3)
      yield* deleteElsewhere(queue)
      for (const fiber of [run, stream]) {
        expect(yield* Effect.flip(Fiber.join(fiber))).toMatchObject({ _tag: "ConsumerCancelled", queue: queue.name })
      }
      yield* eventually(() => logs.some((line) => line.startsWith("FATAL") && line.includes(queue.name)))
    }).pipe(connected())
  )

  it.scopedLive("resumes if its owner declares it again, and fails if nobody does", () =>
    Effect.gen(function* () {
      const cancels = yield* watchCancels
      const other = yield* witness()
      const name = uniqueName()
      const declare = Effect.promise(() => other.assertQueue(name))
      yield* declare
      const queue = yield* Topology.checkQueue(name)
      const consumer = yield* Consumer.start(name, ignore)
      yield* deleteElsewhere(queue)
      yield* eventually(() => cancels().length === 1)
      yield* declare
      yield* untilConsumed(queue)
      yield* deleteElsewhere(queue)
      expect(yield* Effect.flip(consumer.join)).toMatchObject({
        _tag: "ConsumerCancelled",
        cause: { reason: "NotFound" }
      })
    }).pipe(connected())
  )

  it.scopedLive("stops cleanly when its own cancel crosses the broker's", () =>
    Effect.gen(function* () {
      const events = yield* Effect.flatMap(Connection.Connection, recordEvents)
      const other = yield* witness()
      for (const delay of range(8)) {
        const queue = yield* queueWith([])
        const consumer = yield* Effect.fork(Consumer.run(queue, ignore))
        yield* untilConsumed(queue)
        const deletion = Effect.promise(() => other.deleteQueue(queue.name))
        yield* Effect.all([deletion, Effect.delay(Fiber.interrupt(consumer), delay)], { concurrency: 2 })
        const left = yield* Effect.option(queue.status)
        expect(left._tag === "Some" ? left.value.consumerCount : 0).toBe(0)
      }
      expect(events.filter(({ _tag }) => _tag === "Disconnected")).toEqual([])
    }).pipe(connected())
  )
})

describe.concurrent("after the broker's ack timeout", () => {
  let node: Awaited<ReturnType<typeof startBroker>>
  beforeAll(async () => {
    node = await startBroker({
      advancedConfig: "[{rabbit, [{consumer_timeout, 2000}, {channel_tick_interval, 100}]}]."
    })
  })
  afterAll(() => node.dispose())
  const impatient = <A, E, R>(test: Effect.Effect<A, E, R>) => Effect.suspend(() => connected({ url: node.url })(test))
  const reason = atLeast("4.3") ? "Cancelled" : "AckTimeout"

  /** A handler that never ends its first run. */
  const stuckOnce = (handled: Array<string>) => {
    let runs = 0
    return ({ text }: { readonly text: string }) =>
      runs++ === 0 ? Effect.never : Effect.sync(() => handled.push(text))
  }

  for (const type of atLeast("4.3") ? ["quorum"] : ["classic", "quorum"]) {
    it.scopedLive(`a consumer reports the reason and resumes, although its only handler is stuck (${type})`, () =>
      Effect.gen(function* () {
        const cancels = yield* watchCancels
        const queue = yield* queueWith(["stuck", "behind"], { type })
        const handled: Array<string> = []
        yield* Consumer.start(queue, stuckOnce(handled), { prefetch: 2, drainTimeout: 50 })
        yield* eventually(() => cancels().length > 0)
        expect(cancels()[0]).toMatchObject({ reason })
        yield* fill(queue, range(10))
        yield* eventually(() => new Set(handled).size === 12)
        // A quorum queue that is slow to answer is reported with counts of 0.
        expect((yield* poll(queue.status, ({ consumerCount }) => consumerCount > 0)).consumerCount).toBe(1)
      }).pipe(impatient)
    )
  }

  it.scopedLive("slow jobs get a smaller prefetch after one timeout, and none is interrupted", () =>
    Effect.gen(function* () {
      const cancels = yield* watchCancels
      const queue = yield* queueWith(range(20), { type: "quorum" })
      const [handled, logs] = [new Set<string>(), [] as Array<string>]
      let interrupted = 0
      const job = ({ text }: { readonly text: string }) =>
        Effect.sleep(250).pipe(
          Effect.map(() => handled.add(text)),
          Effect.onInterrupt(() => Effect.sync(() => interrupted++))
        )
      // The drain timeout is as much shorter than a job as the default one is for jobs of minutes.
      yield* Consumer.start(queue, job, { drainTimeout: 5 }).pipe(logged(logs))
      yield* eventually(() => handled.size === 20)
      expect([cancels().length, interrupted]).toEqual([1, 0])
      expect(logs.join()).toContain("the prefetch is now 1, not 16")
    }).pipe(impatient)
  )

  it.scopedLive("a consumer fails if that is its policy", () =>
    Effect.gen(function* () {
      const queue = yield* queueWith(["stuck"], { type: "quorum" })
      const consumer = Consumer.run(queue, () => Effect.never, { onCancel: "fail", drainTimeout: 0 })
      expect(yield* Effect.flip(consumer)).toMatchObject({ _tag: "ConsumerCancelled", reason })
    }).pipe(impatient)
  )

  it.scopedLive.skipIf(atLeast("4.3"))("a stream consumer does not skip the message whose handler was stuck", () =>
    Effect.gen(function* () {
      const stream = yield* queueWith(range(3), { type: "stream" })
      const handled: Array<string> = []
      yield* Streams.start(stream, stuckOnce(handled), { offset: "first", drainTimeout: 400 })
      yield* eventually(() => handled.includes("2"))
      expect(handled).toEqual(["0", "1", "2"])
    }).pipe(impatient)
  )
})
