import { describe, expect, it } from "@effect/vitest"
import { Effect, Exit, Option, Scope, Stream } from "effect"
import { Channel, Connection } from "effect-rabbitmq"
import { connected, uniqueName } from "../support/live.js"
import { drain, fetchFrom, fill, holds, poll, scratchQueue, take, texts, withPeer } from "../support/requests.js"
import { atLeast } from "../support/sharedBroker.js"

describe("topology on a channel", () => {
  it.scopedLive("declares, binds, purges, unbinds and deletes", () =>
    Effect.gen(function* () {
      const channel = yield* Channel.Channel
      const [outer, inner] = [uniqueName(), uniqueName()]
      yield* channel.declareExchange(outer, { type: "fanout" })
      yield* channel.declareExchange(inner, { type: "fanout", internal: true })
      const queue = yield* channel.declareQueue("", { exclusive: true })
      expect(queue).toMatchObject({ name: expect.stringMatching(/^amq\.gen-/), messageCount: 0, consumerCount: 0 })
      const publish = Effect.zipRight(channel.publish({ exchange: outer, body: "" }), channel.waitForConfirms)

      yield* channel.bindExchange(inner, outer)
      yield* channel.bindQueue(queue, inner)
      yield* Effect.repeatN(publish, 1)
      expect(yield* channel.purgeQueue(queue)).toBe(2)
      yield* publish
      yield* channel.unbindQueue(queue, inner)
      yield* publish
      yield* channel.bindQueue(queue, inner)
      yield* channel.unbindExchange(inner, outer)
      yield* publish
      expect(yield* channel.deleteQueue(queue)).toBe(1)

      yield* Effect.forEach([outer, inner], (name) => channel.deleteExchange(name))
      expect(yield* Effect.flip(channel.checkExchange(outer))).toMatchObject({ reason: "NotFound" })
    }).pipe(Effect.provide(Channel.layer({ confirm: true })), connected())
  )
})

describe("settling", () => {
  it.scopedLive("acks, requeues and dead-letters what it gets", () =>
    Effect.gen(function* () {
      const dead = yield* scratchQueue()
      const queue = yield* scratchQueue({ deadLetterExchange: "", deadLetterRoutingKey: dead.name })
      const channel = yield* Channel.make()
      expect(yield* channel.get(queue)).toEqual(Option.none())
      yield* fill(queue, "ack", "nack", "reject", "back")
      const [a, b, c, d] = yield* Effect.replicateEffect(fetchFrom(channel, queue), 4)
      yield* channel.ack(a!)
      yield* channel.nack(b!, { requeue: false })
      yield* channel.reject(c!, { requeue: false })
      yield* channel.reject(d!)
      yield* Effect.all([holds(dead, 2), holds(queue, 1)])
      expect(texts(yield* drain(dead))).toEqual(["nack", "reject"])
      expect(yield* drain(queue)).toMatchObject([{ text: "back", redelivered: true }])
    }).pipe(connected())
  )

  it.scopedLive("covers only earlier, unsettled deliveries with `multiple`", () =>
    Effect.gen(function* () {
      const queue = yield* scratchQueue()
      yield* fill(queue, "1", "2", "3", "4", "5", "6")
      yield* Effect.scoped(
        Effect.gen(function* () {
          const channel = yield* Channel.make()
          const all = yield* Effect.replicateEffect(fetchFrom(channel, queue), 6)
          yield* channel.ack(all[2]!)
          yield* channel.ack(all[2]!, { multiple: true })
          yield* channel.nack(all[4]!, { multiple: true })
          expect(all.map(({ status }) => status).join()).toBe("Acked,Acked,Acked,Requeued,Requeued,Unsettled")
        })
      )
      yield* holds(queue, 3)
      expect(texts(yield* drain(queue))).toEqual(["4", "5", "6"])
    }).pipe(connected())
  )

  it.scopedLive("delivers again after `recover`, and ignores an ack of what was taken back", () =>
    Effect.gen(function* () {
      const queue = yield* scratchQueue()
      const channel = yield* Channel.make()
      yield* fill(queue, "acked", "read", "unread")
      const { deliveries } = yield* channel.consume(queue)
      const [acked, read] = yield* take(deliveries, 2)
      yield* holds(queue, 0)
      yield* acked!.ack
      yield* channel.recover
      yield* read!.ack
      expect(read!.status).toBe("Stale")
      const again = yield* take(deliveries, 2)
      expect(texts(again)).toEqual(["read", "unread"])
      expect(again).toMatchObject([
        { redelivered: true, deliveryTag: 4 },
        { redelivered: true, deliveryTag: 5 }
      ])
    }).pipe(connected())
  )
})

describe("consuming", () => {
  it.scopedLive("gives unread deliveries back at `cancel`, and lets those that were read be settled", () =>
    Effect.gen(function* () {
      const queue = yield* scratchQueue()
      const channel = yield* Channel.make()
      yield* fill(queue, "1", "2", "3")
      const subscription = yield* channel.consume(queue, { consumerTag: "mine" })
      const [first] = yield* take(subscription.deliveries, 1)
      expect(yield* Effect.flip(channel.consume(queue, { consumerTag: "mine" }))).toMatchObject({
        field: "consumerTag"
      })
      yield* subscription.cancel
      yield* first!.ack
      expect(first!.status).toBe("Acked")
      expect(yield* Stream.runCount(subscription.deliveries)).toBe(0)
      expect(yield* holds(queue, 2)).toEqual({ messageCount: 2, consumerCount: 0 })
      const second = yield* channel.consume(queue, { consumerTag: "mine", noAck: true })
      expect(yield* take(second.deliveries, 2)).toMatchObject([{ status: "Acked" }, { status: "Acked" }])
    }).pipe(connected())
  )

  it.scopedLive("fails the deliveries when the queue is deleted, and keeps the channel", () =>
    Effect.gen(function* () {
      const [doomed, other] = yield* Effect.all([scratchQueue(), scratchQueue()])
      const channel = yield* Channel.make()
      yield* fill(other, "held")
      const held = yield* fetchFrom(channel, other)
      const { deliveries } = yield* channel.consume(doomed)
      yield* doomed.delete()
      expect(yield* Effect.flip(Stream.runDrain(deliveries))).toMatchObject({ _tag: "ConsumerCancelled" })
      expect(held.status).toBe("Unsettled")
    }).pipe(connected())
  )

  it.scopedLive("gives each consumer the prefetch that was set before it started", () =>
    Effect.gen(function* () {
      const [a, b] = yield* Effect.all([scratchQueue(), scratchQueue()])
      yield* Effect.forEach([a, b], (queue) => fill(queue, ..."123456"))
      const channel = yield* Channel.make({ prefetch: 2 })
      const first = yield* channel.consume(a)
      yield* channel.prefetch(5)
      const second = yield* channel.consume(b)
      yield* Effect.all([take(first.deliveries, 2), take(second.deliveries, 5)])
      expect([(yield* a.status).messageCount, (yield* b.status).messageCount]).toEqual([4, 1])
    }).pipe(connected())
  )

  it.scopedLive.skipIf(atLeast("4.3"))("shares a global prefetch among its consumers", () =>
    Effect.gen(function* () {
      const queue = yield* scratchQueue()
      const channel = yield* Channel.make()
      yield* channel.prefetch(3, { global: true })
      const [a, b] = yield* Effect.all([channel.consume(queue), channel.consume(queue)])
      yield* fill(queue, ..."12345678")
      yield* take(Stream.merge(a.deliveries, b.deliveries), 3)
      expect((yield* queue.status).messageCount).toBe(5)
    }).pipe(connected())
  )

  it.scopedLive("refuses to mix a global prefetch with a quorum queue, which would cost the connection", () =>
    Effect.gen(function* () {
      const queue = yield* scratchQueue({ type: "quorum" })
      const channel = yield* Channel.make()
      const { cancel } = yield* channel.consume(queue)
      expect(yield* Effect.flip(channel.prefetch(3, { global: true }))).toMatchObject({ field: "global" })
      yield* cancel
      yield* channel.prefetch(3, { global: true })
      expect(yield* Effect.flip(channel.consume(queue))).toMatchObject({ _tag: "InvalidInput", field: "queue" })
    }).pipe(connected({ recovery: false }))
  )

  it.scopedLive("keeps the connection when a delivery from a stream is turned down or recovered", () =>
    Effect.gen(function* () {
      const stream = yield* scratchQueue({ type: "stream" })
      const channel = yield* Channel.make({ prefetch: 1 })
      yield* fill(stream, "1", "2", "3")
      const { deliveries } = yield* channel.consume(stream, { arguments: { "x-stream-offset": "first" } })
      yield* channel.nack((yield* take(deliveries, 1))[0]!)
      yield* channel.reject((yield* take(deliveries, 1))[0]!)
      expect(texts(yield* take(deliveries, 1))).toEqual(["3"])
      expect(yield* Effect.flip(channel.recover)).toMatchObject({ _tag: "InvalidInput" })
    }).pipe(connected({ recovery: false }))
  )

  it.scopedLive("sends a consumer's options, with Tanzu's selector", () =>
    withPeer((peer) =>
      Effect.gen(function* () {
        const channel = yield* Channel.make()
        yield* channel.consume("q", { exclusive: true, priority: 3, jmsSelector: "a > 1", arguments: { raw: true } })
        const { args } = yield* peer.next("basic.consume")
        expect(args).toMatchObject({ queue: "q", exclusive: true, noAck: false })
        expect(args.arguments).toEqual({ "x-priority": 3, "x-jms-selector": "a > 1", raw: true })
      })
    )
  )
})

describe("publishing", () => {
  it.scopedLive("reports the messages that were nacked or returned, once, by index", () =>
    Effect.gen(function* () {
      const queue = yield* scratchQueue({ maxLength: 1, overflow: "reject-publish" })
      const channel = yield* Channel.make({ confirm: true })
      for (const routingKey of [queue.name, uniqueName(), queue.name]) yield* channel.publish({ routingKey, body: "" })
      expect(yield* Effect.flip(channel.waitForConfirms)).toMatchObject({
        failures: [
          { index: 1, error: { _tag: "PublishReturned" } },
          { index: 2, error: { _tag: "PublishNacked" } }
        ]
      })
      yield* channel.waitForConfirms
    }).pipe(connected())
  )

  it.scopedLive("keeps returned messages for a reader that comes later, and ends them with the scope", () =>
    Effect.gen(function* () {
      const scope = yield* Scope.make()
      const channel = yield* Scope.extend(Channel.make(), scope)
      const message = { exchange: "amq.direct", routingKey: uniqueName(), headers: { a: 1 } }
      yield* channel.publish({ ...message, body: "dropped" })
      yield* channel.publish({ ...message, body: "returned", mandatory: true })
      yield* channel.checkExchange("amq.direct")
      yield* Scope.close(scope, Exit.void)
      expect([...(yield* Stream.runCollect(channel.returns))]).toMatchObject([
        { ...message, text: "returned", replyCode: 312, replyText: "NO_ROUTE" }
      ])
    }).pipe(connected())
  )

  it.scopedLive("keeps only the latest returns when nobody reads them", () =>
    Effect.gen(function* () {
      const channel = yield* Channel.make({ confirm: true })
      const routingKey = uniqueName()
      for (let n = 0; n < 1030; n++) yield* channel.publish({ routingKey, body: `${n}` })
      yield* Effect.ignore(channel.waitForConfirms)
      expect(texts(yield* take(channel.returns, 1))).toEqual(["6"])
    }).pipe(connected())
  )

  it.scopedLive("holds messages back while the broker has stopped the channel's flow", () =>
    withPeer((peer) =>
      Effect.gen(function* () {
        const channel = yield* Channel.make()
        peer.connection.send(1, "channel.flow", { active: false })
        yield* peer.next("channel.flow-ok")
        expect(yield* Effect.flip(channel.publish({ body: "" }, { timeout: 20 }))).toMatchObject({ outcome: "NotSent" })
        peer.connection.send(1, "channel.flow", { active: true })
        yield* channel.publish({ body: "", routingKey: "second" })
        expect((yield* peer.next("basic.publish")).args.routingKey).toBe("second")
      })
    )
  )
})

describe("after a close by the broker", () => {
  it.scopedLive("fails the call that caused it, and none of those beside it", () =>
    Effect.gen(function* () {
      const queue = yield* scratchQueue()
      const channel = yield* Channel.make()
      const names = Array.from({ length: 20 }, (_, n) => (n % 3 === 0 ? uniqueName() : queue.name))
      const results = yield* Effect.forEach(names, (name) => Effect.either(channel.checkQueue(name)), {
        concurrency: "unbounded"
      })
      const refusal = (name: string) => ({
        left: { reason: "NotFound", replyCode: 404, method: "queue.declare", replyText: expect.stringContaining(name) }
      })
      expect(results).toMatchObject(names.map((name) => (name === queue.name ? { _tag: "Right" } : refusal(name))))
    }).pipe(connected())
  )

  it.scopedLive("goes on with the same confirm mode, prefetch and consumers", () =>
    Effect.gen(function* () {
      const queue = yield* scratchQueue()
      const channel = yield* Channel.make({ confirm: true })
      yield* channel.prefetch(1)
      yield* fill(queue, "1")
      const { deliveries } = yield* channel.consume(queue)
      const [old] = yield* take(deliveries, 1)

      yield* channel.publish({ exchange: uniqueName(), body: "" })
      expect(yield* Effect.flip(channel.waitForConfirms)).toMatchObject({
        failures: [{ error: { reason: "NotFound", method: "basic.publish", outcome: "Refused" } }]
      })
      yield* channel.publish({ routingKey: queue.name, body: "2" })
      yield* channel.waitForConfirms
      const [again] = yield* take(deliveries, 1)
      yield* old!.ack
      expect([old!.status, again!.status]).toEqual(["Stale", "Unsettled"])
      expect(yield* queue.status).toEqual({ messageCount: 1, consumerCount: 1 })
    }).pipe(connected())
  )
})

describe("after its own end", () => {
  it.scopedLive("fails each call with a typed error, and ends its consumers", () =>
    Effect.gen(function* () {
      const queue = yield* scratchQueue()
      const scope = yield* Scope.make()
      const channel = yield* Scope.extend(Channel.make(), scope)
      const { deliveries } = yield* channel.consume(queue)
      yield* Scope.close(scope, Exit.void)
      expect(yield* Stream.runCount(deliveries)).toBe(0)
      yield* poll(queue.status, ({ consumerCount }) => consumerCount === 0)
      const calls: Array<Effect.Effect<unknown, unknown, Scope.Scope>> = [
        channel.checkQueue(queue),
        channel.publish({ body: "" }),
        channel.get(queue),
        channel.consume(queue),
        channel.recover,
        channel.prefetch(1),
        channel.transaction(Effect.void)
      ]
      for (const call of calls) expect(yield* Effect.flip(call)).toMatchObject({ reason: "ClosedByApplication" })

      yield* (yield* Connection.Connection).close
      for (const call of [...calls, Channel.make(), queue.status]) {
        expect(yield* Effect.flip(call)).toMatchObject({ _tag: expect.stringMatching(/^(Channel|Connection)Closed$/) })
      }
    }).pipe(connected())
  )
})
