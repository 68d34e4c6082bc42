import { expect, it } from "@effect/vitest"
import { Effect, type Scope } from "effect"
import { Channel, type Connection, Table, Topology } from "effect-rabbitmq"
import { withPeer } from "../support/requests.js"

type Call = Effect.Effect<unknown, unknown, Connection.Connection | Scope.Scope>

const long = "é".repeat(128)
const cyclic: Record<string, unknown> = {}
cyclic.self = cyclic

const cases = (channel: Channel.Channel): ReadonlyArray<readonly [field: string, call: Call]> => {
  const queue = (options: object) => Topology.queue("q", options)
  const publish = (message: object) => channel.publish({ body: "", ...message })
  return [
    ["name", Topology.queue(long)],
    ["name", Topology.queue("a\nb")],
    ["name", Topology.queue("\ud800")],
    ["name", Topology.queue(undefined as never)],
    ["name", Topology.queue("", { type: "quorum" })],
    ["name", Topology.exchange("")],
    ["name", Topology.exchange("a\r")],
    ["type", Topology.exchange("e", { type: long })],
    ["durable", Topology.exchange("e", { durable: "false" as never })],
    ["arguments", Topology.exchange("e", { arguments: "text" as never })],
    ["queue", Topology.checkQueue("")],
    ["queue", Topology.deleteQueue("")],
    ["queue", Topology.purgeQueue(null as never)],
    ["exchange", Topology.bindQueue("q", "")],
    ["routingKey", Topology.bindQueue("q", "e", { routingKey: long })],
    ["match", Topology.bindQueue("q", "e", { match: "some" as never })],
    ["headers", Topology.bindQueue("q", "e", { headers: new Map([["a", 1]]) as never })],
    ["headers.a", Topology.bindQueue("q", "e", { headers: { a: NaN } })],
    ["maxLength", queue({ maxLength: -1 })],
    ["maxLength", queue({ maxLength: 1.5 })],
    ["maxPriority", queue({ maxPriority: 256 })],
    ["messageTtl", queue({ messageTtl: -1 })],
    ["messageTtl", queue({ messageTtl: Infinity })],
    ["expires", queue({ expires: 0 })],
    ["overflow", queue({ overflow: "drop-tail" })],
    ["autoDelete", queue({ autoDelete: "false" })],
    ["singleActiveConsumer", queue({ singleActiveConsumer: 1 })],
    ["exclusive", queue({ type: "quorum", exclusive: true })],
    ["durable", queue({ arguments: { "x-queue-type": "stream" }, durable: false })],
    ["selectorFields", queue({ type: "jms", selectorFields: "ab" })],
    ["delayedRetry.min", queue({ type: "quorum", delayedRetry: {} })],
    ["delayedRetry.max", queue({ type: "quorum", delayedRetry: { min: 2000, max: 1000 } })],
    ["arguments", queue({ arguments: new Map([["x-max-length", 1]]) })],
    ["arguments.a[1]", queue({ arguments: { a: [1, Infinity] } })],
    ["arguments", queue({ arguments: { a: "x".repeat(140_000) } })],
    ["prefetch", Channel.make({ prefetch: -1 })],
    ["prefetch", channel.prefetch(65_536)],
    ["queue", channel.get("a\nb")],
    ["queue", channel.consume("")],
    ["consumerTag", channel.consume("q", { consumerTag: long })],
    ["exchange", publish({ exchange: long })],
    ["routingKey", publish({ routingKey: long })],
    ["messageId", publish({ messageId: long })],
    ["body", publish({ body: { not: "bytes" } })],
    ["priority", publish({ priority: 256 })],
    ["expiration", publish({ expiration: "soon" })],
    ["timestamp", publish({ timestamp: new Date(NaN) })],
    ["headers.a", publish({ headers: { a: NaN } })],
    ["headers.a", publish({ headers: { a: 2n ** 63n } })],
    ["headers.a", publish({ headers: { a: Table.int8(128) } })],
    ["headers.a", publish({ headers: { a: () => {} } })],
    [`headers${".self".repeat(64)}`, publish({ headers: cyclic })],
    ["headers.CC", publish({ headers: { CC: "key" } })]
  ]
}

it.scopedLive("refuses bad input by its field before a byte is sent, and goes on working", () =>
  withPeer((peer) =>
    Effect.gen(function* () {
      const channel = yield* Channel.make()
      yield* Topology.checkQueue("opens the channel")
      const before = peer.frames.length
      for (const [field, call] of cases(channel)) {
        expect.soft(yield* Effect.merge(call), field).toMatchObject({ _tag: "InvalidInput", field })
      }
      yield* Effect.all([Topology.queue("x".repeat(255)), channel.checkQueue("q")])
      expect(peer.frames.slice(before).map(({ name }) => name)).toEqual(["queue.declare", "queue.declare"])
    })
  )
)
