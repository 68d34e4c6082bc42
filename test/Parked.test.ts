import { describe, expect, it } from "@effect/vitest"
import { Effect, Fiber, Layer } from "effect"
import { Connection, Consumer, type Delivery, type Message, Parked, TestBroker, Topology } from "effect-rabbitmq"
import { brokers } from "./support/bothBrokers.js"
import { ascending, fill, isBasic, logged, poll, proxied, range, takeAll, untilCount } from "./support/consuming.js"
import { connected, uniqueName } from "./support/live.js"
import { eventually } from "./support/loopback.js"
import { atLeast, broker } from "./support/sharedBroker.js"

const AT_ONCE = { onFailure: { retry: [] } }

/** A queue whose parking queue holds the numbers below `count`, as a consumer would have parked them. */
const parkedNumbers = (
  count: number,
  options: { queue?: Topology.QueueOptions; parking?: Topology.QueueOptions<"quorum"> } = {},
  change: (index: number) => Partial<Message.Message> = () => ({})
) =>
  Effect.gen(function* () {
    const queue = yield* Topology.queue(uniqueName(), options.queue)
    const parking = yield* Topology.queue(
      `${queue.name}.parked`,
      options.parking ?? { type: "quorum", deliveryLimit: 2 ** 31 - 1 }
    )
    const headers = { "x-retry-queue": queue.name, "x-retry-count": 1, "x-retry-parked-at": new Date(1000) }
    yield* fill(
      parking,
      range(count).map((index) => ({ body: String(index), headers, ...change(index) }))
    )
    return queue
  })

const numbersOf = (messages: ReadonlyArray<{ readonly text: string }>) => messages.map(({ text }) => parseInt(text))
const listed = (queue: Topology.Named) => Effect.map(Parked.list(queue, { limit: Infinity }), numbersOf)
const isEven = ({ text }: Parked.Message) => Number(text) % 2 === 0

const takenFrom = (queue: Topology.Queue) =>
  Effect.flatMap(queue.status, ({ messageCount }) => Effect.map(takeAll(queue.name, messageCount), numbersOf))

describe.each(brokers)("on $name", ({ run }) => {
  it.scopedLive("finds nothing where nothing was ever parked, and declares nothing", () =>
    Effect.gen(function* () {
      const name = uniqueName()
      const all = Effect.all([Parked.count(name), Parked.list(name), Parked.replay(name), Parked.discard(name)])
      expect(yield* all).toEqual([0, [], 0, 0])
      expect(yield* Effect.flip(Topology.checkQueue(`${name}.parked`))).toMatchObject({ reason: "NotFound" })
      expect(yield* Effect.flip(Parked.list(name, { limit: 0 }))).toMatchObject({ field: "limit" })
      expect(yield* Effect.flip(Parked.count(""))).toMatchObject({ field: "queue" })
    }).pipe(run)
  )

  it.scopedLive("shows what a consumer parked, and replays it whole to that queue alone", () =>
    Effect.gen(function* () {
      const exchange = yield* Topology.exchange(uniqueName(), { type: "fanout" })
      const [queue, other] = yield* Effect.all([Topology.queue(uniqueName()), Topology.queue(uniqueName())])
      yield* Effect.forEach([queue, other], (each) => each.bind(exchange))
      const seen: Array<Delivery.Delivery> = []
      const failTwice = (delivery: Delivery.Delivery) =>
        seen.push(delivery) <= 2 ? Effect.fail(new Error("Unavailable")) : Effect.void
      yield* Consumer.start(queue, failTwice, { onFailure: { retry: [1] } })
      const sent = { routingKey: "order.placed", messageId: "1", expiration: "600000", headers: { own: 1 } }
      yield* exchange.publish({ ...sent, body: "one" })

      const [parked] = yield* poll(Parked.list(queue), (found) => found.length === 1)
      const whole = { ...sent, exchange: exchange.name, text: "one" }
      expect(parked).toMatchObject({ ...whole, attempts: 2, error: "Error: Unavailable", parkedAt: expect.any(Date) })
      yield* poll(Parked.replay(queue), (count) => count === 1)
      yield* eventually(() => seen.length === 3)
      expect(seen[2]).toMatchObject({ ...whole, attempt: 1 })
      expect([yield* Parked.count(queue), (yield* other.status).messageCount]).toEqual([0, 1])
    }).pipe(run)
  )

  it.scopedLive("takes only what `where` and `limit` choose, over several pages", () =>
    Effect.gen(function* () {
      const queue = yield* parkedNumbers(700)
      expect(numbersOf(yield* Parked.list(queue))).toEqual(range(100))
      expect((yield* Parked.list(queue, { where: isEven, limit: 3 })).map(isEven)).toEqual([true, true, true])
      expect(yield* Parked.replay(queue, { where: isEven })).toBe(350)
      expect(yield* Parked.discard(queue, { where: ({ text }) => Number(text) > 10, limit: 340 })).toBe(340)
      const left = ascending(yield* listed(queue))
      expect(left.slice(0, 5)).toEqual([1, 3, 5, 7, 9])
      expect(left.map((each) => each % 2)).toEqual(Array(10).fill(1))
      expect((yield* queue.status).messageCount).toBe(350)
    }).pipe(run)
  )

  it.scopedLive("replays each message once, though all are parked again meanwhile with a higher priority", () =>
    Effect.gen(function* () {
      const queue = yield* parkedNumbers(300, {}, (index) => ({ priority: index < 256 ? 9 : 0 }))
      let calls = 0
      yield* Consumer.start(queue, () => Effect.fail(calls++), { ...AT_ONCE, prefetch: 300 })
      expect(yield* Parked.replay(queue)).toBe(300)
      const again = yield* poll(Parked.list(queue, { limit: 301 }), (found) => found.length === 300)
      expect([calls, new Set(numbersOf(again)).size]).toEqual([300, 300])
      expect(again.filter(({ error }) => error === "")).toEqual([])
    }).pipe(run)
  )

  it.scopedLive("keeps what the queue refuses", () =>
    Effect.gen(function* () {
      const queue = yield* parkedNumbers(5, { queue: { maxLength: 2, overflow: "reject-publish" } })
      expect((yield* Effect.flip(Parked.replay(queue)))._tag).toBe("PublishNacked")
      expect(ascending(yield* listed(queue))).toEqual([2, 3, 4])
      yield* queue.delete()
      expect((yield* Effect.flip(Parked.replay(queue)))._tag).toBe("PublishReturned")
      expect(ascending(yield* listed(queue))).toEqual([2, 3, 4])
    }).pipe(run)
  )

  it.scopedLive("gives everything back if `where` throws", () =>
    Effect.gen(function* () {
      const queue = yield* parkedNumbers(3)
      const exit = yield* Effect.exit(Parked.discard(queue, { where: ({ text }) => text === "0" || JSON.parse("{") }))
      expect([exit._tag, ascending(yield* listed(queue))]).toEqual(["Failure", [0, 1, 2]])
    }).pipe(run)
  )
})

it.effect("needs no time to pass on TestBroker", () =>
  Effect.gen(function* () {
    const queue = yield* parkedNumbers(4)
    expect([yield* listed(queue), yield* Parked.replay(queue, { where: isEven })]).toEqual([range(4), 2])
    expect([yield* Parked.discard(queue), yield* Parked.count(queue)]).toEqual([2, 0])
  }).pipe(Effect.provide(TestBroker.layer))
)

describe("on RabbitMQ", () => {
  it.scopedLive("lists more often than the delivery limit of a parking queue allows", () =>
    Effect.gen(function* () {
      const queue = yield* parkedNumbers(3, { parking: { type: "quorum", deliveryLimit: 12 } })
      for (const _ of range(15)) expect(yield* listed(queue)).toEqual([0, 1, 2])
      const [first] = yield* Parked.list(queue)
      expect(first).toMatchObject({ attempts: 1, parkedAt: new Date(1000) })
      if (atLeast("4.3")) expect(first!.headers["x-delivery-count"] ?? 0).toBe(0)
    }).pipe(connected())
  )

  it.scopedLive("leaves a message that it cannot copy, says so, and replays the rest", () => {
    const lines: Array<string> = []
    return Effect.gen(function* () {
      const queue = yield* parkedNumbers(3, {}, (index) => (index === 1 ? { body: "1".padEnd(5000) } : {}))
      const strict = Layer.fresh(Connection.layer({ url: broker.url, maxMessageSize: 1000 }))
      expect(yield* Effect.provide(Parked.replay(queue), strict)).toBe(2)
      expect((yield* Parked.list(queue)).map(({ body }) => body.length)).toEqual([5000])
      expect(lines.join()).toContain("maxMessageSize")
    }).pipe(connected(), logged(lines))
  })

  it.scopedLive("holds only so many bytes at a time, when large messages follow small ones", () =>
    Effect.gen(function* () {
      const queue = yield* parkedNumbers(5, {}, (index) => ({ body: String(index).padEnd(index === 0 ? 1 : 6e6) }))
      expect(yield* Parked.replay(queue)).toBe(5)
      expect(yield* takenFrom(queue)).toEqual(range(5))
    }).pipe(connected())
  )

  it.scopedLive("acks nothing before its confirm, and makes no duplicate when it is interrupted", () =>
    proxied((proxy) =>
      Effect.gen(function* () {
        const queue = yield* parkedNumbers(300)
        const frames = proxy.record()
        const acks = (direction: string) =>
          frames.filter((each) => isBasic("ack")(each) && each.direction === direction)
        proxy.intercept((frame) => (isBasic("ack")(frame) && frame.direction === "toClient" ? "hold" : "forward"))
        const replay = yield* Effect.fork(Parked.replay(queue))
        yield* connected()(untilCount(queue.name, 256))
        expect(acks("toBroker")).toEqual([])
        yield* Fiber.interruptFork(replay)
        proxy.intercept(undefined)
        proxy.release("toClient")
        expect((yield* Fiber.await(replay))._tag).toBe("Failure")
        expect([...(yield* takenFrom(queue)), ...ascending(yield* listed(queue))]).toEqual(range(300))
      })
    )
  )

  it.scopedLive.each([
    ["deliver", "toClient", 300],
    ["publish", "toBroker", 200],
    ["ack", "toClient", 1],
    ["ack", "toBroker", 1]
  ] as const)("finishes a replay with nothing lost, after a cut at a %s %s", ([method, direction, nth]) =>
    proxied((proxy) =>
      Effect.gen(function* () {
        const queue = yield* parkedNumbers(600)
        let seen = 0
        proxy.intercept((frame) =>
          isBasic(method)(frame) && frame.direction === direction && ++seen === nth ? "cut" : "forward"
        )
        expect(yield* Parked.replay(queue, { where: isEven })).toBeGreaterThanOrEqual(300)
        expect(seen).toBeGreaterThan(nth)
        expect(new Set(yield* takenFrom(queue))).toEqual(new Set(range(300).map((half) => 2 * half)))
        expect(new Set(yield* listed(queue))).toEqual(new Set(range(300).map((half) => 2 * half + 1)))
      })
    )
  )

  it.scopedLive("finds the messages of a queue that was too slow to be counted", () =>
    proxied((proxy) =>
      Effect.gen(function* () {
        const queue = yield* parkedNumbers(300, {}, () => ({ headers: { "x-retry-parked-at": new Date() } }))
        const asIfSlow = <A, E, R>(call: Effect.Effect<A, E, R>) =>
          Effect.suspend(() => {
            proxy.intercept(({ classId, methodId, payload }) => {
              if (classId === 50 && methodId === 11) {
                payload.fill(0, payload.length - 8)
                proxy.intercept(undefined)
              }
              return "forward"
            })
            return call
          })
        expect(yield* asIfSlow(Parked.count(queue))).toBe(0)
        expect(ascending(yield* asIfSlow(listed(queue)))).toEqual(range(300))
        expect(yield* asIfSlow(Parked.replay(queue))).toBe(300)
      })
    )
  )

  it.scopedLive("gives up on a queue that answers no get, and keeps that off the main socket", () =>
    Effect.gen(function* () {
      const queue = yield* connected()(parkedNumbers(3))
      const options = { publishSocket: "shared", requestTimeout: 1000, closeTimeout: 100 } as const
      yield* proxied((proxy) => {
        const sockets = new Set<number>()
        proxy.intercept(({ classId, connection, methodId }) =>
          classId === 60 && methodId === 70 ? (sockets.add(connection), "drop") : "forward"
        )
        return Effect.map(Effect.flip(Parked.list(queue.name)), (error) =>
          expect([error._tag, sockets.has(1)]).toEqual(["RequestTimeout", false])
        )
      }, options)
    })
  )

  it.scopedLive("waits for the messages that a lost socket still holds", () =>
    proxied((proxy) =>
      Effect.gen(function* () {
        const queue = yield* parkedNumbers(3)
        let closeBrokerSide: (() => void) | undefined
        const cutOnce = () => ((closeBrokerSide ??= proxy.halfCut()), true)
        const frames = proxy.record()
        const list = yield* Effect.fork(Parked.list(queue, { where: cutOnce }))
        const checks = () => frames.filter(({ classId, methodId }) => classId === 50 && methodId === 11).length
        // One count at the start, two declarations of the recovery, and two counts that find nothing.
        yield* eventually(() => checks() >= 5)
        closeBrokerSide!()
        expect(ascending(numbersOf(yield* Fiber.join(list)))).toEqual([0, 1, 2])
        expect(yield* Parked.count(queue)).toBe(3)
      })
    )
  )
})
