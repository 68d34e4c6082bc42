import { describe, expect, it } from "@effect/vitest"
import { Effect, Option, Schema } from "effect"
import { Consumer, type Message, Publisher, Topology } from "effect-rabbitmq"
import { Gates, logged, proxied, queueWith, takeAll, untilCount } from "../support/consuming.js"
import { connected, uniqueName } from "../support/live.js"
import { eventually } from "../support/loopback.js"

const Order = Schema.Struct({ id: Schema.Number, customer: Schema.String })
const order = (id: number, customer = "a") => JSON.stringify({ id, customer })
const take = (queue: Topology.Queue) => Effect.map(queue.get({ noAck: true }), Option.getOrThrow)
const parkedTexts = (queue: Topology.Queue, count: number) =>
  untilCount(`${queue.name}.parked`, count).pipe(
    Effect.zipRight(takeAll(`${queue.name}.parked`, count)),
    Effect.map((taken) => taken.map(({ text }) => text).sort())
  )

describe("publishing", () => {
  it.scopedLive("takes a typed body on a queue's and an exchange's handle", () =>
    Effect.gen(function* () {
      const queue = yield* Topology.temporaryQueue()
      const exchange = yield* Topology.exchange(uniqueName(), { autoDelete: true })
      yield* queue.bind(exchange, { routingKey: "key" })
      yield* queue.publishAs(Order, { body: { id: 1, customer: "a" } })
      yield* exchange.publishAs(Order, { routingKey: "key", body: { id: 2, customer: "a" } })
      for (const id of [1, 2]) {
        const { contentType, text } = yield* take(queue)
        expect([text, contentType]).toEqual([order(id), "application/json"])
      }
      expect((yield* Effect.flip(queue.publishAs(Schema.NonEmptyString, { body: "" })))._tag).toBe("InvalidInput")
    }).pipe(connected())
  )

  it.scopedLive("takes an expiration that is written as a duration", () =>
    Effect.gen(function* () {
      const queue = yield* Topology.temporaryQueue()
      const forms = { "50 seconds": "50000", " 1.5 Minutes\n": "90000", "60000\r": "60000", "70000": "70000" }
      for (const [expiration, millis] of Object.entries(forms)) {
        yield* queue.publish({ body: "", expiration })
        expect((yield* take(queue)).expiration).toBe(millis)
      }
      for (const expiration of ["-5 seconds", "5 moons", "9999 weeks", "1.5", ""]) {
        expect(yield* Effect.flip(queue.publish({ body: "", expiration }))).toMatchObject({ field: "expiration" })
      }
    }).pipe(connected())
  )

  it.scopedLive.each(["never", "always"] as const)("generates the ids that are missing, with tracing %s", (tracing) =>
    Effect.gen(function* () {
      const queue = yield* Topology.temporaryQueue()
      const defaults = { routingKey: queue.name }
      const publisher = yield* Publisher.make({ generateMessageIds: true, defaults, tracing })
      const message = { body: "" }
      yield* publisher.publish({ body: "", messageId: "own" })
      yield* publisher.publishBatch([message, message])
      yield* publisher.publishAs(Schema.Number, { body: 1 })
      const [own, ...ids] = (yield* Effect.replicateEffect(take(queue), 4)).map(({ messageId }) => messageId)
      expect([own, new Set(ids).size]).toEqual(["own", 3])
      for (const id of ids) expect(id).toMatch(/^[\da-f-]{36}$/)
    }).pipe(connected())
  )

  it.scopedLive("keeps a generated id when it sends a message again", () =>
    proxied((proxy) =>
      Effect.gen(function* () {
        const queue = yield* queueWith([])
        const publisher = yield* Publisher.make({ generateMessageIds: true, timeout: "40 seconds" })
        proxy.hold("toClient")
        const receipt = yield* publisher.send({ routingKey: queue.name, body: "" })
        yield* connected()(untilCount(queue.name, 1))
        proxy.cut()
        yield* receipt
        const [first, second] = yield* Effect.replicateEffect(take(queue), 2)
        expect(first!.messageId).toHaveLength(36)
        expect(second!.messageId).toBe(first!.messageId)
      })
    )
  )
})

describe("Consumer.batchedAs", () => {
  it.scopedLive("parks each bad body by itself, and hands over the rest", () =>
    Effect.gen(function* () {
      const queue = yield* queueWith([order(1), "{", order(2), "[]", "null"], { type: "quorum" })
      const batches: Array<unknown> = []
      const handler = Consumer.batchedAs(Order, { size: 4 }, (orders, deliveries) =>
        Effect.sync(() => batches.push(orders.map(({ id }, index) => [id, deliveries[index]!.text])))
      )
      yield* Effect.scoped(Effect.zipRight(Consumer.start(queue, handler), untilCount(`${queue.name}.parked`, 3)))
      expect(batches).not.toContainEqual([])
      expect(batches.flat()).toEqual([1, 2].map((id) => [id, order(id)]))
      expect(yield* parkedTexts(queue, 3)).toEqual(["[]", "null", "{"])
      expect((yield* queue.status).messageCount).toBe(0)
    }).pipe(connected())
  )

  it.scopedLive("settles a bad body by its own policy, whatever becomes of the batch", () =>
    Effect.gen(function* () {
      const queue = yield* queueWith([order(1), "{"])
      const failures: Array<string> = []
      let calls = 0
      const handler = Consumer.batchedAs(Order, { size: 2, within: "1 minute" }, () =>
        calls++ === 0 ? Effect.fail({ _tag: "Down" } as const) : Effect.void
      )
      const consumer = Consumer.start(queue, handler, {
        requeueDelay: 0,
        onFailure: (error, { text }) => (failures.push(`${error._tag} ${text}`), "requeue")
      })
      yield* Effect.scoped(
        Effect.zipRight(
          consumer,
          eventually(() => calls === 2)
        )
      )
      expect(failures).toEqual(["DecodeFailed {", `Down ${order(1)}`, "DecodeFailed {"])
      yield* untilCount(queue.name, 1)
      expect((yield* take(queue)).text).toBe("{")
    }).pipe(connected())
  )
})

describe("Consumer.keyAs", () => {
  it.scopedLive("keeps the order of each key, and leaves a bad body to the handler", () =>
    Effect.gen(function* () {
      const queue = yield* queueWith([order(1, "a"), order(2, "a"), "{", order(3, "b")])
      const gates = new Gates<number>()
      const handler = Consumer.decoded(Order, ({ id }) => gates.pass(id))
      yield* Consumer.start(queue, handler, { concurrency: 4, key: Consumer.keyAs(Order, ({ customer }) => customer) })
      expect(yield* parkedTexts(queue, 1)).toEqual(["{"])
      yield* eventually(() => gates.entered.includes(3))
      expect(gates.entered).toEqual([1, 3])
      yield* gates.open(1, 2, 3)
      yield* eventually(() => gates.left.length === 3)
    }).pipe(connected())
  )

  it.scopedLive("says so if its format has to wait, and runs nothing out of order", () => {
    const lines: Array<string> = []
    const slow: Message.Codec<string> = {
      contentType: "text/plain",
      encode: String,
      decode: () => Effect.delay(Effect.succeed("a"), 1)
    }
    return Effect.gen(function* () {
      let calls = 0
      yield* Consumer.start(yield* queueWith(["1"]), () => Effect.sync(() => calls++), {
        key: Consumer.keyAs(slow, (key) => key)
      })
      yield* eventually(() => lines.some((line) => line.includes("decodes without waiting")))
      expect(calls).toBe(0)
    }).pipe(logged(lines), connected())
  })
})
