import { randomBytes } from "node:crypto"
import { deflateSync, inflateSync } from "node:zlib"
import { describe, expect, it } from "@effect/vitest"
import { Effect, Schema, Stream } from "effect"
import { Consumer, StreamConsumer, StreamPublisher, Streams } from "effect-rabbitmq"
import { range } from "../support/consuming.js"
import { connected, uniqueName } from "../support/live.js"
import { eventually } from "../support/loopback.js"
import { append, collect, contentOf, messagesOf, streaming, streamWith, textsOf } from "../support/streams.js"

const Order = Schema.Struct({ id: Schema.Number })

describe.concurrent("publishing to a stream", () => {
  it.scopedLive("keeps the order of the calls, whichever operation they use", () =>
    Effect.gen(function* () {
      const stream = yield* streamWith()
      const publisher = yield* StreamPublisher.make(stream)
      yield* publisher.publish({ body: "0" })
      const receipt = yield* publisher.send({ body: Buffer.from("1") })
      yield* publisher.publishBatch(messagesOf(range(30_000, 2)))
      yield* Stream.run(Stream.fromIterable(messagesOf(range(98, 30_002))), publisher.sink)
      yield* Effect.zip(receipt, publisher.flush)
      expect(yield* contentOf(stream)).toEqual(textsOf(range(30_100)))
    }).pipe(streaming())
  )

  it.scopedLive("refuses a typed message whose filter value is null", () =>
    Effect.gen(function* () {
      const publisher = yield* StreamPublisher.make(yield* streamWith())
      const error = yield* Effect.flip(publisher.publishAs(Order, { body: { id: 7 }, filterValue: null as never }))
      expect(error).toMatchObject({ _tag: "InvalidInput", field: "filterValue" })
    }).pipe(streaming())
  )

  it.scopedLive("encodes by a schema, with defaults and generated ids", () =>
    Effect.gen(function* () {
      const stream = yield* streamWith()
      const defaults = { subject: "orders", headers: { a: 1 } }
      const publisher = yield* StreamPublisher.make(stream, { defaults, generateMessageIds: true })
      yield* publisher.publishAs(Order, { body: { id: 7 }, headers: { b: 2 }, groupId: "g" })
      const seen: Array<unknown> = []
      const handler = Consumer.decoded(Order, (order, delivery: StreamConsumer.Delivery) =>
        Effect.sync(() => seen.push(order, delivery.properties))
      )
      yield* StreamConsumer.start(stream, handler, { offset: "first" })
      yield* eventually(() => seen.length > 0)
      const properties = { subject: "orders", groupId: "g", headers: { a: 1, b: 2 }, contentType: "application/json" }
      expect(seen).toMatchObject([{ id: 7 }, { ...properties, messageId: expect.any(String) }])
    }).pipe(streaming())
  )

  it.scopedLive("cuts frames by size, takes the largest message that fits, and refuses one byte more", () =>
    Effect.gen(function* () {
      const stream = yield* streamWith()
      const publisher = yield* StreamPublisher.make(stream)
      const largest = 1024 * 1024 - 9 - 12 - 8
      const bodies = [largest, ...range(40).map(() => 100_000), 0, 255, 256].map((size) => randomBytes(size))
      yield* publisher.publishBatch(bodies.map((body) => ({ body })))
      const error = yield* Effect.flip(publisher.publish({ body: Buffer.alloc(largest + 1) }))
      expect(error).toMatchObject({ _tag: "InvalidInput", field: "body" })
      const reader = yield* collect(stream)
      yield* reader.got(bodies.length)
      expect(reader.deliveries.map(({ body }, index) => bodies[index]!.equals(body))).not.toContain(false)
    }).pipe(streaming({ recovery: false }))
  )

  it.scopedLive("sends a body as it was at the call", () =>
    Effect.gen(function* () {
      const stream = yield* streamWith()
      const publisher = yield* StreamPublisher.make(stream, { maxInFlight: 2 })
      const body = Buffer.alloc(10_000)
      for (const letter of "abcdef") yield* publisher.send({ body: body.fill(letter) })
      yield* publisher.flush
      expect(yield* contentOf(stream)).toEqual([..."abcdef"].map((letter) => letter.repeat(10_000)))
    }).pipe(streaming())
  )

  it.scopedLive("packs messages with gzip, and gives each its own offset", () =>
    Effect.gen(function* () {
      const stream = yield* streamWith()
      yield* append(stream, range(1200), { compression: "gzip" })
      const reader = yield* collect(stream, { offset: 700 })
      expect(yield* reader.got(500)).toEqual(textsOf(range(500, 700)))
      expect(reader.deliveries.map(({ offset }) => offset)).toEqual(range(500, 700))
    }).pipe(streaming())
  )

  it.scopedLive("takes another codec, which a consumer that lacks it names", () =>
    Effect.gen(function* () {
      const compression = {
        name: "zstd",
        compress: deflateSync,
        decompress: (b: Uint8Array) => inflateSync(b)
      } as const
      const stream = yield* streamWith()
      yield* append(stream, range(200), { compression })
      expect(yield* contentOf(stream, { compressions: [compression] })).toEqual(textsOf(range(200)))
      const error = yield* Effect.flip(StreamConsumer.run(stream, () => Effect.void, { offset: "first" }))
      expect(error).toMatchObject({ _tag: "DecodeFailed", offset: 0, message: expect.stringContaining("zstd") })
    }).pipe(streaming())
  )

  it.scopedLive("fails what is published once the stream is deleted, and leaves other streams alone", () =>
    Effect.gen(function* () {
      const [doomed, other] = [yield* streamWith(), yield* streamWith()]
      const [first, second] = [yield* StreamPublisher.make(doomed), yield* StreamPublisher.make(other)]
      yield* doomed.delete()
      const error = yield* Effect.flip(first.publish({ body: "" }))
      expect(error).toMatchObject({ _tag: "StreamFailed", reason: "NotFound", outcome: expect.any(String) })
      yield* second.publish({ body: "fine" })
      expect(yield* contentOf(other)).toEqual(["fine"])
    }).pipe(streaming({ recovery: false }))
  )

  it.scopedLive("opens further sockets for more publishers than one has ids for", () =>
    Effect.gen(function* () {
      const stream = yield* streamWith()
      const publishers = yield* Effect.forEach(range(260), () => StreamPublisher.make(stream), { concurrency: 16 })
      yield* Effect.forEach(publishers, (each, index) => each.publish({ body: `${index}` }), { concurrency: 64 })
      expect((yield* contentOf(stream)).sort()).toEqual(textsOf(range(260)).sort())
    }).pipe(streaming())
  )
})

describe.concurrent("a publisher with a name", () => {
  for (const compression of ["none", "gzip"] as const) {
    it.scopedLive(`counts on after a restart, with compression ${compression}`, () =>
      Effect.gen(function* () {
        const stream = yield* streamWith()
        for (const from of [0, 100]) yield* append(stream, range(100, from), { name: "billing", compression })
        expect(yield* contentOf(stream)).toEqual(textsOf(range(200)))
      }).pipe(streaming())
    )

    it.scopedLive(`stores a message with the user's id once, with compression ${compression}`, () =>
      Effect.gen(function* () {
        const stream = yield* streamWith()
        const rows = (count: number) => range(count).map((id) => ({ body: `${id}`, publishingId: id }))
        for (const count of [1, 50, 100]) yield* append(stream, rows(count), { name: "billing", compression })
        expect(yield* contentOf(stream)).toEqual(textsOf(range(100)))
      }).pipe(streaming())
    )
  }

  it.scopedLive("refuses an id that it has passed over, which the broker would confirm and drop", () =>
    Effect.gen(function* () {
      const stream = yield* streamWith()
      const publisher = yield* StreamPublisher.make(stream, { name: "billing" })
      for (const publishingId of [1, 5, 5]) yield* publisher.publish({ body: `${publishingId}`, publishingId })
      const error = yield* Effect.flip(publisher.publish({ body: "3", publishingId: 3 }))
      expect(error).toMatchObject({ _tag: "InvalidInput", field: "publishingId" })
      expect(yield* contentOf(stream)).toEqual(["1", "5"])
    }).pipe(streaming())
  )

  it.scopedLive("is the only one with that name", () =>
    Effect.gen(function* () {
      const make = StreamPublisher.make(yield* streamWith(), { name: "billing" })
      expect(yield* Effect.flip(Effect.zip(make, make))).toMatchObject({ _tag: "InvalidInput", field: "name" })
    }).pipe(streaming())
  )
})

describe.concurrent("publishing to a super stream", () => {
  const declared = (partitions: number | ReadonlyArray<string>) =>
    connected()(Effect.map(Streams.declareSuperStream(uniqueName(), { partitions }), ({ name }) => name))

  it.scopedLive("hashes keys as a publisher over AMQP 0-9-1 does, and keeps the last id of each partition", () =>
    Effect.gen(function* () {
      const name = uniqueName()
      const keys = range(60).map((index) => `customer-${index}`)
      const expected = yield* connected()(Streams.declareSuperStream(name, { partitions: 3 }))
      const publisher = yield* StreamPublisher.make(name, { name: "billing" })
      yield* publisher.publishBatch(keys.map((key) => ({ body: key, key })))
      const lastIds = yield* publisher.lastPublishingIds
      for (const index of range(3)) {
        const own = keys.filter((key) => expected.route(key).routingKey === `${index}`)
        expect(yield* contentOf(`${name}-${index}`)).toEqual(own)
        expect(lastIds[`${name}-${index}`]).toBe(own.length)
      }
      expect(yield* Effect.flip(publisher.publish({ body: "" }))).toMatchObject({ _tag: "InvalidInput", field: "key" })
    }).pipe(streaming())
  )

  it.scopedLive("routes by binding key, and fails only the message whose key has no partition", () =>
    Effect.gen(function* () {
      const name = yield* declared(["eu", "us"])
      const messages = ["eu", "mars", "us", "eu"].map((key, index) => ({ body: `${index}`, key }))
      const error = yield* Effect.flip(append(name, messages))
      expect(error).toMatchObject({ failures: [{ index: 1, error: { reason: "NoRoute", outcome: "NotSent" } }] })
      expect([yield* contentOf(`${name}-eu`), yield* contentOf(`${name}-us`)]).toEqual([["0", "3"], ["2"]])
    }).pipe(streaming())
  )

  it.scopedLive("routes by a function", () =>
    Effect.gen(function* () {
      const name = yield* declared(2)
      yield* append(name, [{ body: "a", key: "any" }], { routing: (_, partitions) => partitions[1]! })
      expect(yield* contentOf(`${name}-1`)).toEqual(["a"])
    }).pipe(streaming())
  )
})
