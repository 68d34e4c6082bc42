import { describe, expect, it } from "@effect/vitest"
import { Chunk, Duration, Effect, Fiber, Schedule } from "effect"
import { AmqpError, Channel, Connection, Publisher, Recovery } from "effect-rabbitmq"
import { connected, faultProxy, quietly } from "../support/live.js"
import { eventually } from "../support/loopback.js"
import { collect, eager, newQueue, proxied, takeDown, watched } from "./support.js"

const delaysOf = (schedule: Schedule.Schedule<number>, count: number) =>
  Effect.map(Schedule.run(Schedule.delays(schedule), 0, Array<void>(count).fill(undefined)), (delays) =>
    Chunk.toArray(delays).map(Duration.toMillis)
  )

/** A schedule that lists its outputs, which count the attempts since it last started afresh. */
const counting = (steps: Array<number>) => Schedule.tapOutput(eager, (step) => Effect.sync(() => steps.push(step)))

describe("Recovery.backoff", () => {
  it.effect("multiplies the delay up to the cap, and shortens each by at most a quarter", () =>
    Effect.gen(function* () {
      const delays = yield* delaysOf(Recovery.backoff({ initial: "1 second", factor: 3, max: "20 seconds" }), 5)
      for (const [index, full] of [1000, 3000, 9000, 20_000, 20_000].entries()) {
        expect(delays[index]).toBeGreaterThanOrEqual(0.75 * full - 1)
        expect(delays[index]).toBeLessThanOrEqual(full + 1)
      }
    })
  )

  it.effect("by default goes on for ever, with jitter, at 30 seconds at most", () =>
    Effect.gen(function* () {
      const late = (yield* delaysOf(Recovery.backoff(), 2000)).slice(10)
      expect(late).toHaveLength(1990)
      expect(late.every((delay) => delay >= 22_499 && delay <= 30_001)).toBe(true)
      expect(new Set(late).size).toBeGreaterThan(100)
    })
  )

  it.each([{ factor: 0.5 }, { factor: NaN }, { attempts: -1 }, { attempts: NaN }, { initial: -1 }, { max: NaN }])(
    "refuses %o, which would spin or never retry",
    (options) => expect(() => Recovery.backoff(options)).toThrow(AmqpError.InvalidInput)
  )
})

describe.concurrent("the recovery schedule", () => {
  it.scopedLive("gets the loss as its input, and then the failure of each attempt", () => {
    const inputs: Array<AmqpError.ConnectionClosed | AmqpError.ConnectError> = []
    const schedule = Schedule.tapInput(eager, (input: (typeof inputs)[number]) => Effect.sync(() => inputs.push(input)))
    return proxied({ recovery: { schedule } }, (proxy, client) =>
      Effect.gen(function* () {
        yield* takeDown(proxy, client)
        yield* eventually(() => inputs.length >= 2)
        expect(inputs[0]).toMatchObject({ _tag: "ConnectionClosed", closedBy: "network" })
        expect(inputs[1]).toMatchObject({ _tag: "ConnectionFailed", reason: "Refused" })
      })
    )
  })

  it.scopedLive("fails every waiting and later operation with the last cause when it ends", () =>
    proxied({ recovery: { schedule: Recovery.backoff({ initial: 20, attempts: 3 }) } }, (proxy, client) =>
      Effect.gen(function* () {
        const queue = yield* newQueue()
        const consumer = yield* collect(queue)
        const publisher = yield* Publisher.make()
        const channel = yield* Channel.make()
        const message = { exchange: "", routingKey: queue.name, body: "x" }
        const operations: Array<Effect.Effect<unknown, unknown, Connection.Connection>> = [
          consumer.join,
          publisher.publish(message),
          channel.publish(message),
          channel.checkQueue(queue),
          queue.publish(message),
          queue.get(),
          newQueue(),
          Effect.scoped(Publisher.make()),
          Effect.scoped(collect(queue)),
          client.connection.updateSecret("guest")
        ]
        const failures = Effect.forEach(operations, Effect.flip, { concurrency: "unbounded" })
        yield* takeDown(proxy, client)
        const lastCause = { _tag: "ConnectionClosed", closedBy: "network", cause: { reason: "Refused" } }
        for (const error of [...(yield* failures), ...(yield* failures)]) expect(error).toMatchObject(lastCause)

        yield* client.seen("Closed")
        expect(client.all("Reconnecting").map(({ attempt }) => attempt)).toEqual([1, 2, 3])
        expect(yield* client.connection.state).toMatchObject({ _tag: "Closed", cause: lastCause })
      })
    )
  )

  it.scopedLive("keeps backing off while connections die right after opening", () => {
    const steps: Array<number> = []
    return proxied({ recovery: { schedule: counting(steps), stableAfter: "1 hour" } }, (proxy, client) =>
      Effect.gen(function* () {
        for (let round = 0; round < 3; round++) yield* client.survive(() => proxy.cut())
        expect(steps).toEqual([0, 1, 2])
        expect(client.all("Reconnecting").map(({ attempt }) => attempt)).toEqual([1, 2, 3])
      })
    )
  })

  it.scopedLive("starts afresh once a connection has stayed healthy", () => {
    const steps: Array<number> = []
    return proxied({ recovery: { schedule: counting(steps), stableAfter: 0 } }, (proxy, client) =>
      Effect.gen(function* () {
        for (let round = 0; round < 3; round++) yield* client.survive(() => proxy.cut())
        expect(steps).toEqual([0, 0, 0])
        expect(client.all("Reconnecting").map(({ attempt }) => attempt)).toEqual([1, 1, 1])
      })
    )
  })

  it.scopedLive("closes the connection for good if it throws", () => {
    const schedule = Schedule.tapInput(eager, () => Effect.die("broken"))
    return proxied({ recovery: { schedule } }, (proxy, client) =>
      Effect.gen(function* () {
        proxy.cut()
        yield* client.seen("Closed")
        expect(yield* Effect.flip(newQueue())).toMatchObject({ _tag: "ConnectionClosed", closedBy: "network" })
      })
    )
  })

  it.scopedLive("lets timers run even if it never waits and attempts fail without I/O", () =>
    Effect.gen(function* () {
      const proxy = yield* faultProxy()
      let isListed = true
      const url = Effect.suspend(() => (isListed ? Effect.succeed(proxy.url) : Effect.fail("gone")))
      yield* Effect.gen(function* () {
        const client = yield* watched
        isListed = false
        proxy.cut()
        yield* client.seen("Reconnecting", 20)
        yield* client.survive(() => (isListed = true))
      }).pipe(connected({ url, recovery: { schedule: Schedule.forever } }))
    })
  )

  it.scopedLive("is off with `recovery: false`", () =>
    proxied({ recovery: false }, (proxy, client) =>
      Effect.gen(function* () {
        const consumer = yield* collect(yield* newQueue())
        proxy.cut()
        const lost = { _tag: "ConnectionClosed", closedBy: "network" }
        expect(yield* Effect.flip(consumer.join)).toMatchObject(lost)
        expect(yield* Effect.flip(newQueue())).toMatchObject(lost)
        yield* client.seen("Closed")
        expect(client.tags).toEqual(["Connected", "Disconnected", "Closed"])
        expect(proxy.accepted).toBe(1)
      })
    )
  )

  it.scopedLive("leaves a request that outlasts its deadline with a timeout that names the outage", () =>
    proxied({ requestTimeout: 300 }, (proxy, client) =>
      Effect.gen(function* () {
        yield* takeDown(proxy, client)
        const error = yield* Effect.flip(newQueue())
        expect(error).toMatchObject({ _tag: "RequestTimeout", detail: "The connection was down" })
      })
    )
  )
})

describe.concurrent("the first connect", () => {
  it.scopedLive("tries each host once, whatever the recovery schedule", () =>
    Effect.gen(function* () {
      const proxies = yield* Effect.all([faultProxy(), faultProxy()])
      for (const proxy of proxies) proxy.intercept(() => "cut")
      const url = proxies.map((proxy) => proxy.url)
      const error = yield* Effect.flip(Connection.make({ url, recovery: { schedule: eager } }))
      expect(error._tag).toBe("ConnectionFailed")
      expect(proxies.map((proxy) => proxy.accepted)).toEqual([1, 1])
    })
  )

  it.scopedLive("is retried on a schedule of its own", () =>
    Effect.gen(function* () {
      const proxy = yield* faultProxy()
      proxy.intercept(({ connection }) => (connection <= 3 ? "cut" : "forward"))
      const connection = yield* Connection.make({ url: proxy.url, connectSchedule: eager })
      expect((yield* connection.state)._tag).toBe("Connected")
      expect(proxy.accepted).toBe(4)
    }).pipe(quietly)
  )

  it.scopedLive("fails with the last error when that schedule ends", () =>
    Effect.gen(function* () {
      const proxy = yield* faultProxy()
      const connectSchedule = Recovery.backoff({ initial: 1, attempts: 2 })
      const error = yield* Effect.flip(Connection.make({ url: proxy.url, password: "wrong", connectSchedule }))
      expect(error._tag).toBe("AuthenticationFailed")
      expect(proxy.accepted).toBe(3)
    }).pipe(quietly)
  )

  it.scopedLive("leaves no connection in the scope when it is interrupted", () =>
    Effect.gen(function* () {
      const proxy = yield* faultProxy()
      proxy.hold("toClient")
      const connecting = yield* Effect.fork(Connection.make({ url: proxy.url }))
      yield* eventually(() => proxy.connections === 1)
      yield* Fiber.interrupt(connecting)
      yield* eventually(() => proxy.connections === 0)
    })
  )
})
