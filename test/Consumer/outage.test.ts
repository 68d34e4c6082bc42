import { describe, expect, it } from "@effect/vitest"
import { Effect, Queue, Stream } from "effect"
import { Consumer, type Delivery } from "effect-rabbitmq"
import { Gates, isBasic, proxied, queueWith, range, settlements, takeWith } from "../support/consuming.js"
import type { FaultProxy } from "../support/FaultProxy.js"
import { witness } from "../support/live.js"
import { eventually } from "../support/loopback.js"

/** Cuts, and waits until the client has read `count` deliveries on its new connection. */
const cutAndRefill = (proxy: FaultProxy, queue: { readonly status: Effect.Effect<unknown, unknown> }, count: number) =>
  Effect.gen(function* () {
    const frames = proxy.record()
    proxy.cut()
    yield* eventually(() => frames.filter(isBasic("deliver")).length >= count)
    yield* queue.status
    return frames
  })

const label = ({ redelivered, text }: Delivery.Delivery) => `${redelivered ? "new" : "old"} ${text}`

describe.concurrent("a consumer across an outage", () => {
  it.scopedLive("sends no old ack on the new channel, and shows that the delivery is stale", () =>
    proxied((proxy) =>
      Effect.gen(function* () {
        const queue = yield* queueWith(["x"])
        const gates = new Gates<string>()
        const seen: Array<Delivery.Delivery> = []
        yield* Consumer.start(queue, (d) => (seen.push(d), gates.pass(label(d))), { concurrency: 2 })
        yield* eventually(() => seen.length === 1)
        const frames = yield* cutAndRefill(proxy, queue, 1)
        yield* gates.open("old x")
        yield* eventually(() => gates.left.length === 1 && seen.length === 2)
        yield* Effect.all([seen[0]!.ack, seen[0]!.nack(), queue.status])
        expect(seen.map((d) => `${d.deliveryTag} ${d.status}`)).toEqual(["1 Stale", "1 Unsettled"])
        expect(settlements(frames)).toEqual([])
        yield* gates.open("new x")
        yield* eventually(() => settlements(frames).length > 0)
        expect(settlements(frames)).toEqual(["ack 1"])
      })
    )
  )

  it.scopedLive("drops what it had buffered, and counts old handlers towards the concurrency", () =>
    proxied((proxy) =>
      Effect.gen(function* () {
        const queue = yield* queueWith(range(6))
        const gates = new Gates<string>()
        const again = range(6).map((n) => `new ${n}`)
        yield* gates.open(...again)
        yield* Consumer.start(queue, (d) => gates.pass(label(d)), { concurrency: 2 })
        yield* eventually(() => gates.entered.length === 2)
        yield* cutAndRefill(proxy, queue, 6)
        expect(gates.entered).toEqual(["old 0", "old 1"])
        yield* gates.open("old 0", "old 1")
        yield* eventually(() => gates.left.length === 8)
        expect(gates.entered).toEqual(["old 0", "old 1", ...again])
      })
    )
  )

  it.scopedLive("keeps a key for its old handler, while other keys go on", () =>
    proxied((proxy) =>
      Effect.gen(function* () {
        const queue = yield* queueWith(["a1", "a2"])
        const gates = new Gates<string>()
        yield* gates.open("new a1", "new a2", "old b1")
        yield* Consumer.start(queue, (d) => gates.pass(label(d)), { concurrency: 4, key: ({ text }) => text[0] })
        yield* eventually(() => gates.entered.length === 1)
        yield* cutAndRefill(proxy, queue, 2)
        yield* queue.publish({ body: "b1" })
        yield* eventually(() => gates.left.length > 0)
        yield* gates.open("old a1")
        yield* eventually(() => gates.left.length === 4)
        expect(gates.left).toEqual(["old b1", "old a1", "new a1", "new a2"])
      })
    )
  )

  it.scopedLive("puts no old delivery into a batch", () =>
    proxied((proxy) =>
      Effect.gen(function* () {
        const queue = yield* queueWith(range(2))
        const frames = proxy.record()
        const seen: Array<string> = []
        const collect = (batch: ReadonlyArray<Delivery.Delivery>) => Effect.sync(() => seen.push(...batch.map(label)))
        yield* Consumer.start(queue, Consumer.batched({ size: 3, within: Infinity }, collect))
        yield* eventually(() => frames.filter(isBasic("deliver")).length === 2)
        yield* cutAndRefill(proxy, queue, 2)
        yield* queue.publish({ body: "2" })
        yield* eventually(() => seen.length > 0)
        expect(seen).toEqual(["new 0", "new 1", "old 2"])
      })
    )
  )

  it.scopedLive("makes no retry of a delivery that the broker has taken back", () =>
    proxied((proxy) =>
      Effect.gen(function* () {
        const queue = yield* queueWith(["x"])
        const gates = new Gates<string>()
        yield* Consumer.start(queue, (d) => Effect.zipRight(gates.pass(label(d)), Effect.fail(label(d))), {
          onFailure: { retry: [], queueType: "classic" }
        })
        yield* eventually(() => gates.entered.length === 1)
        yield* cutAndRefill(proxy, queue, 1)
        yield* gates.open("old x", "new x")
        const parked = yield* takeWith(yield* witness(), `${queue.name}.parked`)
        expect(parked.properties.headers!["x-retry-error"]).toContain("new x")
      })
    )
  )

  it.scopedLive("goes on as a stream, on which an old delivery settles nothing", () =>
    proxied((proxy) =>
      Effect.gen(function* () {
        const queue = yield* queueWith(["x"])
        const inbox = yield* Queue.unbounded<Delivery.Delivery>()
        yield* Effect.forkScoped(Stream.runForEach(Consumer.stream(queue), (d) => Queue.offer(inbox, d)))
        const old = yield* Queue.take(inbox)
        const frames = yield* cutAndRefill(proxy, queue, 1)
        const fresh = yield* Queue.take(inbox)
        yield* Effect.all([old.reject({ requeue: false }), fresh.ack])
        yield* eventually(() => settlements(frames).length > 0)
        expect([old.status, ...settlements(frames)]).toEqual(["Stale", "ack 1"])
      })
    )
  )

  it.scopedLive("fails with the cause when recovery is off", () =>
    proxied(
      (proxy) =>
        Effect.gen(function* () {
          const consumer = yield* Consumer.start(yield* queueWith([]), () => Effect.void)
          proxy.cut()
          expect(yield* Effect.flip(consumer.join)).toMatchObject({ _tag: "ConnectionClosed", closedBy: "network" })
        }),
      { recovery: false }
    )
  )
})
