import { describe, expect, it } from "@effect/vitest"
import { Effect } from "effect"
import { StreamConsumer, StreamPublisher, Streams, StreamTopology, Topology } from "effect-rabbitmq"
import { poll, range } from "./support/consuming.js"
import { connected, uniqueName } from "./support/live.js"
import { atLeast } from "./support/sharedBroker.js"
import { append, contentOf, IN_ONE_CHUNK, streaming, streamWith } from "./support/streams.js"

describe.concurrent("StreamTopology", () => {
  it.scopedLive("declares a stream that AMQP 0-9-1 finds to have the same settings, and refuses other ones", () =>
    Effect.gen(function* () {
      const name = uniqueName()
      yield* StreamTopology.stream(name, { maxAge: "7 days", maxLengthBytes: 5e9 })
      yield* StreamTopology.stream(name, { maxAge: "7 days", maxLengthBytes: 5e9 })
      yield* connected()(Topology.queue(name, { type: "stream", maxAge: "7 days", maxLengthBytes: 5e9 }))
      const error = yield* Effect.flip(StreamTopology.stream(name, { maxAge: "1 day" }))
      expect(error).toMatchObject({ _tag: "StreamFailed", reason: "PreconditionFailed", stream: name })
    }).pipe(streaming())
  )

  it.scopedLive("refuses the names and settings that the broker would take and then fail on", () =>
    Effect.gen(function* () {
      const attempts = [
        StreamTopology.stream(""),
        StreamTopology.stream("amq.mine"),
        StreamTopology.stream("é".repeat(120)),
        StreamTopology.stream("a", { maxage: "1 day" } as never),
        StreamTopology.stream("a", { filterSizeBytes: 15 }),
        StreamTopology.superStream("a", { partitions: 0 })
      ]
      for (const attempt of attempts) expect((yield* Effect.flip(attempt))._tag).toBe("InvalidInput")
    }).pipe(streaming())
  )

  it.scopedLive("deletes a stream with its messages, also twice", () =>
    Effect.gen(function* () {
      const stream = yield* streamWith(range(3))
      yield* stream.delete()
      yield* StreamTopology.deleteStream(stream.name)
      for (const use of [StreamPublisher.make(stream), StreamConsumer.start(stream, () => Effect.void)]) {
        expect(yield* Effect.flip(use)).toMatchObject({ reason: "NotFound", stream: stream.name })
      }
      expect(yield* contentOf(yield* StreamTopology.stream(stream.name))).toEqual([])
    }).pipe(streaming())
  )

  it.scopedLive.runIf(atLeast("3.11"))("tells how far a stream reaches", () =>
    Effect.gen(function* () {
      const stream = yield* streamWith()
      expect((yield* stream.stats).firstOffset).toBeUndefined()
      yield* append(stream, range(5))
      yield* append(stream, range(3), IN_ONE_CHUNK)
      const stats = yield* poll(stream.stats, ({ committedChunkOffset }) => committedChunkOffset === 5)
      expect(stats).toEqual({
        firstOffset: 0,
        committedChunkOffset: 5,
        committedOffset: atLeast("4.3") ? 7 : undefined
      })
    }).pipe(streaming())
  )

  it.scopedLive("finds the partitions of a super stream that was declared over AMQP 0-9-1", () =>
    Effect.gen(function* () {
      const name = uniqueName()
      yield* connected()(Streams.declareSuperStream(name, { partitions: ["eu", "us"] }))
      expect(yield* StreamTopology.partitions(name)).toEqual([`${name}-eu`, `${name}-us`])
      expect((yield* StreamTopology.superStream(name, { partitions: ["eu", "us"] })).partitions).toHaveLength(2)
    }).pipe(streaming())
  )

  it.scopedLive.runIf(atLeast("3.13"))("declares a super stream, refuses other partitions, and deletes it", () =>
    Effect.gen(function* () {
      const name = uniqueName()
      const invoices = yield* StreamTopology.superStream(name, { partitions: 2 })
      expect(Object.keys(yield* invoices.stats)).toEqual([`${name}-0`, `${name}-1`])
      const error = yield* Effect.flip(StreamTopology.superStream(name, { partitions: 3 }))
      expect(error).toMatchObject({ reason: "PreconditionFailed" })
      yield* invoices.delete()
      expect(yield* Effect.flip(StreamTopology.partitions(name))).toMatchObject({ reason: "NotFound" })
    }).pipe(streaming())
  )

  it.scopedLive.skipIf(atLeast("3.11"))("names the version that a feature needs, and keeps the connection", () =>
    Effect.gen(function* () {
      const stream = yield* streamWith(["kept"])
      const attempts = [
        stream.stats,
        StreamTopology.superStream(uniqueName(), { partitions: 2 }),
        StreamConsumer.start(stream, () => Effect.void, { name: "a", singleActive: true }),
        StreamConsumer.start(stream, () => Effect.void, { filter: "a" }),
        append(stream, [{ body: "", filterValue: "a" }])
      ]
      for (const attempt of attempts) expect((yield* Effect.flip(attempt)).message).toMatch(/needs RabbitMQ 3\.1[13]/)
      expect(yield* contentOf(stream)).toEqual(["kept"])
    }).pipe(streaming({ recovery: false }))
  )
})
