import { once } from "node:events"
import { describe, expect, it } from "@effect/vitest"
import { Effect, Option } from "effect"
import { Channel, Publisher, Table, Topology } from "effect-rabbitmq"
import { frame, hex, join, nestedTable, sized } from "../internal/amqp091/wire/bytes.js"
import type { TappedFrame } from "../support/FaultProxy.js"
import { connected, uniqueName, witness } from "../support/live.js"
import { drain, fetchFrom, holds, scratchQueue, take, withProxy } from "../support/requests.js"

const texts = {
  contentType: "text/plain",
  contentEncoding: "utf-8",
  correlationId: "çorrelation",
  replyTo: "reply",
  expiration: "600000",
  messageId: "id",
  type: "kind",
  userId: "guest",
  appId: "app"
}
const plain = { text: "é☃", yes: true, nothing: null, small: -5, large: 2 ** 40, half: 1.5, list: [1, "a", { b: [] }] }

const headersSent = (frames: ReadonlyArray<TappedFrame>) =>
  frames.filter(({ direction, type }) => direction === "toBroker" && type === 2).map(({ payload }) => payload)

/** Publishes through amqplib's own socket a header frame that its encoder could not make. */
const publishRaw = (queue: string, properties: Buffer) =>
  Effect.flatMap(witness(), (channel) =>
    Effect.promise(async () => {
      const { ch, connection } = channel as unknown as { ch: number; connection: { stream: NodeJS.WritableStream } }
      const confirmed = once(channel, "ack")
      channel.removeListener("ack", channel.listeners("ack")[0] as () => void)
      const method = frame(1, ch, "003c 0028 0000 00", Buffer.of(queue.length), Buffer.from(queue), "00")
      connection.stream.write(join(method, frame(2, ch, "003c 0000 0000000000000000", properties)))
      await confirmed
    })
  )

describe("with amqplib as the witness", () => {
  it.scopedLive("sends every property and kind of value", () =>
    Effect.gen(function* () {
      const [queue, other] = yield* Effect.all([scratchQueue(), witness()])
      const headers = { ...plain, bytes: Uint8Array.of(0, 255), when: new Date(5000), price: Table.decimal(1999, 2) }
      const forced = { a: Table.int8(-1), b: Table.int16(-2), c: Table.float32(0.5), d: Table.int64(12) }
      const timestamp = new Date(1_700_000_000_999)
      yield* queue.publish({ ...texts, priority: 7, timestamp, headers: { ...headers, forced }, body: "é" })
      expect(yield* Effect.promise(() => other.get(queue.name))).toMatchObject({
        content: Buffer.from("é"),
        properties: {
          ...texts,
          priority: 7,
          deliveryMode: 2,
          timestamp: 1_700_000_000,
          headers: {
            ...plain,
            bytes: Buffer.of(0, 255),
            when: { "!": "timestamp", value: 5 },
            price: { "!": "decimal", value: { places: 2, digits: 1999 } },
            forced: { a: -1, b: -2, c: 0.5, d: 12 }
          }
        }
      })
    }).pipe(connected())
  )

  it.scopedLive("receives every property and kind of value", () =>
    Effect.gen(function* () {
      const [queue, other] = yield* Effect.all([scratchQueue(), witness()])
      const headers = { ...plain, bytes: Buffer.of(0, 255), when: { "!": "timestamp", value: 5 } }
      other.sendToQueue(queue.name, Buffer.from("é"), { ...texts, priority: 7, timestamp: 1_700_000_000, headers })
      yield* Effect.promise(() => other.waitForConfirms())
      const delivery = Option.getOrThrow(yield* queue.get())
      expect(delivery).toMatchObject({ ...texts, text: "é", priority: 7, persistent: false, routingKey: queue.name })
      expect(delivery.timestamp).toEqual(new Date(1_700_000_000_000))
      expect(delivery.headers).toEqual({ ...plain, bytes: Uint8Array.of(0, 255), when: new Date(5000) })
    }).pipe(connected())
  )

  it.scopedLive("declares what the other takes for the same queue", () =>
    Effect.gen(function* () {
      const queue = yield* scratchQueue({
        messageTtl: "1 minute",
        maxLength: 5,
        deadLetterExchange: "",
        maxPriority: 3
      })
      const same = { messageTtl: 60_000, maxLength: 5, deadLetterExchange: "", maxPriority: 3 }
      const other = yield* witness()
      expect((yield* Effect.promise(() => other.assertQueue(queue.name, same))).queue).toBe(queue.name)
    }).pipe(connected())
  )
})

describe("field values", () => {
  it.scopedLive("are exact, and go in the expected wire type", () =>
    withProxy((proxy) =>
      Effect.gen(function* () {
        const queue = yield* Topology.temporaryQueue()
        const frames = proxy.record()
        const values = [127, 128, 255, 32_768, 2 ** 31, 2n ** 53n + 1n, -(2n ** 63n), 1.5]
        for (const v of [...values, Table.int64(12)]) yield* queue.publish({ body: "", headers: { v } })
        expect((yield* drain(queue)).map(({ headers }) => headers.v)).toEqual([...values, 12])
        expect(headersSent(frames).map((each) => each.toString("latin1", 20, 21))).toEqual([..."IIIIllldl"])
      })
    )
  )

  it.scopedLive("of every type are published again byte for byte", () =>
    withProxy((proxy) =>
      Effect.gen(function* () {
        const table = sized(
          "01'A' 'A' 00000005 'b' ff 'u' ffff  01'B' 'B' ff  01'D' 'D' 02 fffffffe  01'F' 'F' 00000004 01'n' 'B' 01",
          "01'I' 'I' ffffffff  01'S' 'S' 00000002 fffe  01'T' 'T' ffffffffffffffff  01'V' 'V'",
          "09'__proto__' 'F' 00000004 01'p' 't' 01  01'b' 'b' 80  01'd' 'd' 4000000000000000  01'f' 'f' 3dcccccd",
          "01'i' 'i' ffffffff  01'l' 'l' 7fffffffffffffff  01's' 's' fffe  01't' 't' 01  01'u' 'u' ffff",
          "01'x' 'x' 00000001 00"
        )
        const queue = yield* scratchQueue()
        yield* publishRaw(queue.name, join("2000", table))
        yield* publishRaw(queue.name, join("2000", sized("01'L' 'L' ffffffffffffffff")))
        const [delivery, long] = yield* drain(queue)
        expect(delivery!.headers).toMatchObject({ s: -2, u: 65_535, i: 2 ** 32 - 1, l: 2n ** 63n - 1n, d: 2 })
        expect([Object.hasOwn(delivery!.headers, "__proto__"), delivery!.headers.p]).toEqual([true, undefined])
        expect(long!.headers).toEqual({ L: -1 })
        const frames = proxy.record()
        yield* queue.publish({ ...delivery!.properties, body: delivery!.body })
        expect(headersSent(frames)[0]!.subarray(14, -1)).toEqual(table)
      })
    )
  )

  it.scopedLive("of a timestamp beyond any date are delivered raw", () =>
    Effect.gen(function* () {
      const queue = yield* scratchQueue()
      const stamps = [1_772_000_000_000n, 2n ** 63n, 2n ** 64n - 1n, 1n]
      for (const each of stamps) yield* publishRaw(queue.name, hex(`0040 ${each.toString(16).padStart(16, "0")}`))
      const all = yield* drain(queue)
      expect(all.map(({ properties }) => properties.timestamp)).toEqual(stamps)
      expect(all.map(({ timestamp }) => timestamp?.getTime())).toEqual([1.772e15, undefined, undefined, 1000])
    }).pipe(connected({ recovery: false }))
  )

  it.scopedLive("nested beyond the limit leave the message deliverable, and can be passed on", () =>
    withProxy(
      (proxy) =>
        Effect.gen(function* () {
          const [queue, channel] = yield* Effect.all([scratchQueue(), Channel.make()])
          yield* publishRaw(queue.name, join("2000", nestedTable(5000)))
          const [delivery] = yield* take((yield* channel.consume(queue)).deliveries, 1)
          const frames = proxy.record()
          yield* queue.publish({ headers: delivery!.headers, body: "" })
          expect(headersSent(frames)[0]!.includes(nestedTable(5000))).toBe(true)
        }),
      { recovery: false }
    )
  )
})

describe("sizes", () => {
  it.scopedLive("sends any header that fits a frame, and names the sizes of one that does not", () =>
    Effect.gen(function* () {
      const queue = yield* Topology.temporaryQueue()
      const publish = (size: number) => queue.publish({ body: "", headers: { h: "x".repeat(size) } })
      const largest = 131_072 - 8 - 26
      const sizes = [11_000, 20_000, 100_000, largest]
      yield* Effect.forEach(sizes, publish)
      expect((yield* Effect.flip(publish(largest + 1))).message).toMatch(/^headers .*13107[23].*13107[23]/)
      yield* publish(1)
      expect((yield* drain(queue)).map(({ headers }) => (headers.h as string).length)).toEqual([...sizes, 1])
    }).pipe(connected({ recovery: false }))
  )

  it.scopedLive("receives a header that is over its own frame size, also once dead-lettering has grown it", () =>
    Effect.gen(function* () {
      const dead = yield* scratchQueue()
      const queue = yield* scratchQueue({ deadLetterExchange: "", deadLetterRoutingKey: dead.name })
      const h = "x".repeat(131_000)
      yield* queue.publish({ body: "", headers: { h } })
      yield* Effect.gen(function* () {
        const channel = yield* Channel.make()
        yield* (yield* fetchFrom(channel, queue)).reject({ requeue: false })
        expect((yield* fetchFrom(channel, dead)).headers).toMatchObject({ h, "x-death": [{ reason: "rejected" }] })
      }).pipe(connected({ frameMax: 8192, recovery: false }))
    }).pipe(connected())
  )

  it.scopedLive("carries bodies around the frame size every way out and back, and an empty one in no frame", () =>
    withProxy(
      (proxy) =>
        Effect.gen(function* () {
          const [queue, publisher, channel] = yield* Effect.all([scratchQueue(), Publisher.make(), Channel.make()])
          const bodies = [0, 1, 8184, 8185].map((size) => Uint8Array.from({ length: size }, (_, at) => at % 251))
          const messages = bodies.map((body) => ({ routingKey: queue.name, body }))
          const frames = proxy.record()
          yield* Effect.forEach(messages, (message) => publisher.publish(message))
          const sent = frames.filter(({ direction, type }) => direction === "toBroker" && type === 3)
          expect(sent.map(({ payload }) => payload.length)).toEqual([1, 8184, 8184, 1])
          const fetched = yield* drain(queue)

          yield* publisher.publishBatch(messages)
          yield* Effect.forEach(messages, (message) => publisher.publish({ ...message, release: () => {} }))
          const consumed = yield* take((yield* channel.consume(queue)).deliveries, 8)
          yield* Effect.forEach(bodies, (body) => channel.publish({ routingKey: uniqueName(), body }))
          const all = [...fetched, ...consumed, ...(yield* take(channel.returns, 4))]
          expect(all.map(({ body }, at) => Buffer.compare(body, bodies[at % 4]!))).toEqual(Array(16).fill(0))
        }),
      { frameMax: 8192, recovery: false }
    )
  )

  it.scopedLive("receives the same messages however the bytes are split", () =>
    withProxy((proxy) =>
      Effect.gen(function* () {
        const [queue, publisher, channel] = yield* Effect.all([scratchQueue(), Publisher.make(), Channel.make()])
        const { deliveries } = yield* channel.consume(queue, { consumerTag: "c" })
        for (const size of [1, 2, 3, 4, 5, 6, 7]) {
          proxy.setChunking("toClient", size)
          const bodies = Array.from({ length: 15 }, (_, n) => `${size}`.repeat(n * n))
          yield* publisher.publishBatch(bodies.map((body, n) => ({ routingKey: queue.name, body, headers: { n } })))
          expect(yield* take(deliveries, 15)).toMatchObject(bodies.map((text, n) => ({ text, headers: { n } })))
        }
      })
    )
  )

  it.scopedLive("neither sends nor takes in a body over maxMessageSize, and loses nothing", () =>
    Effect.gen(function* () {
      const queue = yield* scratchQueue()
      const bodies = [new Uint8Array(300_000), new Uint8Array(1000)]
      yield* Effect.forEach(bodies, (body) => queue.publish({ body, messageId: `${body.length}` }))
      yield* Effect.gen(function* () {
        const channel = yield* Channel.make()
        expect(yield* Effect.flip(channel.publish({ body: new Uint8Array(1001) }))).toMatchObject({ field: "body" })
        expect(yield* Effect.flip(channel.get(queue))).toMatchObject({ _tag: "DecodeFailed", messageId: "300000" })
        const [fitting] = yield* take((yield* channel.consume(queue)).deliveries, 1)
        expect(fitting!.body).toHaveLength(1000)
        yield* fitting!.ack
      }).pipe(connected({ maxMessageSize: 1000, recovery: false }))
      yield* holds(queue, 1)
    }).pipe(connected())
  )
})
