import { describe, expect, it } from "@effect/vitest"
import { Data, Effect, Fiber, Schema, TestClock, TestContext } from "effect"
import { Consumer, type Delivery } from "effect-rabbitmq"
import { fill, logged, proxied, queueWith, settlements, takeWith, untilReady } from "../support/consuming.js"
import { connected, witness } from "../support/live.js"
import { eventually } from "../support/loopback.js"

class Declined extends Data.TaggedError("Declined")<{ readonly isFinal: boolean }> {}

const Order = Schema.Struct({ id: Schema.Number, name: Schema.String })
const order = { id: 1, name: "Zoë" }
const json = JSON.stringify(order)

const withDeadLetters = Effect.map(
  Effect.suspend(() => queueWith([])),
  (dead) => ({
    dead,
    arguments: { "x-dead-letter-exchange": "", "x-dead-letter-routing-key": dead.name }
  })
)

describe.concurrent("a handler that fails", () => {
  it.scopedLive("is logged with the queue and the message's id, however it fails, and stops nothing", () =>
    Effect.gen(function* () {
      const ways: Record<string, () => Effect.Effect<unknown, unknown>> = {
        fails: () => Effect.fail(new Declined({ isFinal: false })),
        dies: () => Effect.die(new Error("bug")),
        throws: () => JSON.parse("{") as never,
        interrupts: () => Effect.interrupt,
        "ends its fiber": () => Effect.withFiberRuntime((fiber) => Fiber.interruptFork(fiber)),
        "gives a promise": () => Promise.resolve() as never,
        "gives nothing": () => undefined as never
      }
      const ids = Object.keys(ways)
      const queue = yield* queueWith(ids.map((messageId) => ({ messageId, body: "" })))
      const [logs, handled]: [Array<string>, Array<string>] = [[], []]
      yield* Consumer.start(
        queue,
        ({ messageId, redelivered }) =>
          redelivered
            ? Effect.sync(() => handled.push(messageId!))
            : Effect.zipRight(ways[messageId!]!(), Effect.sleep(1)),
        { requeueDelay: 1 }
      ).pipe(logged(logs))
      yield* eventually(() => handled.length === ids.length)
      for (const id of ids)
        expect(logs.join()).toContain(`ERROR Could not handle message "${id}" from queue "${queue.name}"`)
    }).pipe(connected())
  )

  it.scopedLive(
    'does not spin on poison under "requeue": it waits a second, then rejects, and the valid message is handled',
    () =>
      proxied((proxy) =>
        Effect.gen(function* () {
          const queue = yield* queueWith(["{oops", "", JSON.stringify({ ...order, id: -1 }), json])
          const frames = proxy.record()
          const logs: Array<string> = []
          const handler = Consumer.decoded(Order, ({ id }) => (id < 0 ? Effect.die("negative") : Effect.void))
          yield* Consumer.start(queue, handler, { onFailure: "requeue" }).pipe(logged(logs))
          yield* eventually(() => settlements(frames).length > 0)
          yield* TestClock.adjust("999 millis")
          yield* queue.status
          expect(settlements(frames)).toEqual(["ack 4"])
          expect(logs).toHaveLength(3)
          yield* TestClock.adjust("1 millis")
          yield* eventually(() => logs.length === 6)
          expect(settlements(frames).slice(1).sort()).toEqual([1, 2, 3].map((tag) => `reject ${tag} requeue`))
        })
      ).pipe(Effect.provide(TestContext.TestContext))
  )

  it.scopedLive("counts towards a quorum queue's delivery limit", () =>
    Effect.gen(function* () {
      const { arguments: table, dead } = yield* withDeadLetters
      const queue = yield* queueWith(["x"], { type: "quorum", arguments: { ...table, "x-delivery-limit": 2 } })
      let attempts = 0
      yield* Consumer.start(queue, () => Effect.fail(attempts++), { requeueDelay: 1 })
      yield* untilReady(dead, 1)
      expect(attempts).toBe(3)
    }).pipe(connected())
  )

  it.scopedLive("goes by a function of its typed error, and is requeued after a defect or if the function throws", () =>
    Effect.gen(function* () {
      const { arguments: table, dead } = yield* withDeadLetters
      const queue = yield* queueWith(["final", "passing", "defect", "confusing"], { arguments: table })
      const again: Array<string> = []
      const handler = ({ redelivered, text }: Delivery.Delivery) => {
        if (redelivered) return Effect.sync(() => again.push(text))
        return text === "defect" ? Effect.die(text) : Effect.fail(new Declined({ isFinal: text !== "passing" }))
      }
      yield* Consumer.start(queue, handler, {
        requeueDelay: 1,
        onFailure: (error, { text }) =>
          text === "confusing" ? (JSON.parse(text) as never) : error.isFinal ? "reject" : "requeue"
      })
      expect(String((yield* takeWith(yield* witness(), dead.name)).content)).toBe("final")
      yield* eventually(() => again.length === 3)
      expect(again.sort()).toEqual(["confusing", "defect", "passing"])
    }).pipe(connected())
  )

  it.scopedLive("gives a waiting requeue back at once when the consumer stops", () =>
    Effect.gen(function* () {
      const queue = yield* queueWith(["x"])
      const logs: Array<string> = []
      const consumer = Consumer.run(queue, () => Effect.fail("no"), { requeueDelay: "1 hour" })
      yield* Effect.race(
        logged(logs)(consumer),
        eventually(() => logs.length > 0)
      )
      yield* untilReady(queue, 1)
    }).pipe(connected())
  )

  it.scopedLive("never sees a body over the size limit, which is turned down by the policy", () =>
    Effect.gen(function* () {
      const { arguments: table, dead } = yield* withDeadLetters
      const queue = yield* queueWith([], { arguments: table })
      const seen: Array<string> = []
      yield* Consumer.start(queue, ({ text }) => Effect.sync(() => seen.push(text)), { onFailure: "reject" })
      const other = yield* witness()
      other.sendToQueue(queue.name, Buffer.alloc(5000))
      other.sendToQueue(queue.name, Buffer.from("small"))
      expect((yield* takeWith(other, dead.name)).content).toHaveLength(5000)
      yield* eventually(() => seen.length > 0)
      expect(seen).toEqual(["small"])
    }).pipe(connected({ maxMessageSize: 4096 }))
  )
})

describe.concurrent("typed bodies", () => {
  const outcomesOf = (messages: Parameters<typeof fill>[1]) =>
    Effect.gen(function* () {
      const queue = yield* queueWith(messages)
      const outcomes: Array<unknown> = []
      const handler = Consumer.decoded(Order, (value) => Effect.sync(() => outcomes.push(value)))
      yield* Consumer.start(queue, handler, { onFailure: (error) => (outcomes.push(error._tag), "reject") })
      yield* eventually(() => outcomes.length === messages.length)
      return outcomes
    }).pipe(connected())

  it.scopedLive("reads JSON however its encoding is marked", () =>
    Effect.gen(function* () {
      const utf16 = Buffer.from(`\ufeff${json}`, "utf16le")
      const forms = [
        { body: json },
        { body: `\ufeff${json}`, contentType: "application/json" },
        { body: `${JSON.stringify(order, null, "\t").replaceAll("\n", "\r\n")}\r\n`, contentType: "text/plain" },
        { body: json, contentType: "Application/JSON; Charset=UTF-8" },
        { body: json, contentType: 'application/vnd.order+json;charset="utf8"', contentEncoding: "UTF-8" },
        { body: Buffer.from(json, "latin1"), contentType: "application/json; charset=ISO-8859-1" },
        { body: utf16 },
        { body: Buffer.from(utf16).swap16(), contentType: "application/json; charset=utf-8" }
      ]
      expect(yield* outcomesOf(forms)).toEqual(forms.map(() => order))
    })
  )

  it.scopedLive("fails with DecodeFailed rather than guess", () =>
    Effect.gen(function* () {
      const forms = [
        { body: "" },
        { body: "null" },
        { body: json.slice(0, -1) },
        { body: '{"id":"1","name":"x"}' },
        { body: Buffer.from(json, "latin1") },
        { body: json, contentType: "application/json; charset=klingon" }
      ]
      expect(yield* outcomesOf(forms)).toEqual(forms.map(() => "DecodeFailed"))
    })
  )
})
