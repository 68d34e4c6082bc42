import { describe, expect, it } from "@effect/vitest"
import { Effect } from "effect"
import { Channel, Connection, Table, Topology } from "effect-rabbitmq"
import { connected, uniqueName, witness } from "../support/live.js"
import { eventually, recordLogs } from "../support/loopback.js"
import { holds, scratchQueue, withPeer } from "../support/requests.js"
import { ScriptedPeer } from "../support/ScriptedPeer.js"
import { atLeast, broker } from "../support/sharedBroker.js"

const version = (version: string) => ({ serverProperties: { product: "RabbitMQ", version } })

/** A queue with one message, which another client has declared. */
const foreignQueue = (type: string) =>
  Effect.gen(function* () {
    const other = yield* witness()
    const name = uniqueName()
    yield* Effect.acquireRelease(
      Effect.promise(() => other.assertQueue(name, { arguments: { "x-queue-type": type } })),
      () => Effect.promise(() => other.deleteQueue(name))
    )
    const queue = yield* Topology.checkQueue(name)
    yield* queue.publish({ body: "kept" })
    return queue
  })

// Each call of rabbitmqctl starts an Erlang machine, which takes many seconds under load.
describe("a conditional delete", { timeout: 150_000 }, () => {
  for (const type of ["stream", "quorum"] as const) {
    it.scopedLive(`is refused for a ${type} queue, wherever it was declared`, () =>
      Effect.gen(function* () {
        const channel = yield* Channel.make()
        const raw = scratchQueue({ arguments: { "x-queue-type": type } })
        for (const queue of yield* Effect.all([scratchQueue({ type }), raw, foreignQueue(type)])) {
          for (const field of ["ifEmpty", "ifUnused"]) {
            const how = { [field]: true }
            const calls = [queue.delete(how), Topology.deleteQueue(queue.name, how), channel.deleteQueue(queue, how)]
            for (const call of calls) expect(yield* Effect.merge(call)).toMatchObject({ _tag: "InvalidInput", field })
          }
          yield* queue.status
        }
      }).pipe(connected({ recovery: false }))
    )
  }

  it.scopedLive("works for a classic queue that was declared elsewhere, and touches none of its messages", () =>
    Effect.gen(function* () {
      const queue = yield* foreignQueue("classic")
      expect(yield* Effect.flip(queue.delete({ ifEmpty: true }))).toMatchObject({ reason: "PreconditionFailed" })
      expect(yield* queue.get({ noAck: true })).toMatchObject({ value: { text: "kept", redelivered: false } })
      expect(yield* queue.delete({ ifEmpty: true, ifUnused: true })).toBe(0)
      expect(yield* Effect.flip(queue.status)).toMatchObject({ reason: "NotFound" })
      expect(yield* queue.delete({ ifEmpty: true })).toBe(0)
    }).pipe(connected({ recovery: false }))
  )

  it.scopedLive("spares a stream with messages from a user who may not read it", () =>
    Effect.gen(function* () {
      const stream = yield* foreignQueue("stream")
      const username = uniqueName()
      yield* Effect.acquireRelease(
        Effect.promise(() => broker.ctl("add_user", username, "secret")),
        () => Effect.promise(() => broker.ctl("delete_user", username))
      )
      yield* Effect.promise(() => broker.ctl("set_permissions", username, ".*", ".*", "^$"))
      yield* holds(stream, 1)
      const deletion = connected({ username, password: "secret" })(Topology.deleteQueue(stream, { ifEmpty: true }))
      expect(yield* Effect.merge(deletion)).toMatchObject({ reason: "PreconditionFailed" })
      yield* stream.status
    }).pipe(connected())
  )
})

describe("a declaration", () => {
  it.scopedLive("with no delivery limit is refused before RabbitMQ 4.0, however it is written", () =>
    withPeer(
      (peer) =>
        Effect.gen(function* () {
          const channel = yield* Channel.make()
          const calls: Array<Effect.Effect<unknown, unknown, Connection.Connection>> = [
            Topology.queue("q", { type: "quorum", deliveryLimit: -1 }),
            channel.declareQueue("q", { type: "quorum", deliveryLimit: -1 }),
            ...[-1, -2n, Table.int8(-1)].map((limit) =>
              Topology.queue("q", { arguments: { "x-delivery-limit": limit } })
            )
          ]
          for (const call of calls) {
            expect(yield* Effect.merge(call)).toMatchObject({ _tag: "InvalidInput", field: "deliveryLimit" })
          }
          expect(peer.received("queue.declare")).toEqual([])
        }),
      {},
      version("3.13.7")
    )
  )

  it.scopedLive("with no delivery limit is taken only by a broker that honours it", () =>
    Effect.gen(function* () {
      const declared = yield* Effect.isSuccess(scratchQueue({ type: "quorum", deliveryLimit: -1 }))
      expect(declared).toBe(atLeast("4.0"))
    }).pipe(connected())
  )

  it.scopedLive("of a stream is refused if its name and virtual host are too long together", () =>
    withPeer(
      (peer) =>
        Effect.gen(function* () {
          const channel = yield* Channel.make()
          const tooLong = "é".repeat(67) + "x"
          const calls: Array<Effect.Effect<unknown, unknown, Connection.Connection>> = [
            Topology.queue(tooLong, { type: "stream" }),
            channel.declareQueue(tooLong, { arguments: { "x-queue-type": "stream" } })
          ]
          for (const call of calls) {
            expect(yield* Effect.merge(call)).toMatchObject({ _tag: "InvalidInput", field: "name" })
          }
          yield* Topology.queue("x".repeat(134), { type: "stream" })
          yield* Topology.queue(tooLong, { type: "quorum" })
          expect(peer.received("queue.declare")).toHaveLength(2)
        }),
      { vhost: "v".repeat(100) }
    )
  )

  it.scopedLive("that the broker will not honour is warned of once, with the cure", () => {
    const lines: Array<string> = []
    return Effect.gen(function* () {
      const peer = yield* ScriptedPeer.make(version("4.2.5"))
      yield* Effect.gen(function* () {
        const channel = yield* Channel.make()
        const safe = { type: "quorum", deadLetterStrategy: "at-least-once", deadLetterExchange: "dead" } as const
        yield* Topology.queue("fine", { ...safe, overflow: "reject-publish" })
        yield* Effect.repeatN(Topology.queue("a", safe), 1)
        const raw = { "x-dead-letter-strategy": "at-least-once", "x-overflow": "reject-publish" }
        yield* channel.declareQueue("b", { arguments: raw })
        yield* Topology.queue("c", { type: "quorum", arguments: { "x-overflow": "reject-publish-dlx" } })
        yield* Topology.queue("d", { type: "quorum", delayedRetry: { min: 1000 } })
        yield* eventually(() => lines.some((line) => line.includes('"d"')))
      }).pipe(Effect.scoped, Effect.provide(Connection.layer({ url: peer.url })))
      expect(lines.filter((line) => line.startsWith("WARN"))).toEqual([
        expect.stringMatching(/"a" dead-letters at most once.*overflow: "reject-publish"/),
        expect.stringMatching(/"b" drops its dead letters.*deadLetterExchange/),
        expect.stringMatching(/"c" drops its oldest message.*Use "reject-publish"/),
        expect.stringMatching(/"d" requeues with no delay.*retry policy/)
      ])
    }).pipe(recordLogs(lines))
  })
})
