import { describe, expect, it } from "@effect/vitest"
import { Effect, Fiber, Layer } from "effect"
import { Channel, Consumer, Publisher, Rpc, Streams, Topology } from "effect-rabbitmq"
import { methods } from "../../src/internal/amqp091/wire/methods.js"
import { countOf, fill, foreignQueue, logged, poll, queueWith, range } from "../support/consuming.js"
import { connected, uniqueName, witness } from "../support/live.js"
import { eventually } from "../support/loopback.js"
import { type Received, ScriptedPeer } from "../support/ScriptedPeer.js"
import { broker } from "../support/sharedBroker.js"
import { collect, eager, methodOf, newQueue, outage, proxied, replayed, watched } from "./support.js"

const closeOver = (frame: Received, replyCode: number, replyText: string) =>
  frame.connection.send(0, "connection.close", { replyCode, replyText, ...methods[frame.name] })

describe.concurrent("a request that makes the broker close the connection", () => {
  it.scopedLive("is a consume that then waits on a socket of its own, while the rest goes on", () =>
    Effect.gen(function* () {
      const peer = yield* ScriptedPeer.make()
      yield* Effect.gen(function* () {
        const client = yield* watched
        yield* Effect.all([collect("away"), collect("healthy")])
        const consumesOf = (queue: string) => peer.received("basic.consume").filter(({ args }) => args.queue === queue)
        const heal = peer.on("basic.consume", (frame, connection) =>
          frame.args.queue === "away"
            ? closeOver(frame, 541, "INTERNAL_ERROR - failed consuming from quorum queue 'away' in vhost '/': nodedown")
            : connection.answer(frame)
        )
        peer.drop()
        yield* peer.until(() => consumesOf("away").length >= 6)
        expect([client.all("Disconnected").length, consumesOf("healthy").at(-1)!.connection.closed]).toEqual([2, false])
        yield* client.survive(heal)
        expect(client.all("RecoveryFailed")).toEqual([])
      }).pipe(connected({ url: peer.url }))
    })
  )

  it.scopedLive("is looked for on one socket for all quorum queues, without touching a backlog", () =>
    proxied({}, (proxy, client) =>
      Effect.gen(function* () {
        const other = yield* witness()
        const queues = yield* Effect.forEach(range(5), () => queueWith([], { type: "quorum" }))
        const redelivered: Array<boolean> = []
        for (const queue of queues)
          yield* Consumer.start(queue, (each) => Effect.sync(() => redelivered.push(each.redelivered)))
        const { name } = queues[0]!
        const status = Effect.promise(() => other.checkQueue(name))
        const makeBacklog = Effect.gen(function* () {
          yield* poll(status, ({ consumerCount }) => consumerCount === 0)
          other.sendToQueue(name, Buffer.from("backlog"))
          yield* poll(status, ({ messageCount }) => messageCount === 1)
        })
        const before = proxy.accepted
        yield* outage(proxy, client, makeBacklog)
        yield* eventually(() => redelivered.length > 0 && proxy.connections === 1)
        expect([redelivered, proxy.accepted - before]).toEqual([[false], 2])
      })
    )
  )

  it.scopedLive("is another's mistake, and ends none of the consumers that are resuming", () =>
    Effect.gen(function* () {
      const stream = yield* foreignQueue([], { "x-queue-type": "stream" })
      const queues = yield* Effect.forEach(range(10), () => newQueue())
      const consumers = yield* Effect.forEach(queues, (queue) => collect(queue))
      const mistake = Effect.scoped(
        Effect.flatMap(Channel.make(), (channel) => channel.consume(stream.name, { noAck: true }))
      )
      expect(yield* Effect.flip(Effect.retry(mistake, { times: 3 }))).toMatchObject({ replyCode: 540 })
      for (const queue of queues) yield* queue.publish({ body: "still" })
      for (const consumer of consumers) yield* consumer.got("still")
    }).pipe(connected())
  )

  it.scopedLive("is a binding that is then replayed on a socket of its own, and never forgotten", () =>
    Effect.gen(function* () {
      const peer = yield* ScriptedPeer.make()
      yield* Effect.gen(function* () {
        const client = yield* watched
        const queue = yield* newQueue()
        yield* queue.bind("amq.direct")
        const heal = peer.on("queue.bind", (frame) => closeOver(frame, 541, "INTERNAL_ERROR - timeout"))
        peer.drop()
        yield* peer.until(() => peer.received("queue.bind").length >= 6)
        yield* queue.publish({ body: "flows" })
        expect(client.all("Disconnected")).toHaveLength(2)
        const before = peer.received("queue.bind").length
        yield* client.survive(heal)
        expect([peer.received("queue.bind").length > before, client.all("RecoveryFailed")]).toEqual([true, []])
      }).pipe(connected({ url: peer.url }))
    })
  )

  it.scopedLive("is one of many declarations under way, of which only that one is given up", () =>
    Effect.gen(function* () {
      const peer = yield* ScriptedPeer.make()
      yield* Effect.gen(function* () {
        const client = yield* watched
        for (const name of ["a", "b", "bad", "c"]) yield* Topology.queue(name)
        // The answers to earlier requests are lost with the connection, so the order tells nothing.
        peer.on("queue.declare", (frame, connection) => {
          if (frame.args.queue === "bad") closeOver(frame, 541, "INTERNAL_ERROR - Feature `x` is deprecated")
          else setImmediate(() => connection.answer(frame))
        })
        yield* client.survive(() => peer.drop())
        expect(client.all("RecoveryFailed")).toMatchObject([{ name: "bad" }])
        expect(client.all("Disconnected").length).toBeLessThanOrEqual(2)
      }).pipe(connected({ url: peer.url, recovery: { schedule: eager } }))
    })
  )

  it.scopedLive("is left to the next host if the first answers no declaration", () =>
    Effect.gen(function* () {
      const [first, second] = yield* Effect.all([ScriptedPeer.make(), ScriptedPeer.make()])
      yield* Effect.gen(function* () {
        const client = yield* watched
        yield* newQueue()
        first.on("queue.declare", () => {})
        yield* client.survive(() => first.drop())
        expect(second.received("queue.declare")).toHaveLength(1)
      }).pipe(connected({ url: [first.url, second.url] }))
    })
  )
})

// Each call of rabbitmqctl starts an Erlang machine, which takes many seconds under load.
describe.concurrent("a refused publish", { timeout: 150_000 }, () => {
  it.scopedLive("has each good message of its batch stored at most twice", () =>
    Effect.gen(function* () {
      const queue = yield* queueWith([], { type: "quorum" })
      const publisher = yield* Publisher.make()
      const messages = range(50).flatMap((n) => [
        { routingKey: queue.name, body: `${n}` },
        { exchange: uniqueName(), body: "" }
      ])
      for (const batch of [messages, messages.toSorted((a, b) => Number("exchange" in a) - Number("exchange" in b))]) {
        expect(yield* Effect.flip(publisher.publishBatch(batch))).toHaveProperty("failures.length", 50)
        const stored = yield* queue.purge()
        expect([stored >= 50, stored <= 100]).toEqual([true, true])
      }
    }).pipe(connected())
  )

  it.scopedLive("fails alone if topic permissions refuse its CC key", () =>
    Effect.gen(function* () {
      const username = uniqueName("user")
      yield* Effect.promise(async () => {
        await broker.ctl("add_user", username, "secret")
        await broker.ctl("set_permissions", username, ".*", ".*", ".*")
        await broker.ctl("set_topic_permissions", username, "amq.topic", "^good", ".*")
      })
      const messages = range(9).map((n) => ({
        exchange: "amq.topic",
        routingKey: "good",
        body: "",
        headers: n === 4 ? { CC: ["bad"] } : {}
      }))
      const publish = Effect.flatMap(Publisher.make(), (publisher) => Effect.either(publisher.publishBatch(messages)))
      const result = yield* connected({ username, password: "secret" })(publish)
      // Brokers that do not check CC keys refuse none.
      expect(result._tag === "Left" ? result.left : { failures: [{ index: 4 }] }).toMatchObject({
        failures: [{ index: 4 }]
      })
      expect(result._tag === "Left" || broker.version < "4.3").toBe(true)
    })
  )
})

describe.concurrent("a bad RPC request fails alone, and runs once", () => {
  const serve = Effect.gen(function* () {
    const queue = yield* newQueue()
    const runs: Array<string> = []
    yield* Rpc.start(queue, ({ text }) => Effect.sync(() => (runs.push(text), "reply")))
    return { queue, runs, client: yield* Rpc.client() }
  })

  it.scopedLive("if its reply queue is full", () =>
    Effect.gen(function* () {
      const { client, queue, runs } = yield* serve
      const full = yield* newQueue({ maxLength: 0, overflow: "reject-publish" })
      yield* fill(
        queue,
        range(20).map((n) => ({ body: `${n}`, replyTo: full.name }))
      )
      yield* client.call(queue, { body: "good" })
      expect(runs).toEqual([...range(20).map(String), "good"])
    }).pipe(connected())
  )

  it.scopedLive("if its reply address is malformed", () =>
    proxied({}, (_, watcher) =>
      Effect.gen(function* () {
        const { client, queue, runs } = yield* serve
        // The second begins like a process id, but is cut short.
        const addresses = ["x.y", "g1h2AA5yZXBseUAxMjM0NTY3OAAA.abc"]
        yield* fill(
          queue,
          addresses.map((address) => ({ body: "bad", replyTo: `amq.rabbitmq.reply-to.${address}` }))
        )
        yield* client.call(queue, { body: "good" })
        expect([runs, watcher.all("Disconnected")]).toEqual([["bad", "bad", "good"], []])
      })
    )
  )

  it.scopedLive("and a true reply address takes no socket of its own", () =>
    proxied({}, (proxy) =>
      Effect.gen(function* () {
        const { client, queue } = yield* serve
        yield* client.call(queue, { body: "good" })
        expect(proxy.accepted).toBe(2)
      })
    )
  )

  it.scopedLive("if the broker refuses it while others are being served", () =>
    Effect.gen(function* () {
      const queue = yield* newQueue()
      const mayReply = yield* Effect.makeLatch()
      let serving = 0
      yield* Rpc.start(queue, () => (serving++, Effect.as(mayReply.await, "reply")), { concurrency: 10 })
      const client = yield* Rpc.client()
      const calls = yield* Effect.fork(
        Effect.forEach(range(10), () => client.call(queue, { body: "x".repeat(2000) }), { concurrency: 10 })
      )
      yield* eventually(() => serving === 10)
      const tooLarge = { body: new Uint8Array(broker.version < "4" ? 2 ** 27 + 1 : 2 ** 24 + 1) }
      for (const request of [tooLarge, { body: "", userId: "somebody else" }]) {
        expect(yield* Effect.flip(client.call(queue, request))).toMatchObject({ reason: "PreconditionFailed" })
      }
      yield* mayReply.open
      expect(yield* Fiber.join(calls)).toHaveLength(10)
    }).pipe(connected())
  )

  it.scopedLive("and a caller that may not check the queue is refused that only once", () =>
    Effect.gen(function* () {
      const peer = yield* ScriptedPeer.make({
        on: {
          "queue.declare": (frame, connection) => connection.refuse(frame, 403, "ACCESS_REFUSED"),
          "basic.publish": (frame, connection) =>
            connection.send(frame.channel, "basic.nack", { deliveryTag: frame.confirmNumber })
        }
      })
      const calls = Effect.flatMap(Rpc.client(), (client) =>
        Effect.repeatN(Effect.flip(client.call("q", { body: "" })), 4)
      )
      yield* connected({ url: peer.url })(calls)
      expect(peer.received("queue.declare")).toHaveLength(1)
    })
  )
})

describe.concurrent("what is missing for a while", () => {
  it.scopedLive("does not end a consumer in a layer", () =>
    Effect.gen(function* () {
      const queue = yield* foreignQueue([])
      const other = yield* witness()
      const [logs, seen]: [Array<string>, Array<string>] = [[], []]
      yield* Layer.build(Consumer.layer(queue.name, ({ text }) => Effect.sync(() => seen.push(text)))).pipe(
        logged(logs)
      )
      yield* Effect.promise(() => other.deleteQueue(queue.name))
      yield* eventually(() => logs.some((line) => line.includes("will start again")))
      yield* Effect.promise(() => other.assertQueue(queue.name))
      yield* queue.publish({ body: "back" })
      yield* eventually(() => seen.includes("back"))
    }).pipe(connected())
  )

  it.scopedLive("does not cost a consumer in a layer its auto-delete queue", () =>
    Effect.gen(function* () {
      const peer = yield* ScriptedPeer.make()
      yield* Effect.gen(function* () {
        const queue = yield* Topology.queue("updates", { autoDelete: true })
        yield* queue.bind("amq.fanout")
        yield* Layer.build(Consumer.layer(queue, () => Effect.void))
        peer.on("basic.consume", (frame, connection) => {
          if (peer.received("basic.consume").length !== 2) return connection.answer(frame)
          connection.send(frame.channel, "channel.close", { replyCode: 406, replyText: "no", ...methods[frame.name] })
        })
        peer.drop()
        yield* peer.until(() => peer.received("basic.consume").length >= 3)
        expect([peer.received("queue.declare").length, peer.received("queue.bind").length]).toEqual([3, 3])
      }).pipe(connected({ url: peer.url }))
    })
  )

  it.scopedLive("does not make a stream's consumer in a layer skip a message", () =>
    Effect.gen(function* () {
      const stream = yield* queueWith(["old"], { type: "stream" })
      const seen: Array<string> = []
      const handler = ({ text }: Streams.StreamDelivery) =>
        Effect.suspend(() => (seen.push(text) === 2 ? Effect.fail("no") : Effect.void))
      yield* Layer.build(Streams.layer(stream, handler))
      yield* fill(stream, ["a", "b", "c"])
      yield* eventually(() => seen.includes("c"))
      expect(seen).toEqual(["a", "b", "b", "c"])
    }).pipe(connected())
  )

  it.scopedLive("is bound and consumed when its owner declares it, and only then is the recovery whole", () =>
    proxied({}, (proxy, client) =>
      Effect.gen(function* () {
        const other = yield* witness()
        const [exchange, foreign] = [uniqueName(), uniqueName()]
        const declare = Effect.promise(() =>
          other.assertExchange(exchange, "fanout").then(() => other.assertQueue(foreign))
        )
        yield* declare
        const queue = yield* newQueue()
        yield* queue.bind(exchange)
        const consumer = yield* collect(foreign)
        yield* Effect.promise(() =>
          proxy.close().then(() => Promise.all([other.deleteExchange(exchange), other.deleteQueue(foreign)]))
        )
        const frames = proxy.record()
        yield* Effect.promise(() => proxy.accept())
        // That many attempts take about five seconds.
        yield* eventually(() => replayed(frames).filter((line) => line === `basic.consume ${foreign}`).length >= 8)
        expect(client.all("Recovered")).toEqual([])
        yield* declare
        yield* client.seen("Recovered")
        other.publish(exchange, "", Buffer.from("bound"))
        other.sendToQueue(foreign, Buffer.from("consumed"))
        yield* Effect.all([poll(countOf(queue.name), Boolean), consumer.got("consumed")])
        expect(client.all("RecoveryFailed")).toEqual([])
      })
    )
  )
})

describe.concurrent("the replay", () => {
  it.scopedLive("does not wait for each answer", () =>
    proxied({}, (proxy, client) =>
      Effect.gen(function* () {
        yield* Effect.forEach(range(30), () => newQueue())
        const frames = proxy.record()
        let isHeld = false
        proxy.intercept((frame) => (!isHeld && (isHeld = methodOf(frame) === "queue.declare-ok") ? "hold" : "forward"))
        proxy.cut()
        yield* eventually(() => isHeld && replayed(frames).length === 30)
        yield* client.survive(() => proxy.release("toClient"))
      })
    )
  )

  it.scopedLive("does not wait for each of many locked queues, and reports none of them at a close", () =>
    Effect.gen(function* () {
      const logs: Array<string> = []
      yield* proxied({}, (proxy, client) =>
        Effect.gen(function* () {
          for (const _ of range(100)) yield* newQueue({ exclusive: true })
          const healthy = yield* newQueue()
          const frames = proxy.record()
          const refusals = (among = frames) => among.filter((frame) => methodOf(frame) === "channel.close-ok").length
          const letGo = proxy.halfCut()
          yield* client.seen("Disconnected")
          yield* healthy.publish({ body: "" })
          // Later rounds add refusals for as long as the publish takes.
          const declaredAt = frames.findIndex((frame) => methodOf(frame) === "queue.declare-ok")
          expect(declaredAt).toBeGreaterThan(0)
          expect(refusals(frames.slice(0, declaredAt))).toBeLessThan(50)
          yield* client.survive(letGo)

          const before = refusals()
          proxy.halfCut()
          yield* eventually(() => refusals() > before + 8)
        })
      ).pipe(logged(logs))
      expect(logs.filter((line) => line.includes("Could not recover"))).toEqual([])
    })
  )

  for (const cut of ["cut", "halfCut"] as const) {
    it.scopedLive(`takes unconfirmed messages along to a queue's new name (${cut})`, () =>
      proxied({}, (proxy) =>
        Effect.gen(function* () {
          const queue = yield* Topology.temporaryQueue()
          const consumer = yield* collect(queue)
          const publisher = yield* Publisher.make()
          const bodies = ["small", "large".repeat(5000)]
          let dropped = 0
          proxy.intercept((frame) => {
            if (methodOf(frame) === "basic.publish") dropped++
            return methodOf(frame) === "basic.publish" || frame.type === 2 || frame.type === 3 ? "drop" : "forward"
          })
          const publishes = [
            queue.publish({ body: bodies[0]! }),
            publisher.publish({ routingKey: queue.name, body: bodies[1]! })
          ]
          const confirmed = yield* Effect.fork(Effect.all(publishes, { concurrency: 2 }))
          yield* eventually(() => dropped === 2)
          proxy[cut]()
          proxy.intercept(undefined)
          yield* Fiber.join(confirmed)
          for (const body of bodies) yield* consumer.got(body)
        })
      )
    )
  }

  it.scopedLive("leaves out a queue that has expired, but not one that is consumed", () =>
    proxied({}, (proxy, client) =>
      Effect.gen(function* () {
        // The expiry is also the time that the consumer has to start.
        const consumed = yield* newQueue({ expires: 4000 })
        yield* collect(consumed)
        const unused = yield* newQueue({ expires: 4000 })
        const declaredAt = performance.now()
        // A publish is no use of a queue.
        yield* poll(Effect.isSuccess(unused.publish({ body: "" })), (exists) => !exists)
        // The client counts from the broker's answer, so for it the queue expires later.
        yield* eventually(() => performance.now() - declaredAt >= 4000)
        const frames = proxy.record()
        yield* outage(proxy, client, Effect.void)
        expect(replayed(frames).filter((line) => line.startsWith("queue.declare"))).toEqual([
          `queue.declare ${consumed.name}`
        ])
      })
    )
  )
})
