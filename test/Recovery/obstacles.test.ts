import { describe, expect, it } from "@effect/vitest"
import { Effect, Fiber, Stream } from "effect"
import { Channel, Consumer, Topology } from "effect-rabbitmq"
import { methods } from "../../src/internal/amqp091/wire/methods.js"
import { connected, uniqueName, witness } from "../support/live.js"
import { eventually } from "../support/loopback.js"
import { type Received, ScriptedPeer } from "../support/ScriptedPeer.js"
import { collect, eager, methodOf, newExchange, newQueue, outage, proxied, replayed, watched } from "./support.js"

const hasOneConsumer = (queue: Topology.Queue) =>
  Effect.repeat(Effect.delay(queue.status, 5), { until: ({ consumerCount }) => consumerCount === 1 })

describe.concurrent("a fault during recovery", () => {
  it.scopedLive("is recovered from, at whichever frame it strikes", () =>
    proxied({}, (proxy, client) =>
      Effect.gen(function* () {
        const exchange = yield* newExchange({ type: "fanout", durable: false })
        const queues = yield* Effect.all([Topology.temporaryQueue(), newQueue()])
        for (const queue of queues) yield* queue.bind(exchange)
        const consumers = yield* Effect.forEach(queues, (queue) => collect(queue))

        // Each connection gets one frame further than the last, until one gets all the way.
        let [connection, passed, resumed] = [0, 0, 0]
        proxy.intercept((frame) => {
          if (frame.connection !== connection) [connection, passed, resumed] = [frame.connection, 0, 0]
          // A recovery does not wait for the close of the replay's channel, whose answer may so come after its end.
          if (resumed === consumers.length) return "forward"
          if (methodOf(frame) === "basic.consume-ok") resumed++
          return ++passed < connection - 1 ? "forward" : "cut"
        })
        proxy.cut()
        const isRecovered = () => client.tags.includes("Recovered")
        // Each attempt gets a wait of its own, as dozens of them can outlast one.
        while (!isRecovered()) {
          const { accepted } = proxy
          yield* eventually(() => isRecovered() || proxy.accepted > accepted)
        }
        proxy.intercept(undefined)
        expect(proxy.accepted).toBeGreaterThan(30)

        yield* Effect.forEach(queues, hasOneConsumer)
        yield* exchange.publish({ routingKey: "", body: "whole" })
        for (const consumer of consumers) yield* consumer.got("whole")
        expect(proxy.connections).toBe(2)
        expect(client.all("RecoveryFailed")).toEqual([])
        expect(client.all("Recovered")).toHaveLength(1)
        expect(client.all("Disconnected")).toHaveLength(client.all("Connected").length - 1)
      })
    )
  )

  for (const reply of ["exchange.declare-ok", "queue.declare-ok", "queue.bind-ok", "basic.consume-ok"]) {
    it.scopedLive(`is waited out when ${reply} comes after the request's deadline`, () =>
      proxied({ requestTimeout: "4 seconds" }, (proxy, client) =>
        Effect.gen(function* () {
          const [exchange, queue] = yield* Effect.zip(newExchange(), Topology.temporaryQueue())
          yield* queue.bind(exchange)
          const consumer = yield* collect(queue)

          let heldOn: number | undefined
          let hasGivenUp = false
          proxy.intercept((frame) => {
            hasGivenUp ||= frame.channel === heldOn && methodOf(frame) === "channel.close"
            if (heldOn !== undefined || methodOf(frame) !== reply) return "forward"
            heldOn = frame.channel
            return "hold"
          })
          proxy.cut()
          yield* eventually(() => hasGivenUp)
          expect((yield* client.connection.state)._tag).toBe("Recovering")
          yield* client.survive(() => proxy.release("toClient"))

          yield* hasOneConsumer(queue)
          yield* exchange.publish({ routingKey: "", body: "whole" })
          yield* consumer.got("whole")
          expect(client.all("RecoveryFailed")).toEqual([])
          expect(proxy.accepted).toBe(3)
        })
      )
    )
  }
})

describe.concurrent("what the old connection still holds", () => {
  it.scopedLive("an exclusive queue is retried, while other consumers carry on", () =>
    proxied({}, (proxy, client) =>
      Effect.gen(function* () {
        const exchange = yield* newExchange({ autoDelete: true })
        const [locked, free] = yield* Effect.zip(newQueue({ exclusive: true }), Topology.temporaryQueue())
        yield* locked.bind(exchange)
        const [ofLocked, ofFree] = yield* Effect.zip(collect(locked), collect(free))
        const frames = proxy.record()
        const release = proxy.halfCut()
        yield* eventually(() => replayed(frames).filter((line) => line === `queue.declare ${locked.name}`).length >= 4)
        yield* free.publish({ body: "meanwhile" })
        yield* ofFree.got("meanwhile")
        expect((yield* client.connection.state)._tag).toBe("Recovering")

        yield* client.survive(release)
        yield* exchange.publish({ routingKey: "", body: "unlocked" })
        yield* ofLocked.got("unlocked")
        expect(client.all("RecoveryFailed")).toEqual([])
        expect(proxy.accepted).toBe(3)
      })
    )
  )

  it.scopedLive("an exclusive consumer is retried, and its auto-delete queue comes back with its binding", () =>
    proxied({}, (proxy, client) =>
      Effect.gen(function* () {
        const [exchange, queue] = yield* Effect.zip(newExchange(), newQueue({ autoDelete: true }))
        yield* queue.bind(exchange)
        const consumer = yield* collect(queue, { exclusive: true })
        const frames = proxy.record()
        const release = proxy.halfCut()
        yield* eventually(() => replayed(frames).filter((line) => line.startsWith("basic.consume")).length >= 3)
        yield* client.survive(release)
        yield* exchange.publish({ routingKey: "", body: "mine" })
        yield* consumer.got("mine")
      })
    )
  )

  it.scopedLive("a server-named queue that goes with it in the middle of the replay is made anew", () =>
    proxied({}, (proxy, client) =>
      Effect.gen(function* () {
        const other = yield* witness()
        const [exchange, queue] = yield* Effect.zip(newExchange(), Topology.queue(""))
        for (const routingKey of ["a", "b"]) yield* queue.bind(exchange, { routingKey })
        let isHeld = false
        proxy.intercept((frame) => (!isHeld && (isHeld = methodOf(frame) === "queue.bind") ? "hold" : "forward"))
        proxy.cut()
        yield* eventually(() => isHeld)
        yield* Effect.promise(() => other.deleteQueue(queue.name))
        yield* client.survive(() => proxy.release("toBroker"))
        expect(client.all("RecoveryFailed")).toEqual([])
        for (const routingKey of ["a", "b"]) yield* exchange.publish({ routingKey, body: "" })
        expect(yield* queue.delete()).toBe(2)
      })
    )
  )
})

describe.concurrent("an entity that cannot come back", () => {
  it.scopedLive("is tried once and reported, and the rest recovers", () =>
    proxied({}, (proxy, client) =>
      Effect.gen(function* () {
        const other = yield* witness()
        const [exchange, replaced] = yield* Effect.zip(newExchange(), newQueue({ maxLength: 1 }))
        const foreign = uniqueName()
        yield* Effect.promise(() => other.assertExchange(foreign, "direct"))
        const queue = yield* Topology.temporaryQueue()
        yield* queue.bind(foreign)
        yield* queue.bind("amq.direct", { routingKey: foreign })
        const consumer = yield* collect(queue)
        const frames = proxy.record()
        const meddle = async () => {
          await other.deleteExchange(foreign)
          await other.deleteExchange(exchange.name)
          await other.assertExchange(exchange.name, "fanout")
          await other.deleteQueue(replaced.name)
          await other.assertQueue(replaced.name, { maxLength: 2 })
        }
        yield* outage(proxy, client, Effect.promise(meddle))

        expect(client.all("RecoveryFailed")).toMatchObject([
          { entity: "exchange", name: exchange.name, cause: { reason: "PreconditionFailed" } },
          { entity: "queue", name: replaced.name, cause: { reason: "PreconditionFailed" } },
          { entity: "binding", name: queue.name, cause: { reason: "NotFound" } }
        ])
        expect(replayed(frames).filter((line) => line.endsWith(replaced.name))).toHaveLength(1)
        other.publish("amq.direct", foreign, Buffer.from("rest"))
        yield* consumer.got("rest")
        expect(proxy.accepted).toBe(2)
      })
    )
  )

  it.scopedLive("fails its consumers, of every kind, and the recovery still ends", () =>
    proxied({}, (proxy, client) =>
      Effect.gen(function* () {
        const other = yield* witness()
        const { queue } = yield* Effect.promise(() => other.assertQueue(uniqueName()))
        const onChannel = yield* Effect.flatMap(Channel.make(), (channel) => channel.consume(queue))
        const ends = [
          (yield* collect(queue)).join,
          Stream.runDrain(onChannel.deliveries),
          Fiber.join(yield* Effect.fork(Stream.runDrain(Consumer.stream(queue))))
        ]
        const { status } = yield* Topology.checkQueue(queue)
        yield* Effect.repeat(status, { until: ({ consumerCount }) => consumerCount === 3 })
        yield* outage(
          proxy,
          client,
          Effect.promise(() => other.deleteQueue(queue))
        )
        for (const end of ends) {
          expect(yield* Effect.flip(end)).toMatchObject({
            reason: "NotRecovered",
            queue,
            cause: { reason: "NotFound" }
          })
        }
        expect(client.all("RecoveryFailed")).toMatchObject(Array(3).fill({ entity: "consumer", name: queue }))
      })
    )
  )
})

/** A queue and its consumer, on a peer that answers the first `method` after an outage in its own way. */
const afterOutage = (method: "queue.declare" | "basic.consume", answer: (frame: Received) => void) =>
  Effect.gen(function* () {
    const peer = yield* ScriptedPeer.make()
    return yield* Effect.gen(function* () {
      const client = yield* watched
      yield* collect(yield* newQueue())
      peer.once(method, answer)
      yield* client.survive(() => peer.drop())
      return { failed: client.all("RecoveryFailed"), attempts: peer.received(method).length - 1 }
    }).pipe(connected({ url: peer.url, recovery: { schedule: eager } }))
  })

const hangUp = (replyCode: number, replyText: string) => (frame: Received) =>
  frame.connection.send(0, "connection.close", { replyCode, replyText, ...methods[frame.name] })

describe.concurrent("a cluster in trouble", () => {
  for (const method of ["queue.declare", "basic.consume"] as const) {
    it.scopedLive(`gets ${method} again after an internal error`, () =>
      Effect.gen(function* () {
        const outcome = yield* afterOutage(method, hangUp(541, "INTERNAL_ERROR - timed out"))
        // A consume is tried on a temporary socket before it is made on the main one.
        expect(outcome).toEqual({ failed: [], attempts: method === "basic.consume" ? 3 : 2 })
      })
    )

    it.scopedLive(`is spared a ${method} that would close every connection`, () =>
      Effect.gen(function* () {
        const outcome = yield* afterOutage(method, hangUp(541, "INTERNAL_ERROR - Feature `x` is deprecated"))
        expect(outcome).toMatchObject({ failed: [{ cause: { replyCode: 541 } }], attempts: 1 })
      })
    )
  }

  for (const [method, replyCode, replyText] of [
    ["queue.declare", 404, "home node 'rabbit@b' of durable queue 'q' in vhost '/' is down or inaccessible"],
    ["basic.consume", 406, "queue 'q' in vhost '/' does not have a replica on the local node"],
    ["basic.consume", 406, "queue 'q' in vhost '/' does not have a running replica on the local node"]
  ] as const) {
    it.scopedLive(`gets ${method} again after "${replyText}"`, () =>
      Effect.gen(function* () {
        const outcome = yield* afterOutage(method, (frame) => frame.connection.refuse(frame, replyCode, replyText))
        expect(outcome).toEqual({ failed: [], attempts: 2 })
      })
    )
  }

  it.scopedLive("gets a binding again that it left unanswered after its queue had been put off", () =>
    Effect.gen(function* () {
      const peer = yield* ScriptedPeer.make()
      yield* Effect.gen(function* () {
        const client = yield* watched
        yield* Effect.flatMap(newQueue({ exclusive: true }), (queue) => queue.bind("amq.direct"))
        peer.once("queue.declare", (frame, connection) => connection.refuse(frame, 405, "RESOURCE_LOCKED"))
        peer.once("queue.bind", () => {})
        yield* client.survive(() => peer.drop())
        expect(client.all("RecoveryFailed")).toEqual([])
        expect(peer.received("queue.bind")).toHaveLength(3)
      }).pipe(connected({ url: peer.url, requestTimeout: "2 seconds", recovery: { schedule: eager } }))
    })
  )
})
