import { describe, expect, it } from "@effect/vitest"
import type amqplib from "amqplib"
import { Effect } from "effect"
import { Publisher, Streams, type Topology } from "effect-rabbitmq"
import { fill, poll, proxied, queueWith, range } from "../support/consuming.js"
import { connected, uniqueName, witness } from "../support/live.js"
import { eventually } from "../support/loopback.js"
import { duringOutage, newOffsetStore, reading, readOnce, withWarnings } from "./support.js"

const OFFSET = "x-stream-offset"

const valued = (value: string, body = value) => Streams.withFilterValue({ body }, value)

const shortStream = Effect.suspend(() =>
  queueWith([valued("red", "start")], {
    type: "stream",
    maxLengthBytes: 6000,
    maxSegmentSizeBytes: 2000
  })
)

/** With amqplib, as a consumer of this library would add warnings of its own if retention overtook it. */
const oldest = (stream: Topology.Queue) =>
  Effect.flatMap(witness(), (channel) =>
    Effect.async<{ readonly text?: string | undefined; readonly offset?: number }>((resume) => {
      const take = (message?: amqplib.ConsumeMessage | null) =>
        resume(Effect.succeed({ text: message?.content.toString(), offset: message?.properties.headers?.[OFFSET] }))
      // RabbitMQ 3.10 may close the connection of a reader whose segment is being removed.
      channel
        .on("close", () => take())
        .prefetch(1)
        .then(() => channel.consume(stream.name, take, { arguments: { [OFFSET]: "first" } }))
        .catch(() => take())
    })
  ).pipe(Effect.scoped)

/**
 * Has retention remove three segments, and gives the offset of the one message that stays. It waits for each: on
 * RabbitMQ 3.10, retention that is still at work when the next segment begins can crash, and restart every stream.
 */
const overflow = (stream: Topology.Queue) =>
  Effect.gen(function* () {
    const publisher = yield* Publisher.make()
    const removeSegment = Effect.gen(function* () {
      const last = uniqueName("last")
      for (const body of ["x".repeat(7000), last])
        yield* publisher.publish({ ...valued("green", body), routingKey: stream.name })
      return (yield* poll(oldest(stream), ({ text }) => text === last)).offset!
    })
    return yield* Effect.repeatN(removeSegment, 2)
  }).pipe(Effect.scoped)

const removed = (stream: Topology.Queue, from: number, to: number | string) =>
  expect.stringMatching(`stream "${stream.name}" removed offsets ${from} to ${to} `) as unknown

describe.concurrent("retention that overtakes a stream consumer is warned of", () => {
  for (const filter of [undefined, ["red", "green"]]) {
    it.scopedLive(`while it reads${filter ? " with a filter" : ""}`, () =>
      withWarnings((warnings) =>
        Effect.gen(function* () {
          const stream = yield* shortStream
          const gate = yield* Effect.makeLatch()
          const seen: Array<number> = []
          const handler = ({ offset }: Streams.StreamDelivery) => Effect.map(gate.await, () => seen.push(offset))
          yield* Streams.start(stream, handler, { offset: "first", prefetch: 1, filter })
          const kept = yield* overflow(stream)
          yield* gate.open
          yield* eventually(() => warnings.length > 0 && seen.includes(kept))
          expect(warnings).toEqual([removed(stream, seen.at(-2)! + 1, kept - 1)])
        }).pipe(connected())
      )
    )
  }

  for (const offset of ["first", "next"] as const) {
    it.scopedLive(`after an outage, when it began at "${offset}"`, () =>
      withWarnings((warnings) =>
        proxied((proxy) =>
          Effect.gen(function* () {
            const stream = yield* shortStream
            const { until } = yield* reading(stream, { offset })
            if (offset === "first") yield* until("start")
            yield* duringOutage(proxy, overflow(stream))
            yield* fill(stream, ["end"])
            yield* until("end")
            expect(warnings).toEqual([removed(stream, 1, "\\d+")])
          })
        )
      )
    )
  }

  it.scopedLive("after a restart, once, even if nothing matches its filter", () =>
    withWarnings((warnings) =>
      Effect.gen(function* () {
        const stream = yield* shortStream
        const options = { offset: "first", filter: "red", offsetStore: yield* newOffsetStore } as const
        yield* readOnce(stream, options, "start")
        yield* overflow(stream)
        yield* Effect.repeatN(Effect.scoped(reading(stream, options)), 1)
        expect(warnings).toEqual([removed(stream, 1, "\\d+")])
      }).pipe(connected())
    )
  )

  it.scopedLive("when it is told to start at an offset that is gone", () =>
    withWarnings((warnings) =>
      Effect.gen(function* () {
        const stream = yield* Effect.tap(shortStream, overflow)
        for (const offset of [0, "first", 3] as const) yield* Effect.scoped(reading(stream, { offset }))
        expect(warnings).toEqual([removed(stream, 3, "\\d+")])
      }).pipe(connected())
    )
  )
})

describe.concurrent("a stream consumer gives no warning", () => {
  it.scopedLive("for the offsets of tracking records", () =>
    withWarnings((warnings) =>
      Effect.gen(function* () {
        // A segment takes three or four messages, and the next begins with a tracking record. Only the newest is kept.
        const stream = yield* queueWith([], { type: "stream", maxLengthBytes: 1, maxSegmentSizeBytes: 2000 })
        const options = { offset: "first", offsetStore: yield* newOffsetStore } as const
        const publisher = yield* Publisher.make()
        const seen: Array<number> = []
        const handler = ({ offset }: Streams.StreamDelivery) => Effect.sync(() => seen.push(offset))
        const handleOne = Effect.gen(function* () {
          const [count, before] = [seen.length + 1, seen.at(-1)]
          yield* publisher.publish({ routingKey: stream.name, body: "x".repeat(500) })
          yield* eventually(() => seen.length === count)
          // On RabbitMQ 3.10 a subscription fails if it meets retention at work.
          const beginsSegment = before !== undefined && seen.at(-1)! > before + 1
          if (beginsSegment) yield* poll(oldest(stream), ({ offset }) => offset === seen.at(-1))
        })
        for (const count of [...range(12).map(() => 1), 8]) {
          yield* Effect.scoped(
            Effect.zipRight(Streams.start(stream, handler, options), Effect.repeatN(handleOne, count - 1))
          )
        }
        expect(seen.at(-1)).toBeGreaterThan(seen.length)
        expect(warnings).toEqual([])
      }).pipe(connected())
    )
  )

  it.scopedLive("for what its filter had left out before retention removed it, while it reads or after a restart", () =>
    withWarnings((warnings) =>
      Effect.gen(function* () {
        const stream = yield* shortStream
        const options = { offset: "first", filter: "red", offsetStore: yield* newOffsetStore } as const
        yield* Effect.scoped(
          Effect.gen(function* () {
            const { until } = yield* reading(stream, options)
            yield* overflow(stream)
            yield* fill(stream, [valued("red", "middle")])
            yield* until("middle")
            yield* overflow(stream)
          })
        )
        yield* fill(stream, [valued("red", "end")])
        expect(yield* readOnce(stream, options, "end")).toEqual(["end"])
        expect(warnings).toEqual([])
      }).pipe(connected())
    )
  )
})
