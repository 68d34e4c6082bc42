import { describe, expect, it } from "@effect/vitest"
import { Effect, Schema, TestClock, TestContext } from "effect"
import { Consumer, type Delivery, Topology } from "effect-rabbitmq"
import {
  countOf,
  fill,
  foreignQueue,
  isBasic,
  policyFor,
  poll,
  proxied,
  queueWith,
  settlements,
  takeWith,
  untilCount
} from "../support/consuming.js"
import { connected, uniqueName, witness } from "../support/live.js"
import { eventually } from "../support/loopback.js"
import { atLeast } from "../support/sharedBroker.js"

describe.concurrent("a message that is rejected after a retry", () => {
  const byPolicy = (queue: Topology.Queue) =>
    Consumer.start(queue, () => Effect.fail("no"), {
      onFailure: (_, { attempt }) => (attempt === 1 ? { retry: [10] } : "reject")
    })
  const byHand = (queue: Topology.Queue) =>
    Consumer.start(
      queue,
      (each: Delivery.Delivery) => (each.attempt === 1 ? Effect.fail("no") : each.nack({ requeue: false })),
      {
        onFailure: { retry: [10] }
      }
    )

  const deadLetters = (routingKey: string) =>
    Effect.gen(function* () {
      const exchange = yield* Topology.exchange(uniqueName(), { type: "topic" })
      return { exchange, dead: yield* Effect.tap(queueWith([]), (dead) => dead.bind(exchange, { routingKey })) }
    })
  const publishOrder = (queue: Topology.Queue) =>
    Effect.gen(function* () {
      const exchange = yield* Topology.exchange(uniqueName(), { type: "topic" })
      yield* queue.bind(exchange, { routingKey: "#" })
      yield* exchange.publish({ routingKey: "order.new", body: "x" })
    })

  for (const [how, start] of Object.entries({ "by its policy": byPolicy, "by hand": byHand })) {
    it.scopedLive(`${how} is dead-lettered under its first key`, () =>
      Effect.gen(function* () {
        const { dead, exchange } = yield* deadLetters("order.#")
        const queue = yield* queueWith([], { type: "quorum", deadLetterExchange: exchange })
        yield* start(queue)
        yield* publishOrder(queue)
        const { fields, properties } = yield* takeWith(yield* witness(), dead.name)
        expect(fields.routingKey).toBe("order.new")
        expect(properties.headers!["x-death"]).toMatchObject([{ queue: queue.name, reason: "rejected", count: 1 }])
      }).pipe(connected())
    )

    it.scopedLive(`${how} is parked if the dead-letter exchange is unknown, or routes it nowhere`, () =>
      Effect.gen(function* () {
        const { exchange } = yield* deadLetters("other")
        const own = yield* queueWith([], { type: "quorum", deadLetterExchange: exchange })
        for (const queue of [own, yield* foreignQueue([], { "x-dead-letter-exchange": exchange.name })]) {
          yield* start(queue)
          yield* publishOrder(queue)
          yield* untilCount(`${queue.name}.parked`, 1)
        }
      }).pipe(connected())
    )
  }
})

it.scopedLive("a cut during the move to the parking queue parks the message at most twice", () =>
  proxied((proxy) =>
    Effect.gen(function* () {
      const queue = yield* queueWith(["x"], { type: "quorum" })
      const frames = proxy.record()
      proxy.intercept((frame) =>
        frame.direction === "toClient" && frame.connection === 2 && isBasic("ack")(frame) ? "cut" : "forward"
      )
      yield* Effect.scoped(
        Effect.zipRight(
          Consumer.start(queue, () => Effect.fail("no"), { onFailure: { retry: [] } }),
          eventually(() => settlements(frames).length > 0)
        )
      )
      // The expiry guard may have had one fetched when the consumer stopped.
      const parked = yield* poll(countOf(`${queue.name}.parked`), (count) => count >= 2)
      expect(parked).toBe(2)
    })
  )
)

describe.concurrent("under a policy that expires unused queues", () => {
  /** A queue that is as old as the others and is never used shows when they would have expired. */
  const untilExpiryHasStruck = (prefix: string, type: "quorum" | "classic") =>
    Effect.gen(function* () {
      const other = yield* witness()
      const unused = `${prefix}.unused`
      yield* Effect.promise(() => other.assertQueue(unused, { arguments: { "x-queue-type": type } }))
      // A publish is no use of a queue, unlike a check of a classic one.
      yield* poll(Effect.isSuccess(fill({ name: unused }, ["probe"])), (exists) => !exists)
    })

  for (const queueType of ["classic", "quorum"] as const) {
    it.scopedLive.runIf(queueType === "classic" || atLeast("4.3"))(
      `waiting and parked messages last (${queueType})`,
      () =>
        Effect.gen(function* () {
          const queue = yield* queueWith([])
          yield* policyFor(queue.name + "[.]", { expires: 4000 })
          const handler = Consumer.decoded(Schema.Number, () => Effect.fail("no"))
          yield* Consumer.start(queue, handler, { onFailure: { retry: ["1 hour"], queueType } })
          yield* fill(queue, ["{", "1"])
          yield* untilCount(`${queue.name}.retry.3600000`, 1)
          yield* Effect.repeatN(untilExpiryHasStruck(queue.name, queueType), 1)
          for (const suffix of ["parked", "retry.3600000"]) yield* untilCount(`${queue.name}.${suffix}`, 1)
        }).pipe(connected())
    )
  }

  it.scopedLive.runIf(atLeast("4.3"))("what an earlier process parked by default lasts too", () =>
    Effect.gen(function* () {
      const queue = yield* queueWith(["{"])
      const start = Consumer.start(
        queue.name,
        Consumer.decoded(Schema.Number, () => Effect.void)
      )
      yield* connected()(Effect.zipRight(start, untilCount(`${queue.name}.parked`, 1)))
      yield* Effect.provide(
        connected()(Effect.all([start, TestClock.adjust("1 minute"), Effect.never])),
        TestContext.TestContext
      ).pipe(Effect.forkScoped)
      yield* policyFor(queue.name + "[.]", { expires: 4000 })
      yield* Effect.repeatN(untilExpiryHasStruck(queue.name, "quorum"), 1)
      yield* untilCount(`${queue.name}.parked`, 1)
    }).pipe(connected())
  )
})
