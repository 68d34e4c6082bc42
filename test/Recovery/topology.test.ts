import { describe, expect, it } from "@effect/vitest"
import { Effect, Exit, Fiber, Scope } from "effect"
import { Channel, Connection, Publisher, Topology } from "effect-rabbitmq"
import type { FaultProxy } from "../support/FaultProxy.js"
import { uniqueName, witness } from "../support/live.js"
import { eventually } from "../support/loopback.js"
import { collect, methodOf, newExchange, newQueue, outage, proxied, replayed } from "./support.js"

/** Starts a consumer that the broker has accepted, but whose answer is held back. */
const startHeld = (proxy: FaultProxy, queue: Topology.Queue) =>
  Effect.gen(function* () {
    let isHeld = false
    proxy.intercept((frame) => (!isHeld && (isHeld = methodOf(frame) === "basic.consume-ok") ? "hold" : "forward"))
    const starting = yield* Effect.fork(collect(queue))
    yield* eventually(() => isHeld)
    return starting
  })

describe.concurrent("the replay of the topology", () => {
  it.scopedLive("goes by exchanges, queues, bindings and consumers, whichever channel declared them", () =>
    proxied({}, (proxy, client) =>
      Effect.gen(function* () {
        const other = yield* witness()
        const queue = yield* newQueue({ maxLength: 7 })
        const consumer = yield* collect(queue)
        const inner = yield* newExchange({ type: "headers" })
        yield* queue.bind(inner, { headers: { kind: "wanted" } })
        const outer = uniqueName()
        yield* Effect.scoped(
          Effect.tap(Channel.make(), (channel) =>
            Effect.zip(
              channel.declareExchange(outer, { type: "topic" }),
              channel.bindExchange(inner, outer, { routingKey: "a.#" })
            )
          )
        )
        const frames = proxy.record()
        const wipe = () =>
          Promise.all([other.deleteQueue(queue.name), other.deleteExchange(inner.name), other.deleteExchange(outer)])
        yield* outage(proxy, client, Effect.promise(wipe))
        expect(replayed(frames)).toEqual([
          `exchange.declare ${inner.name}`,
          `exchange.declare ${outer}`,
          `queue.declare ${queue.name}`,
          `queue.bind ${queue.name}`,
          `exchange.bind ${inner.name}`,
          `basic.consume ${queue.name}`
        ])

        const publisher = yield* Publisher.make()
        for (const kind of ["unwanted", "wanted"]) {
          yield* publisher.publish({ exchange: outer, routingKey: "a.b", headers: { kind }, body: kind })
        }
        yield* consumer.got("wanted")
        expect(consumer.bodies).toEqual(["wanted"])
        // The broker would refuse this if the arguments differed.
        yield* Effect.promise(() => other.assertQueue(queue.name, { maxLength: 7 }))
      })
    )
  )

  it.scopedLive("gives a channel its confirms back, and each consumer its own prefetch", () =>
    proxied({}, (proxy, client) =>
      Effect.gen(function* () {
        const queue = yield* newQueue()
        const channel = yield* Channel.make({ confirm: true, prefetch: 3 })
        yield* channel.consume(queue)
        yield* channel.prefetch(5)
        yield* channel.consume(queue)
        yield* client.survive(() => proxy.cut())
        for (let count = 0; count < 10; count++)
          yield* channel.publish({ exchange: "", routingKey: queue.name, body: "" })
        yield* channel.waitForConfirms
        // The old consumers take messages too, until the broker has noticed the cut.
        const status = yield* Effect.repeat(queue.status, {
          until: ({ consumerCount, messageCount }) => consumerCount <= 2 && messageCount <= 2
        })
        expect(status).toEqual({ messageCount: 2, consumerCount: 2 })
      })
    )
  )

  it.scopedLive("renames server-named queues, and their handles, bindings and consumers follow", () =>
    proxied({}, (proxy, client) =>
      Effect.gen(function* () {
        const exchange = yield* newExchange({ autoDelete: true })
        const [left, right] = yield* Effect.all([Topology.temporaryQueue(), Topology.temporaryQueue()])
        yield* left.bind(exchange, { routingKey: "left" })
        yield* right.bind(exchange, { routingKey: "right" })
        const consumers = yield* Effect.all([collect(left), collect(right.name)])
        for (let round = 0; round < 2; round++) {
          const [fromLeft, fromRight] = [left.name, right.name]
          yield* client.survive(() => proxy.cut())
          expect(client.all("QueueRenamed").slice(2 * round)).toMatchObject([
            { from: fromLeft, to: left.name },
            { from: fromRight, to: right.name }
          ])
        }
        for (const key of ["left", "right"]) yield* exchange.publish({ routingKey: key, body: key })
        yield* left.publish({ body: "direct" })
        yield* Effect.zip(consumers[0].got("direct"), consumers[1].got("right"))
        expect(consumers.map(({ bodies }) => bodies)).toEqual([["left", "direct"], ["right"]])
      })
    )
  )

  it.scopedLive("sends what a server-named queue's handle publishes during an outage to the new name", () =>
    proxied({}, (proxy) =>
      Effect.gen(function* () {
        const connection = yield* Connection.Connection
        const queue = yield* Topology.temporaryQueue()
        yield* Effect.promise(() => proxy.refuse())
        proxy.cut()
        yield* Effect.repeat(Effect.delay(connection.state, 5), { until: (state) => state._tag === "Recovering" })

        let released = 0
        const impatient = queue.publish({ body: Uint8Array.of(1), release: () => released++ }, { timeout: 20 })
        expect(yield* Effect.flip(impatient)).toMatchObject({ _tag: "PublishTimeout", outcome: "NotSent" })
        expect(released).toBe(1)

        const publishing = yield* Effect.fork(queue.publish({ body: "patient" }))
        yield* Effect.yieldNow()
        yield* Effect.promise(() => proxy.accept())
        yield* Fiber.join(publishing)
        expect((yield* Effect.flatten(queue.get())).text).toBe("patient")
      })
    )
  )

  it.scopedLive("lets a server-named queue that has survived keep its name and its messages", () =>
    proxied({}, (proxy, client) =>
      Effect.gen(function* () {
        const queue = yield* Topology.queue("")
        yield* queue.publish({ body: "kept" })
        yield* client.survive(() => proxy.cut())
        expect(client.all("QueueRenamed")).toEqual([])
        expect(yield* queue.delete()).toBe(1)
      })
    )
  )

  it.scopedLive("binds by the new name when the binding was asked for during the outage", () =>
    proxied({}, (proxy, client) =>
      Effect.gen(function* () {
        const [exchange, queue] = yield* Effect.zip(newExchange(), Topology.temporaryQueue())
        let isBound = false
        yield* outage(proxy, client, Effect.forkScoped(Effect.map(queue.bind(exchange), () => (isBound = true))))
        yield* eventually(() => isBound)
        yield* exchange.publish({ routingKey: "", body: "x" })
        expect(yield* queue.purge()).toBe(1)
      })
    )
  )

  it.scopedLive("leaves out what was deleted, unbound, auto-deleted, only checked or refused", () =>
    proxied({}, (proxy, client) =>
      Effect.gen(function* () {
        const other = yield* witness()
        const [exchange, queue] = yield* Effect.zip(newExchange(), newQueue())
        yield* queue.bind(exchange, { arguments: { a: 1, b: 2 } })
        yield* queue.unbind(exchange, { arguments: { b: 2, a: 1 } })

        const [deletedExchange, deletedQueue] = yield* Effect.zip(newExchange(), newQueue())
        yield* Effect.all([queue.bind(deletedExchange), exchange.bind(deletedExchange), deletedQueue.bind(exchange)])
        yield* Effect.all([deletedExchange.delete(), deletedQueue.delete()])

        const [autoExchange, autoQueue] = yield* Effect.zip(
          newExchange({ autoDelete: true }),
          newQueue({ autoDelete: true })
        )
        yield* autoQueue.bind(autoExchange)
        yield* Effect.scoped(collect(autoQueue))
        yield* Effect.scoped(Effect.tap(Topology.temporaryQueue(), (temporary) => temporary.bind(exchange)))

        const foreign = uniqueName()
        yield* Effect.promise(() => other.assertQueue(foreign))
        yield* Topology.checkQueue(foreign)
        yield* Effect.flip(Topology.queue(foreign, { maxLength: 1 }))
        yield* Effect.flip(Topology.queue(queue.name, { maxLength: 1 }))
        yield* Effect.flip(Topology.exchange("amq.reserved"))
        yield* Effect.flip(queue.bind(uniqueName()))

        const frames = proxy.record()
        yield* client.survive(() => proxy.cut())
        expect(replayed(frames)).toEqual([`exchange.declare ${exchange.name}`, `queue.declare ${queue.name}`])
        expect(client.all("RecoveryFailed")).toEqual([])
      })
    )
  )

  it.scopedLive("never repeats a declaration over which the broker closed the connection", () =>
    proxied({}, (proxy, client) =>
      Effect.gen(function* () {
        const frames = proxy.record()
        const [exchange, queue] = [uniqueName(), uniqueName()]
        yield* Effect.flip(Topology.exchange(exchange, { type: "no-such-type" }))
        // Only newer brokers refuse this one.
        yield* Effect.ignore(Effect.flatMap(Topology.queue(queue, { durable: false }), (made) => made.delete()))
        const kept = yield* newQueue()
        yield* client.survive(() => proxy.cut())
        expect(replayed(frames).filter((line) => !line.endsWith(kept.name))).toEqual([
          `exchange.declare ${exchange}`,
          `queue.declare ${queue}`
        ])
      })
    )
  )

  it.scopedLive("leaves out a consumer and a temporary queue whose scope closed during the outage", () =>
    proxied({}, (proxy, client) =>
      Effect.gen(function* () {
        const scope = yield* Scope.make()
        yield* Scope.extend(Effect.flatMap(Topology.temporaryQueue(), collect), scope)
        yield* Scope.extend(Effect.flatMap(newQueue({ autoDelete: true }), collect), scope)
        const frames = proxy.record()
        yield* outage(proxy, client, Scope.close(scope, Exit.void))
        expect(replayed(frames)).toEqual([])
      })
    )
  )

  it.scopedLive("deletes a temporary queue whose scope closes after it was declared again", () =>
    proxied({}, (proxy, client) =>
      Effect.gen(function* () {
        const scope = yield* Scope.make()
        const queue = yield* Scope.extend(Topology.temporaryQueue(), scope)
        yield* queue.bind("amq.direct", { routingKey: uniqueName() })
        const frames = proxy.record()
        proxy.intercept((frame) => (methodOf(frame) === "queue.bind-ok" ? "hold" : "forward"))
        proxy.cut()
        yield* eventually(() => frames.some((frame) => methodOf(frame) === "queue.bind-ok"))
        yield* Scope.close(scope, Exit.void)
        yield* client.survive(() => proxy.release("toClient"))
        yield* eventually(() => frames.some((frame) => methodOf(frame) === "queue.delete-ok"))
        expect(yield* Effect.flip(queue.status)).toMatchObject({ reason: "NotFound" })
      })
    )
  )

  it.scopedLive("leaves out an auto-delete queue whose consumer was interrupted while it started", () =>
    proxied({ closeTimeout: 100 }, (proxy, client) =>
      Effect.gen(function* () {
        const queue = yield* newQueue({ autoDelete: true })
        const starting = yield* startHeld(proxy, queue)
        yield* Fiber.interrupt(starting)
        const frames = proxy.record()
        yield* client.survive(() => proxy.cut())
        expect(replayed(frames)).toEqual([])
      })
    )
  )

  it.scopedLive("keeps an auto-delete queue whose consumer stopped while the next one started", () =>
    proxied({ closeTimeout: 100 }, (proxy, client) =>
      Effect.gen(function* () {
        const queue = yield* newQueue({ autoDelete: true })
        const scope = yield* Scope.make()
        yield* Scope.extend(collect(queue), scope)
        const starting = yield* startHeld(proxy, queue)
        yield* Scope.close(scope, Exit.void)
        proxy.release("toClient")
        const next = yield* Fiber.join(starting)
        const frames = proxy.record()
        yield* client.survive(() => proxy.cut())
        expect(replayed(frames)).toContain(`queue.declare ${queue.name}`)
        yield* queue.publish({ body: "kept" })
        yield* next.got("kept")
      })
    )
  )

  it.scopedLive("keeps an auto-delete queue whose only consumer was refused", () =>
    proxied({}, (proxy, client) =>
      Effect.gen(function* () {
        const queue = yield* newQueue({ autoDelete: true })
        yield* Effect.flip(collect(queue, { arguments: { "x-priority": "high" } }))
        const frames = proxy.record()
        yield* client.survive(() => proxy.cut())
        expect(replayed(frames)).toEqual([`queue.declare ${queue.name}`])
      })
    )
  )

  it.scopedLive("takes only what the filters let through", () => {
    const isWanted = (name: string) => !name.startsWith("skip")
    const topology = {
      exchanges: ({ name }: { name: string }) => isWanted(name),
      queues: ({ name }: { name: string }) => isWanted(name),
      bindings: ({ routingKey }: { routingKey: string }) => isWanted(routingKey),
      consumers: ({ consumerTag }: { consumerTag: string }) => isWanted(consumerTag)
    }
    return proxied({ recovery: { topology } }, (proxy, client) =>
      Effect.gen(function* () {
        const [exchange, queue] = yield* Effect.zip(newExchange(), newQueue())
        yield* Effect.zip(Topology.exchange(uniqueName("skip")), Topology.queue(uniqueName("skip")))
        for (const routingKey of ["skip", "take"]) yield* queue.bind(exchange, { routingKey })
        const skipped = yield* collect(queue, { consumerTag: "skip" })
        yield* collect(queue, { consumerTag: "take" })
        const frames = proxy.record()
        yield* client.survive(() => proxy.cut())
        expect(replayed(frames)).toEqual([
          `exchange.declare ${exchange.name}`,
          ...["queue.declare", "queue.bind", "basic.consume"].map((method) => `${method} ${queue.name}`)
        ])
        expect(frames.filter(({ payload }) => payload.includes("skip"))).toEqual([])
        expect(yield* Effect.flip(skipped.join)).toMatchObject({ _tag: "ConsumerCancelled", reason: "NotRecovered" })
      })
    )
  })

  it.scopedLive("takes an entity whose filter throws", () => {
    const queues = (): boolean => {
      throw new Error("broken")
    }
    return proxied({ recovery: { topology: { queues } } }, (proxy, client) =>
      Effect.gen(function* () {
        yield* Topology.temporaryQueue()
        yield* client.survive(() => proxy.cut())
        expect(client.all("QueueRenamed")).toHaveLength(1)
      })
    )
  })

  it.scopedLive("can be turned off, and consumers still resume", () =>
    proxied({ recovery: { topology: false } }, (proxy, client) =>
      Effect.gen(function* () {
        const queue = yield* newQueue()
        yield* queue.bind(yield* newExchange())
        yield* collect(queue)
        const frames = proxy.record()
        yield* client.survive(() => proxy.cut())
        expect(replayed(frames)).toEqual([`basic.consume ${queue.name}`])
      })
    )
  )
})
