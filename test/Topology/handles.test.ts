import { describe, expect, it } from "@effect/vitest"
import { Effect, Option } from "effect"
import { Channel, Connection, Topology } from "effect-rabbitmq"
import { connected, recordEvents, uniqueName } from "../support/live.js"
import { eventually } from "../support/loopback.js"
import { drain, fill, holds, scratchExchange, scratchQueue, texts, withProxy } from "../support/requests.js"
import { atLeast } from "../support/sharedBroker.js"

describe("routing", () => {
  for (const [type, routingKey, expected] of [
    ["direct", "a.b", ["a.b"]],
    ["fanout", "", ["a.b", "a.c", "z"]],
    ["topic", "a.*", ["a.b", "a.c"]]
  ] as const) {
    it.scopedLive(`follows a binding to a ${type} exchange until it is removed`, () =>
      Effect.gen(function* () {
        const [exchange, queue] = yield* Effect.all([scratchExchange({ type }), Topology.temporaryQueue()])
        const publish = Effect.forEach(["a.b", "a.c", "z"], (key) => exchange.publish({ routingKey: key, body: key }))
        yield* queue.bind(exchange, { routingKey })
        yield* publish
        yield* Topology.unbindQueue(queue.name, exchange.name, { routingKey })
        yield* publish
        expect(texts(yield* drain(queue))).toEqual(expected)
      }).pipe(connected())
    )
  }

  for (const [match, expected] of [
    ["all", ["a", "both"]],
    ["any", ["a", "both"]],
    ["all-with-x", ["both"]],
    ["any-with-x", ["a", "x", "both"]]
  ] as const) {
    it.scopedLive(`matches headers by "${match}"`, () =>
      Effect.gen(function* () {
        const [exchange, queue] = yield* Effect.all([scratchExchange({ type: "headers" }), Topology.temporaryQueue()])
        const both = { a: 1, "x-b": 2 }
        yield* Topology.bindQueue(queue, exchange, { match, headers: both })
        for (const [body, headers] of Object.entries({ none: {}, a: { a: 1 }, x: { "x-b": 2 }, both })) {
          yield* exchange.publish({ body, headers })
        }
        yield* queue.unbind(exchange, { match, headers: { "x-b": 2, a: 1 } })
        yield* exchange.publish({ body: "unbound", headers: both })
        expect(texts(yield* drain(queue))).toEqual(expected)
      }).pipe(connected())
    )
  }

  it.scopedLive("goes from exchange to exchange, and to the alternate one when nothing matches", () =>
    Effect.gen(function* () {
      const [inner, spare] = yield* Effect.replicateEffect(scratchExchange({ type: "fanout" }), 2)
      const outer = yield* scratchExchange({ alternateExchange: spare! })
      const [matched, unmatched] = yield* Effect.all([Topology.temporaryQueue(), Topology.temporaryQueue()])
      yield* Effect.all([matched.bind(inner!), unmatched.bind(spare!), Topology.bindExchange(inner!.name, outer)])
      yield* outer.publish({ body: "bound" })
      yield* inner!.unbind(outer.name)
      yield* outer.publish({ body: "unbound" })
      expect([texts(yield* drain(matched)), texts(yield* drain(unmatched))]).toEqual([["bound"], ["unbound"]])
    }).pipe(connected())
  )
})

describe("a queue", () => {
  it.scopedLive("counts what it purges and deletes, and honours the conditions", () =>
    Effect.gen(function* () {
      const queue = yield* scratchQueue()
      yield* fill(queue, "1", "2")
      expect(yield* Effect.flip(queue.delete({ ifEmpty: true }))).toMatchObject({ reason: "PreconditionFailed" })
      expect(yield* Topology.purgeQueue(queue.name)).toBe(2)
      const { cancel } = yield* (yield* Channel.make()).consume(queue)
      expect(yield* Effect.flip(queue.delete({ ifUnused: true }))).toMatchObject({ reason: "PreconditionFailed" })
      yield* cancel
      yield* fill(queue, "3")
      expect([yield* queue.delete({ ifUnused: true }), yield* Topology.deleteQueue(queue.name)]).toEqual([1, 0])
    }).pipe(connected())
  )

  it.scopedLive("is checked by name or by handle, without being made", () =>
    Effect.gen(function* () {
      const name = uniqueName()
      expect(yield* Effect.flip(Topology.checkQueue(name))).toMatchObject({ reason: "NotFound", replyCode: 404 })
      const queue = yield* Topology.queue(name, { exclusive: true })
      yield* fill(yield* Topology.checkQueue(queue), "1")
      expect(yield* queue.status).toEqual({ messageCount: 1, consumerCount: 0 })
      const fromElsewhere = yield* Effect.flip(connected()(Topology.checkQueue(name)))
      expect(fromElsewhere).toMatchObject({ reason: "ResourceLocked", replyCode: 405 })
    }).pipe(connected())
  )

  it.scopedLive("names the conflict with an existing one, and a reserved name", () =>
    Effect.gen(function* () {
      const queue = yield* scratchQueue({ maxLength: 1 })
      const conflict = yield* Effect.flip(Topology.queue(queue.name, { maxLength: 2 }))
      expect(conflict).toMatchObject({ reason: "PreconditionFailed", method: "queue.declare" })
      expect(conflict.message).toContain("x-max-length")
      expect(yield* Effect.flip(Topology.queue("amq.mine"))).toMatchObject({ reason: "AccessRefused" })
    }).pipe(connected())
  )

  it.scopedLive("keeps a fetched message through other calls' failures", () =>
    Effect.gen(function* () {
      const [queue, gone] = yield* Effect.all([scratchQueue(), scratchQueue()])
      yield* Effect.all([fill(queue, "held"), gone.delete()])
      const held = Option.getOrThrow(yield* queue.get())
      expect(yield* Effect.flip(gone.get())).toMatchObject({ reason: "NotFound" })
      expect(held.status).toBe("Unsettled")
      yield* held.nack()
      yield* holds(queue, 1)
    }).pipe(connected())
  )

  it.scopedLive("is deleted with its scope if it is temporary", () =>
    Effect.gen(function* () {
      const queue = yield* Effect.scoped(Effect.tap(Topology.temporaryQueue(), (each) => each.status))
      expect(yield* Effect.flip(queue.status)).toMatchObject({ reason: "NotFound" })
    }).pipe(connected())
  )

  it.scopedLive("refuses what its type would answer by closing the connection", () =>
    Effect.gen(function* () {
      const [quorum, stream] = yield* Effect.all([scratchQueue({ type: "quorum" }), scratchQueue({ type: "stream" })])
      const calls: Array<Effect.Effect<unknown, unknown>> = [
        quorum.delete({ ifEmpty: true }),
        quorum.delete({ ifUnused: true }),
        stream.purge(),
        stream.get()
      ]
      for (const call of calls) expect(yield* Effect.flip(call)).toMatchObject({ _tag: "InvalidInput" })
    }).pipe(connected({ recovery: false }))
  )
})

it.scopedLive("deletes an exchange only if it is unused, when asked so", () =>
  Effect.gen(function* () {
    const [exchange, queue] = yield* Effect.all([scratchExchange(), Topology.temporaryQueue()])
    yield* queue.bind(yield* Topology.checkExchange(exchange))
    expect(yield* Effect.flip(exchange.delete({ ifUnused: true }))).toMatchObject({ reason: "PreconditionFailed" })
    yield* Topology.deleteExchange(exchange.name)
    expect(yield* Effect.flip(queue.bind(exchange))).toMatchObject({ reason: "NotFound", method: "queue.bind" })
  }).pipe(connected())
)

describe("a refused declaration", () => {
  const isNeverRepeated = (declare: Effect.Effect<unknown, Error, Connection.Connection>, said: RegExp) =>
    withProxy((proxy) =>
      Effect.gen(function* () {
        const events = yield* recordEvents(yield* Connection.Connection)
        const frames = proxy.record()
        expect((yield* Effect.flip(declare)).message).toMatch(said)
        proxy.cut()
        yield* eventually(() => events.some(({ _tag }) => _tag === "Recovered"))
        const declarations = frames.filter(({ classId, methodId }) => [40, 50].includes(classId!) && methodId === 10)
        expect(declarations).toHaveLength(1)
      })
    )

  it.scopedLive("of an unknown exchange type is reported, and never sent again", () =>
    isNeverRepeated(Topology.exchange(uniqueName(), { type: "x-unknown" }), /exchange type 'x-unknown'/)
  )

  it.scopedLive.runIf(atLeast("4.0"))("of a transient shared queue is reported, and never sent again", () =>
    isNeverRepeated(Topology.queue(uniqueName(), { durable: false }), /transient_nonexcl_queues/)
  )
})
