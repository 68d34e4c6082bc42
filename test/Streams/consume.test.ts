import { describe, expect, it } from "@effect/vitest"
import { Effect, Fiber, Schema } from "effect"
import { Connection, Consumer, type Delivery, Streams } from "effect-rabbitmq"
import { ascending, fill, Gates, isBasic, poll, proxied, queueWith, range, settlements } from "../support/consuming.js"
import { connected, recordEvents, uniqueName, witness } from "../support/live.js"
import { eventually } from "../support/loopback.js"
import { atLeast } from "../support/sharedBroker.js"

const streamWith = (items: Parameters<typeof fill>[1]) => queueWith(items, { type: "stream" })

const read = (stream: Parameters<typeof Streams.start>[0], options?: Streams.Options) =>
  Effect.gen(function* () {
    const texts: Array<string> = []
    yield* Streams.start(stream, ({ text }) => Effect.sync(() => texts.push(text)), options)
    return (last: string) =>
      Effect.as(
        eventually(() => texts.includes(last)),
        texts
      )
  })

describe.concurrent("a stream consumer", () => {
  it.scopedLive("starts where it is told to", () =>
    Effect.gen(function* () {
      const stream = yield* streamWith(["a", "b", "c"])
      yield* fill(stream, ["d"])
      const starts: Array<[Streams.Offset | undefined, string]> = [
        ["first", "abcde"],
        ["last", "de"],
        ["next", "e"],
        [undefined, "e"],
        [0, "abcde"],
        [2, "cde"],
        [new Date(0), "abcde"],
        [new Date(Date.now() + 3_600_000), "e"],
        [{ age: "1 hour" }, "abcde"],
        [{ age: "10000 weeks" }, "abcde"]
      ]
      const readers = yield* Effect.forEach(starts, ([offset]) => read(stream, { offset }))
      yield* fill(stream, ["e"])
      const results = yield* Effect.forEach(readers, (until) => until("e"))
      expect(results.map((texts) => texts.join(""))).toEqual(starts.map(([, expected]) => expected))
    }).pipe(connected())
  )

  it.scopedLive("reads far more than its prefetch in order, decoded and with offsets", () =>
    Effect.gen(function* () {
      const stream = yield* streamWith(range(1000))
      const seen: Array<[number, number]> = []
      const handler = Consumer.decoded(Schema.Number, (value, { offset }: Streams.StreamDelivery) =>
        Effect.sync(() => seen.push([value, offset]))
      )
      const { offsets } = yield* Streams.start(stream, handler, { offset: "first", prefetch: 7 })
      yield* poll(offsets, (all) => all[stream.name] === 999)
      expect(seen).toEqual(range(1000).map((n) => [n, n]))
    }).pipe(connected())
  )

  it.scopedLive("holds its offset before the oldest unfinished message", () =>
    Effect.gen(function* () {
      const stream = yield* streamWith(range(6))
      const gates = new Gates<number>()
      yield* gates.open(0, 1, 3, 4, 5)
      const { offsets } = yield* Streams.start(stream, (d) => gates.pass(d.offset), { offset: 0, concurrency: 3 })
      yield* eventually(() => gates.left.length === 5)
      expect(yield* offsets).toEqual({ [stream.name]: 1 })
      yield* gates.open(2)
      yield* poll(offsets, (all) => all[stream.name] === 5)
    }).pipe(connected())
  )

  it.scopedLive("fails with its handler's error, handles nothing after it, and sends nothing but acks", () =>
    proxied((proxy) =>
      Effect.gen(function* () {
        const stream = yield* streamWith(range(10))
        const frames = proxy.record()
        const seen: Array<number> = []
        const handler = (delivery: Streams.StreamDelivery) =>
          Effect.zipRight(
            (delivery as unknown as Delivery.Delivery).nack(),
            seen.push(delivery.offset) === 4 ? Effect.fail("no") : Effect.void
          )
        const consumer = yield* Streams.start(stream, handler, { offset: "first" })
        expect(yield* Effect.flip(consumer.join)).toBe("no")
        expect([seen, yield* consumer.offsets]).toEqual([range(4), { [stream.name]: 2 }])
        expect(settlements(frames).filter((each) => !each.startsWith("ack"))).toEqual([])
      })
    )
  )

  it.scopedLive("handles nothing after a message whose key cannot be found", () =>
    Effect.gen(function* () {
      const stream = yield* streamWith([])
      const seen: Array<string> = []
      const consumer = yield* Streams.start(stream, ({ text }) => Effect.sync(() => seen.push(text)), {
        key: ({ text }) => JSON.parse(text) as number
      })
      yield* fill(stream, ["0"])
      yield* eventually(() => seen.length === 1)
      yield* fill(stream, ["{", "2", "3"])
      expect((yield* Effect.exit(consumer.join))._tag).toBe("Failure")
      expect([seen, yield* consumer.offsets]).toEqual([["0"], { [stream.name]: 0 }])
    }).pipe(connected())
  )

  it.scopedLive("takes only the filter values that it asked for", () =>
    Effect.gen(function* () {
      const valued = (value: string, body = value) => Streams.withFilterValue({ body }, value)
      const stream = yield* streamWith([valued("red"), valued("green"), "none", valued("blue"), valued("red", "end")])
      const results = yield* Effect.forEach(
        [{ filter: "red" }, { filter: ["red", "blue"] }, { filter: "red", matchUnfiltered: true }],
        (options) => Effect.flatMap(read(stream, { offset: "first", prefetch: 1, ...options }), (until) => until("end"))
      )
      expect(results.map(String)).toEqual(["red,end", "red,blue,end", "red,none,end"])
    }).pipe(connected())
  )

  it.scopedLive.runIf(atLeast("3.13"))("has the broker hold back chunks that its filter does not match", () =>
    proxied((proxy) =>
      Effect.gen(function* () {
        const stream = yield* streamWith(range(50).map(() => Streams.withFilterValue({ body: "other" }, "green")))
        yield* fill(stream, [Streams.withFilterValue({ body: "end" }, "red")])
        const frames = proxy.record()
        yield* (yield* read(stream, { offset: "first", filter: "red" }))("end")
        expect(frames.filter(isBasic("deliver"))).toHaveLength(1)
      })
    )
  )

  it.scopedLive("fails on a queue that is no stream, and takes no message from it", () =>
    Effect.gen(function* () {
      const other = yield* witness()
      const name = uniqueName()
      yield* Effect.promise(() => other.assertQueue(name))
      yield* fill({ name }, ["x"])
      const error = yield* Effect.flip(Streams.consume(name, () => Effect.die("handled")))
      expect(["ChannelClosed", "DecodeFailed"]).toContain(error._tag)
      yield* poll(
        Effect.promise(() => other.checkQueue(name)),
        ({ messageCount }) => messageCount === 1
      )
    }).pipe(connected())
  )

  it.scopedLive("fails with ConsumerCancelled when its stream is deleted", () =>
    Effect.gen(function* () {
      const stream = yield* streamWith([])
      const consumer = yield* Streams.start(stream, () => Effect.void)
      const other = yield* witness()
      yield* Effect.promise(() => other.deleteQueue(stream.name))
      expect(yield* Effect.flip(consumer.join)).toMatchObject({ _tag: "ConsumerCancelled" })
    }).pipe(connected())
  )

  it.scopedLive("refuses what cannot work, and names the field", () =>
    Effect.gen(function* () {
      const events = yield* Effect.flatMap(Connection.Connection, recordEvents)
      const stream = yield* streamWith([])
      const cases: Array<[string, object]> = [
        ...[-1, 1.5, NaN, "7D", new Date(NaN), new Date(-1)].map((offset): [string, object] => ["offset", { offset }]),
        ["offset.age", { offset: { age: 0 } }],
        ["offset.age", { offset: { age: Infinity } }],
        ["filter", { filter: [] }],
        ["filter", { filter: ["a", 1] }],
        ["filterValue", { filter: "a", filterValue: "region" }],
        ["prefetch", { prefetch: 0 }],
        ["offsetStore.name", { offsetStore: { store: {}, name: "" } }]
      ]
      for (const [field, options] of cases) {
        const error = yield* Effect.flip(Streams.start(stream, () => Effect.void, options))
        expect(error, field).toMatchObject({ _tag: "InvalidInput", field })
      }
      const classic = yield* queueWith([], { type: "classic" })
      expect(yield* Effect.flip(Streams.consume(classic, () => Effect.void))).toMatchObject({ field: "queue" })
      expect(events.map(({ _tag }) => _tag)).toEqual(["Connected"])
    }).pipe(connected())
  )
})

describe.concurrent("a stream consumer across an outage", () => {
  it.scopedLive("handles each message once, although an earlier handler is still running at the cut", () =>
    proxied((proxy) =>
      Effect.gen(function* () {
        const stream = yield* streamWith(range(1000))
        const gates = new Gates<number>()
        yield* gates.open(...range(1000).filter((offset) => offset !== 450))
        const handler = ({ offset }: Streams.StreamDelivery) =>
          Effect.suspend(() => {
            if (offset !== 500) return gates.pass(offset)
            proxy.cut()
            return Effect.zipRight(Effect.orDie(stream.status), gates.pass(offset))
          })
        const { offsets } = yield* Streams.start(stream, handler, { offset: "first", concurrency: 2, prefetch: 50 })
        yield* eventually(() => gates.left.length >= 999)
        expect(yield* offsets).toEqual({ [stream.name]: 449 })
        yield* gates.open(450)
        yield* poll(offsets, (all) => all[stream.name] === 999)
        expect(ascending(gates.entered)).toEqual(range(1000))
      })
    )
  )

  it.scopedLive("keeps the order through many cuts", () =>
    proxied((proxy) =>
      Effect.gen(function* () {
        const stream = yield* streamWith(range(600))
        const seen: Array<number> = []
        const handler = ({ offset }: Streams.StreamDelivery) =>
          Effect.suspend(() => (seen.push(offset) % 100 === 50 ? (proxy.cut(), Effect.sleep(2)) : Effect.void))
        const consumer = yield* Effect.fork(Streams.consume(stream, handler, { offset: "first", prefetch: 40 }))
        yield* eventually(() => seen.includes(599))
        yield* Fiber.interrupt(consumer)
        expect(seen).toEqual(range(600))
      })
    )
  )

  it.scopedLive('misses nothing that is published in the gap, when it began at "next" and has received nothing', () =>
    proxied((proxy) =>
      Effect.gen(function* () {
        const stream = yield* streamWith([])
        const until = yield* read(stream)
        yield* Effect.promise(() => proxy.close())
        const other = yield* witness()
        other.sendToQueue(stream.name, Buffer.from("gap"))
        yield* Effect.promise(() => other.waitForConfirms())
        yield* Effect.promise(() => proxy.accept())
        yield* fill(stream, ["after"])
        expect(yield* until("after")).toEqual(["gap", "after"])
      })
    )
  )
})
