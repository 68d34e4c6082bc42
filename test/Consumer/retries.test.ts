import { describe, expect, it } from "@effect/vitest"
import { Data, Effect, Option, Schedule, Schema } from "effect"
import { Consumer, type Delivery, Message, Topology } from "effect-rabbitmq"
import { ByteReader } from "../../src/internal/bytes/byteReader.js"
import { readTable } from "../../src/internal/amqp091/wire/decodeTable.js"
import {
  fill,
  isBasic,
  logged,
  poll,
  proxied,
  queueWith,
  settlements,
  takeWith,
  untilCount,
  untilReady
} from "../support/consuming.js"
import type { TappedFrame } from "../support/FaultProxy.js"
import { connected, uniqueName, witness } from "../support/live.js"
import { eventually } from "../support/loopback.js"

class Declined extends Data.TaggedError("Declined")<{ readonly message: string }> {}

const failing =
  (seen: Array<Delivery.Delivery>, message = "card\nexpired") =>
  (delivery: Delivery.Delivery) =>
    Effect.suspend(() => (seen.push(delivery), new Declined({ message })))

const classic = (...retry: Array<number>) => ({ onFailure: { retry, queueType: "classic" } }) as const

const [PASSIVE, DURABLE] = [1, 2]

const declarations = (frames: ReadonlyArray<TappedFrame>) =>
  frames
    .filter(({ classId, methodId }) => classId === 50 && methodId === 10)
    .map(({ payload }) => {
      const reader = new ByteReader(payload.subarray(6))
      const name = reader.shortString()
      return { name, flags: reader.u8(), arguments: readTable(reader, "refuse") }
    })
    .filter(({ flags }) => flags !== PASSIVE)

describe.concurrent("the stored format of retries", () => {
  it.scopedLive("has these queues and arguments", () =>
    proxied((proxy) =>
      Effect.gen(function* () {
        const frames = proxy.record()
        const [{ name: a }, { name: b }] = [yield* queueWith([]), yield* queueWith([])]
        frames.length = 0
        yield* Consumer.start(a, () => Effect.void, { onFailure: { retry: ["90 seconds", "90 seconds"] } })
        yield* Consumer.start(b, () => Effect.void, classic(1500))
        const back = (queue: string) => ({ "x-dead-letter-exchange": "", "x-dead-letter-routing-key": queue })
        const quorum = { "x-queue-type": "quorum", "x-delivery-limit": 2_147_483_647 }
        const safely = { "x-dead-letter-strategy": "at-least-once", "x-overflow": "reject-publish" }
        expect(declarations(frames)).toEqual(
          Object.entries({
            [`${a}.retry.90000`]: { ...quorum, ...back(a), ...safely, "x-message-ttl": 90_000 },
            [`${a}.parked`]: quorum,
            [`${b}.retry.1500`]: { "x-queue-type": "classic", ...back(b), "x-message-ttl": 1500 },
            [`${b}.parked`]: { "x-queue-type": "classic" }
          }).map(([name, table]) => ({ name, flags: DURABLE, arguments: table }))
        )
      })
    )
  )

  it.scopedLive("has these headers on a waiting and on a parked message", () =>
    Effect.gen(function* () {
      const queue = yield* queueWith([])
      const exchange = yield* Topology.exchange(uniqueName(), { type: "topic" })
      yield* queue.bind(exchange, { routingKey: "#" })
      yield* Consumer.start(queue, failing([]), {
        onFailure: (_, { text }) => classic(...(text === "wait" ? [600_000] : [])).onFailure
      })
      for (const body of ["wait", "park"]) {
        yield* exchange.publish({ body, routingKey: "a.b", expiration: 500_000, headers: { own: 1, CC: ["c"] } })
      }
      yield* poll(Effect.isSuccess(Topology.checkQueue(`${queue.name}.parked`)), Boolean)
      const other = yield* witness()
      const parked = (yield* takeWith(other, `${queue.name}.parked`)).properties
      const waiting = (yield* takeWith(other, `${queue.name}.retry.600000`)).properties
      const headers = {
        own: 1,
        "x-retry-queue": queue.name,
        "x-retry-count": 1,
        "x-retry-exchange": exchange.name,
        "x-retry-routing-key": "a.b",
        "x-retry-error": "Declined: card expired",
        "x-retry-expiration": "500000",
        "x-retry-cc": ["c"]
      }
      expect(waiting.headers).toEqual(headers)
      expect(parked.headers).toEqual({
        ...headers,
        "x-retry-parked-at": { "!": "timestamp", value: expect.any(Number) as number }
      })
      expect([waiting.expiration, parked.expiration]).toEqual([undefined, undefined])
    }).pipe(connected())
  )

  it.scopedLive("is read from its own queue's headers only, and starts afresh after parking", () =>
    Effect.gen(function* () {
      const queue = yield* queueWith([])
      const own = { "x-retry-queue": queue.name, "x-retry-count": 2, "x-retry-routing-key": "first" }
      const variants = [{}, { "x-retry-queue": "other" }, { "x-retry-parked-at": new Date() }, { "x-retry-count": "x" }]
      yield* fill(
        queue,
        variants.map((variant) => ({ body: "", headers: { ...own, ...variant } }))
      )
      const seen: Array<string> = []
      yield* Consumer.start(queue, (d) => Effect.sync(() => seen.push(`${d.attempt} ${d.routingKey}`)))
      yield* eventually(() => seen.length === 4)
      expect(seen).toEqual(["3 first", `1 ${queue.name}`, "1 first", "1 first"])
    }).pipe(connected())
  )
})

describe.concurrent("a retry policy", () => {
  for (const queueType of ["quorum", "classic"] as const) {
    it.scopedLive(`returns a message whole, to its own queue only, then parks it (${queueType})`, () =>
      Effect.gen(function* () {
        const exchange = yield* Topology.exchange(uniqueName(), { type: "fanout" })
        const [queue, bystander] = [yield* queueWith([], { type: queueType }), yield* queueWith([])]
        yield* Effect.all([queue.bind(exchange), bystander.bind(exchange)])
        const properties = {
          routingKey: "order.new",
          messageId: "m",
          correlationId: "c",
          replyTo: "r",
          contentType: "text/plain",
          priority: 3,
          persistent: true,
          expiration: "500000",
          userId: "guest",
          timestamp: new Date(1_700_000_000_000),
          headers: { nested: { list: [1, "a"] }, big: 2n ** 60n }
        }
        const seen: Array<Delivery.Delivery> = []
        yield* Consumer.start(queue, failing(seen), { onFailure: { retry: [20, 20, 0, 20], queueType } })
        yield* exchange.publish({ ...properties, body: "x" })
        const parked = yield* takeWith(yield* witness(), `${queue.name}.parked`)
        expect(parked.properties).toMatchObject({ messageId: "m", headers: { "x-retry-count": 5 } })
        expect(seen.map((d) => d.attempt)).toEqual([1, 2, 3, 4, 5])
        for (const delivery of seen)
          expect(delivery).toMatchObject({ ...properties, exchange: exchange.name, text: "x" })
        expect((yield* bystander.status).messageCount).toBe(1)
      }).pipe(connected())
    )
  }

  it.scopedLive("holds no prefetch slot during the wait, which outlasts the consumer", () =>
    Effect.gen(function* () {
      const queue = yield* queueWith(["a", "b", "c"])
      const seen: Array<Delivery.Delivery> = []
      yield* Effect.race(
        Consumer.run(queue, failing(seen), { ...classic(600_000), prefetch: 1 }),
        eventually(() => seen.length === 3)
      )
      yield* untilReady(yield* Topology.checkQueue(`${queue.name}.retry.600000`), 3)
      expect((yield* queue.status).messageCount).toBe(0)
    }).pipe(connected())
  )

  it.scopedLive("acks the original only after its copy is confirmed", () =>
    proxied((proxy) =>
      Effect.gen(function* () {
        const queue = yield* queueWith(["x"])
        const frames = proxy.record()
        proxy.intercept((frame) => (frame.direction === "toClient" && isBasic("ack")(frame) ? "hold" : "forward"))
        yield* Consumer.start(queue, failing([]), classic())
        yield* takeWith(yield* witness(), `${queue.name}.parked`)
        yield* eventually(() => frames.some(isBasic("ack")))
        expect(settlements(frames)).toEqual([])
        proxy.release("toClient")
        yield* eventually(() => settlements(frames).length > 0)
        expect(settlements(frames)).toEqual(["ack 1"])
      })
    )
  )

  it.scopedLive("takes a finite Schedule, and comes to the same queues each time in spite of jitter", () =>
    proxied((proxy) =>
      Effect.gen(function* () {
        const queue = yield* queueWith([])
        const suffixesOf = (retry: Schedule.Schedule<unknown>) =>
          Effect.gen(function* () {
            const frames = proxy.record()
            yield* Consumer.start(queue, () => Effect.void, { onFailure: { retry, queueType: "classic" } })
            return declarations(frames).map(({ name }) => name.slice(queue.name.length))
          })
        const doubling = Schedule.intersect(Schedule.exponential("1 second"), Schedule.recurs(3))
        expect(yield* suffixesOf(doubling)).toEqual([".retry.1000", ".retry.2000", ".retry.4000", ".parked"])
        expect(yield* suffixesOf(Schedule.jittered(doubling))).toEqual(yield* suffixesOf(Schedule.jittered(doubling)))
      })
    )
  )

  it.scopedLive("parks a body that does not decode at once, but retries when some other body does not", () =>
    Effect.gen(function* () {
      const queue = yield* queueWith(["{", "1"])
      const handler = Consumer.decoded(Schema.Number, () => Message.decode(Schema.Number, { body: Buffer.from("{") }))
      yield* Consumer.start(queue, handler, classic(1))
      const other = yield* witness()
      for (const [body, count] of Object.entries({ "{": 1, "1": 2 }).reverse()) {
        const { content, properties } = yield* takeWith(other, `${queue.name}.parked`)
        expect([String(content), properties.headers!["x-retry-count"]]).toEqual([body, count])
        expect(properties.headers!["x-retry-error"]).toMatch(/^DecodeFailed: /)
      }
    }).pipe(connected())
  )

  it.scopedLive("parks a message whose error is too long for a header", () =>
    Effect.gen(function* () {
      const queue = yield* queueWith(["x"])
      yield* Consumer.start(queue, failing([], `a${"😀".repeat(100_000)}`), classic())
      const { properties } = yield* takeWith(yield* witness(), `${queue.name}.parked`)
      expect(properties.headers!["x-retry-error"]).toMatch(/^Declined: a(😀){200,250}$/u)
    }).pipe(connected())
  )

  it.scopedLive("declares a waiting and a parking queue again that somebody has deleted", () =>
    Effect.gen(function* () {
      const queue = yield* queueWith([])
      const seen: Array<Delivery.Delivery> = []
      yield* Consumer.start(queue, failing(seen), classic(5))
      const other = yield* witness()
      for (const suffix of ["retry.5", "parked"])
        yield* Effect.promise(() => other.deleteQueue(`${queue.name}.${suffix}`))
      yield* fill(queue, ["x"])
      yield* untilCount(`${queue.name}.parked`, 1)
      yield* Topology.checkQueue(`${queue.name}.retry.5`)
      expect(seen.map((d) => d.attempt)).toEqual([1, 2])
    }).pipe(connected())
  )

  it.scopedLive("retries a message that has expired from this very queue before", () =>
    Effect.gen(function* () {
      const dead = yield* queueWith([])
      const queue = yield* queueWith([{ body: "x", expiration: 0 }], {
        arguments: { "x-dead-letter-exchange": "", "x-dead-letter-routing-key": dead.name }
      })
      yield* untilReady(dead, 1)
      const expired = Option.getOrThrow(yield* dead.get({ noAck: true }))
      yield* queue.publish({ ...expired.properties, body: expired.body })
      yield* Consumer.start(queue, failing([]), classic(1))
      const { properties } = yield* takeWith(yield* witness(), `${queue.name}.parked`)
      expect(properties.headers!["x-retry-count"]).toBe(2)
    }).pipe(connected())
  )

  it.scopedLive("keeps the original until its copy can be stored", () =>
    Effect.gen(function* () {
      const queue = yield* queueWith(["x"])
      const obstacle = yield* Topology.queue(`${queue.name}.parked`, { arguments: { "x-max-length": 1 } })
      const [seen, logs]: [Array<Delivery.Delivery>, Array<string>] = [[], []]
      yield* Consumer.start(queue, failing(seen), { onFailure: () => classic().onFailure }).pipe(logged(logs))
      yield* eventually(() => logs.some((line) => line.includes("It is kept unsettled")))
      yield* obstacle.delete()
      yield* poll(Effect.option(obstacle.status), (status) => status._tag === "Some" && status.value.messageCount === 1)
      expect(seen).toHaveLength(1)
    }).pipe(connected())
  )

  it.scopedLive("fails the start if it cannot work", () =>
    Effect.gen(function* () {
      const refusal = (queue: Topology.Named, retry: unknown) =>
        Effect.flip(Consumer.run(queue, () => Effect.void, { onFailure: { retry: retry as [] } }))
      const cases = [
        [refusal("q", Schedule.exponential("1 second")), /must end/],
        [refusal("q", Schedule.forever), /must end/],
        [refusal("q", [-1]), /retry\[0\]/],
        [refusal("q", [Infinity]), /onFailure\.retry/],
        [refusal("q", 3), /list of delays/],
        [refusal("q".repeat(250), [1]), /255 bytes/],
        [refusal(yield* Topology.temporaryQueue(), [1]), /server-named/]
      ] as const
      for (const [refused, message] of cases) {
        expect(yield* refused).toMatchObject({
          _tag: "InvalidInput",
          message: expect.stringMatching(message) as string
        })
      }
    }).pipe(connected())
  )

  it.scopedLive("leaves no queues behind for a queue that does not exist", () =>
    Effect.gen(function* () {
      const name = uniqueName()
      expect(yield* Effect.flip(Consumer.run(name, () => Effect.void, classic(1)))).toMatchObject({
        reason: "NotFound"
      })
      expect(yield* Effect.isSuccess(Topology.checkQueue(`${name}.parked`))).toBe(false)
    }).pipe(connected())
  )
})

it.scopedLive("a retry has the body as it came, whatever the handler did to it", () =>
  Effect.gen(function* () {
    const queue = yield* queueWith(["hello", "x".repeat(1_000_000)])
    const retried: Array<string> = []
    const handler = ({ attempt, body, text }: Delivery.Delivery) => {
      if (attempt > 1) return Effect.sync(() => retried.push(`${text.slice(0, 5)} ${body.length}`))
      if (body.length === 5) body.reverse()
      else structuredClone(body, { transfer: [body.buffer as ArrayBuffer] })
      return Effect.fail("no")
    }
    yield* Consumer.start(queue, handler, classic(0))
    yield* eventually(() => retried.length === 2)
    expect(retried).toEqual(["hello 5", "xxxxx 1000000"])
  }).pipe(connected())
)
