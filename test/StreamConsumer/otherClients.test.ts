import { describe, expect, it } from "@effect/vitest"
import type amqplib from "amqplib"
import { Effect } from "effect"
import * as Peer from "rabbitmq-stream-js-client"
import { witness } from "../support/live.js"
import { eventually } from "../support/loopback.js"
import { atLeast } from "../support/sharedBroker.js"
import { append, collect, streaming, streamWith, streamWitness } from "../support/streams.js"

const time = new Date(1_700_000_000_000)
const common = {
  messageId: "m-1",
  correlationId: "c-1",
  contentType: "text/plain",
  contentEncoding: "utf-8",
  replyTo: "replies/eu"
}
const of091 = { ...common, type: "order.placed", appId: "shop", userId: "guest", priority: 3, expiration: "60000" }
const flat = { text: "é", yes: true, small: -7, large: 2 ** 40, real: 1.5, bytes: Buffer.from([0, 255]), "x-own": "a" }
/** RabbitMQ 3.10 drops these from a 0-9-1 message. */
const nested = atLeast("3.13") ? { "x-list": [1, "two"], "x-table": { inner: { deep: true } } } : {}

describe.concurrent("messages cross", () => {
  it.scopedLive("from amqplib, with their properties and headers", () =>
    Effect.gen(function* () {
      const stream = yield* streamWith()
      const channel = yield* witness()
      const options = { ...of091, persistent: true, timestamp: time.getTime() / 1000, headers: { ...flat, ...nested } }
      channel.sendToQueue(stream.name, Buffer.from("hello"), options)
      const reader = yield* collect(stream)
      expect(yield* reader.got(1)).toEqual(["hello"])
      const [delivery] = reader.deliveries
      expect(delivery).toMatchObject({ ...of091, persistent: true, timestamp: time, routingKey: stream.name })
      expect(delivery!.headers).toEqual({ ...flat, ...nested, bytes: Uint8Array.of(0, 255) })
    }).pipe(streaming())
  )

  it.scopedLive("to amqplib, with their properties and headers", () =>
    Effect.gen(function* () {
      const stream = yield* streamWith([{ ...of091, body: "hello", timestamp: time, headers: { ...flat, ...nested } }])
      yield* append(stream, ["bare"])
      const channel = yield* witness()
      const got: Array<amqplib.ConsumeMessage | null> = []
      yield* Effect.promise(async () => {
        await channel.prefetch(10)
        await channel.consume(stream.name, (each) => got.push(each), { arguments: { "x-stream-offset": "first" } })
      })
      yield* eventually(() => got.length === 2)
      expect(got.map((each) => String(each!.content))).toEqual(["hello", "bare"])
      // RabbitMQ 4 hands bytes to a 0-9-1 reader as a long string, which amqplib takes for text.
      const headers = { ...flat, ...nested, bytes: atLeast("3.13") ? flat.bytes.toString() : flat.bytes }
      expect(got[0]!.properties).toMatchObject({ ...of091, timestamp: time.getTime() / 1000, headers })
    }).pipe(streaming())
  )

  const of10 = { ...common, subject: "s", to: "t", groupId: "g", groupSequence: 4, replyToGroupId: "r" }

  it.scopedLive.runIf(atLeast("3.13"))("from rabbitmq-stream-js-client, also in its sub-entries", () =>
    Effect.gen(function* () {
      const stream = yield* streamWith()
      const client = yield* streamWitness
      yield* Effect.promise(async () => {
        const publisher = await client.declarePublisher({ stream: stream.name })
        await publisher.send(Buffer.from("hello"), {
          messageProperties: { ...of10, creationTime: time, absoluteExpiryTime: time, userId: Buffer.from("guest") },
          applicationProperties: { text: "a", count: 300 },
          messageAnnotations: { "x-own": "b" }
        })
        await publisher.flush()
        await publisher.sendSubEntries([{ content: Buffer.from("1") }, { content: Buffer.from("2") }], 1)
      })
      const reader = yield* collect(stream)
      expect(yield* reader.got(3)).toEqual(["hello", "1", "2"])
      const headers = { text: "a", count: 300, "x-own": "b" }
      expect(reader.deliveries[0]).toMatchObject({ ...of10, timestamp: time, userId: "guest", headers })
    }).pipe(streaming())
  )

  it.scopedLive.runIf(atLeast("3.13"))("to rabbitmq-stream-js-client, also in sub-entries", () =>
    Effect.gen(function* () {
      const headers = { text: "a", count: 300 }
      const stream = yield* streamWith([{ ...of10, body: "hello", timestamp: time, headers }])
      yield* append(stream, ["1".repeat(300), "2".repeat(300)], { compression: "gzip" })
      const client = yield* streamWitness
      const got: Array<Peer.Message> = []
      const from = { stream: stream.name, offset: Peer.Offset.first() }
      yield* Effect.promise(() => client.declareConsumer(from, (message) => void got.push(message)))
      yield* eventually(() => got.length === 3)
      expect(got.map(({ content }) => String(content))).toEqual(["hello", "1".repeat(300), "2".repeat(300)])
      expect(got[0]).toMatchObject({
        messageProperties: { ...of10, creationTime: time },
        applicationProperties: headers
      })
    }).pipe(streaming())
  )
})
