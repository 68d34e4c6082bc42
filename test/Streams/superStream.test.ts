import { KeyValueStore } from "@effect/platform"
import { describe, expect, it } from "@effect/vitest"
import { Deferred, Effect, Fiber, Option } from "effect"
import { Publisher, Streams, Topology } from "effect-rabbitmq"
import { stored } from "../support/stored.js"
import { poll, proxied, range } from "../support/consuming.js"
import { connected, uniqueName } from "../support/live.js"
import { eventually } from "../support/loopback.js"

const keys = range(10, 1).map((n) => `hello${n}`)
/** The partitions, out of three, that RabbitMQ's Java stream client chooses for those keys. */
const official = [1, 0, 1, 2, 0, 2, 0, 1, 0, 2]

const filled = Effect.gen(function* () {
  const stream = yield* Streams.declareSuperStream(uniqueName(), { partitions: 3 })
  const publisher = yield* Publisher.make({ timeout: "40 seconds" })
  yield* publisher.publishBatch(keys.map((key) => ({ ...stream.route(key), body: key })))
  return stream
})

describe.concurrent("a super stream", () => {
  it.scopedLive(
    "routes by key as the official clients do, and is consumed whole with an offset for each partition",
    () =>
      Effect.gen(function* () {
        const stream = yield* filled
        const store = yield* Effect.provide(KeyValueStore.KeyValueStore, KeyValueStore.layerMemory)
        const found = new Map<string, string>()
        yield* Effect.raceFirst(
          Streams.consume(stream, ({ queue, text }) => Effect.sync(() => found.set(text, queue)), {
            offset: "first",
            offsetStore: { store, name: "r" }
          }),
          eventually(() => found.size === 10)
        )
        expect(keys.map((key) => found.get(key))).toEqual(official.map((index) => `${stream.name}-${index}`))
        const saved = yield* Effect.forEach(stream.partitions, (name) => stored(store, `rabbitmq-offset:r:${name}`))
        expect(saved.map(Option.getOrThrow)).toEqual(["3", "2", "2"])
      }).pipe(connected())
  )

  it.scopedLive("is laid out as the broker's tools do it, and refuses a key that names no partition", () =>
    proxied((proxy) =>
      Effect.gen(function* () {
        const frames = proxy.record()
        const stream = yield* Streams.declareSuperStream(uniqueName(), { partitions: ["eu", "us"] })
        const sent = (classId: number, methodId: number) =>
          frames
            .filter((f) => f.classId === classId && f.methodId === methodId)
            .map((f) => f.payload.toString("latin1"))
        expect(stream.partitions).toEqual([`${stream.name}-eu`, `${stream.name}-us`])
        expect(sent(40, 10)[0]).toMatch(/direct.*x-super-streamt/s)
        const orderOf = (index: number) => `x-stream-partition-orderl${"\0".repeat(7)}${String.fromCharCode(index)}`
        for (const index of range(2)) expect(sent(50, 20)[index]).toContain(orderOf(index))
        const publisher = yield* Publisher.make()
        yield* publisher.publish({ ...stream.route("us"), body: "" })
        const error = yield* Effect.flip(publisher.publish({ ...stream.route("mars"), body: "" }))
        expect(error._tag).toBe("PublishReturned")
      })
    )
  )

  it.scopedLive("stops on every partition when a handler fails, or when a partition is missing", () =>
    Effect.gen(function* () {
      const stream = yield* filled
      const handler = ({ text }: Streams.StreamDelivery) => (text === "hello4" ? Effect.fail(text) : Effect.void)
      expect(yield* Effect.flip(Streams.consume(stream, handler, { offset: "first" }))).toBe("hello4")
      const tooMany = yield* Streams.superStream(stream.name, { partitions: 4 })
      expect(yield* Effect.flip(Streams.start(tooMany, () => Effect.void))).toMatchObject({ reason: "NotFound" })
      for (const name of stream.partitions) {
        yield* poll((yield* Topology.checkQueue(name)).status, ({ consumerCount }) => consumerCount === 0)
      }
    }).pipe(connected())
  )

  it.scopedLive("does not deadlock when the handlers of several partitions interrupt the consumer", () =>
    Effect.gen(function* () {
      const stream = yield* filled
      const self = yield* Deferred.make<Fiber.Fiber<unknown, unknown>>()
      let [entered, left] = [0, 0]
      const partition = yield* Topology.checkQueue(stream.partitions[0]!)
      const cancelled = poll(partition.status, ({ consumerCount }) => consumerCount === 0)
      const handler = () =>
        Effect.gen(function* () {
          if (entered++ > 0) yield* cancelled
          yield* Fiber.interrupt(yield* Deferred.await(self))
          left++
        })
      const consumer = yield* Effect.fork(Streams.consume(stream, handler, { offset: 0, drainTimeout: "40 seconds" }))
      yield* eventually(() => entered === 3)
      yield* Deferred.succeed(self, consumer)
      yield* eventually(() => left === 3)
    }).pipe(connected())
  )

  it.effect("refuses partitions that cannot be", () =>
    Effect.gen(function* () {
      for (const partitions of [0, 1.5, [], ["a", "a"], ["k".repeat(255)]]) {
        expect(yield* Effect.flip(Streams.superStream("s", { partitions }))).toMatchObject({ field: "partitions" })
      }
    })
  )
})
