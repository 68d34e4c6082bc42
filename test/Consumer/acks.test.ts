import { describe, expect, it } from "@effect/vitest"
import { Chunk, Effect, Fiber, Stream } from "effect"
import { Consumer, type Delivery } from "effect-rabbitmq"
import { Gates, isBasic, proxied, queueWith, range, settlements, untilReady } from "../support/consuming.js"
import { connected } from "../support/live.js"
import { eventually } from "../support/loopback.js"

describe.concurrent("acks", () => {
  it.scopedLive("coalesces the acks of one event-loop iteration", () =>
    proxied((proxy) =>
      Effect.gen(function* () {
        const queue = yield* queueWith(range(50))
        const frames = proxy.record()
        yield* Consumer.start(
          queue,
          Consumer.batched({ size: 50, within: Infinity }, () => Effect.void)
        )
        yield* eventually(() => settlements(frames).length > 0)
        expect(settlements(frames)).toEqual(["ack 50 multiple"])
      })
    )
  )

  it.scopedLive("never covers an unfinished delivery when handlers end in the order 3, 1, 2", () =>
    proxied((proxy) =>
      Effect.gen(function* () {
        const queue = yield* queueWith(range(3))
        const frames = proxy.record()
        const gates = new Gates<number>()
        yield* Consumer.start(queue, ({ deliveryTag }) => gates.pass(deliveryTag), { concurrency: 3 })
        for (const [index, tag] of [3, 1, 2].entries()) {
          yield* gates.open(tag)
          yield* eventually(() => settlements(frames).length > index)
        }
        expect(settlements(frames)).toEqual(["ack 3", "ack 1", "ack 2"])
      })
    )
  )

  it.scopedLive("lets far more than the prefetch through while one handler is slow", () =>
    Effect.gen(function* () {
      const queue = yield* queueWith(range(100))
      let handled = 0
      const consumer = yield* Effect.fork(
        Consumer.run(queue, ({ text }) => (text === "0" ? Effect.never : Effect.sync(() => handled++)), {
          concurrency: 2,
          prefetch: 4,
          drainTimeout: 0
        })
      )
      yield* eventually(() => handled === 99)
      yield* Fiber.interrupt(consumer)
      yield* untilReady(queue, 1)
    }).pipe(connected())
  )

  it.scopedLive("counts only the first settlement, whatever the handler does after it", () =>
    proxied((proxy) =>
      Effect.gen(function* () {
        const ways: Array<(delivery: Delivery.Delivery) => Effect.Effect<unknown, string>> = [
          (d) => Effect.all([d.ack, d.ack]),
          (d) => Effect.all([d.ack, d.nack(), d.reject()]),
          (d) => Effect.all([d.ack, Effect.fail("late")]),
          (d) => Effect.all([d.reject({ requeue: false }), d.ack]),
          (d) => d.nack({ requeue: false })
        ]
        const queue = yield* queueWith(range(ways.length))
        const frames = proxy.record()
        const seen: Array<Delivery.Delivery> = []
        yield* Effect.scoped(
          Effect.zipRight(
            Consumer.start(queue, (d) => ways[seen.push(d) - 1]!(d), { prefetch: 1 }),
            eventually(() => seen.length === ways.length)
          )
        )
        expect(settlements(frames)).toEqual(["ack 1", "ack 2", "ack 3", "reject 4", "nack 5"])
        expect(seen.map((d) => d.status)).toEqual(["Acked", "Acked", "Acked", "Rejected", "Rejected"])
      })
    )
  )

  it.scopedLive("without acks, takes no more than the prefetch and brings no failure back", () =>
    Effect.gen(function* () {
      const queue = yield* queueWith(range(50))
      const gates = new Gates<string>()
      const handler = (d: Delivery.Delivery) => Effect.all([gates.pass("all"), d.ack, d.nack(), Effect.fail("lost")])
      const consumer = yield* Effect.fork(Consumer.run(queue, handler, { noAck: true, prefetch: 5 }))
      yield* untilReady(queue, 44)
      yield* gates.open("all")
      yield* eventually(() => gates.left.length === 50)
      yield* Fiber.interrupt(consumer)
      expect((yield* queue.status).messageCount).toBe(0)
    }).pipe(connected())
  )
})

describe.concurrent("Consumer.stream", () => {
  it.scopedLive("returns what is unsettled when it ends, in its order", () =>
    Effect.gen(function* () {
      const queue = yield* queueWith(range(10))
      yield* Consumer.stream(queue).pipe(
        Stream.take(4),
        Stream.runForEach((d) => (d.text === "1" ? Effect.void : d.ack))
      )
      expect((yield* untilReady(queue, 7)).consumerCount).toBe(0)
      const rest = yield* Stream.runCollect(Stream.take(Consumer.stream(queue), 7))
      expect([...rest].map((d) => +d.text)).toEqual([1, ...range(6, 4)])
    }).pipe(connected())
  )

  it.scopedLive("hands over all that is waiting as one chunk, which the prefetch bounds", () =>
    proxied((proxy) =>
      Effect.gen(function* () {
        const queue = yield* queueWith(range(100))
        const frames = proxy.record()
        const pull = yield* Stream.toPull(Consumer.stream(queue, { prefetch: 30 }))
        let taken = Chunk.size(yield* pull)
        yield* eventually(() => frames.filter(isBasic("deliver")).length === 30)
        expect((yield* queue.status).messageCount).toBe(70)
        if (taken < 30) taken += Chunk.size(yield* pull)
        expect(taken).toBe(30)
      })
    )
  )

  it.scopedLive("acks by itself in no-ack mode, where settling by hand does nothing", () =>
    Effect.gen(function* () {
      const queue = yield* queueWith(range(30))
      yield* Consumer.stream(queue, { noAck: true, prefetch: 4 }).pipe(
        Stream.take(30),
        Stream.runForEach((d) => Effect.all([d.nack(), d.ack]))
      )
      expect((yield* queue.status).messageCount).toBe(0)
    }).pipe(connected())
  )

  it.scopedLive("fails with a typed error for a queue that is missing", () =>
    Effect.gen(function* () {
      const error = yield* Effect.flip(Stream.runDrain(Consumer.stream("no-such-queue")))
      expect(error).toMatchObject({ _tag: "ChannelClosed", reason: "NotFound" })
    }).pipe(connected())
  )
})
