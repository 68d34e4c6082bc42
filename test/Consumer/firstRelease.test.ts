// Users' brokers hold what release 0.1.0 stored. firstRelease/record.ts tells how the fixture was made.
import { readFileSync } from "node:fs"
import { describe, expect, it } from "@effect/vitest"
import { Effect, Schema } from "effect"
import { Consumer, type Delivery, Parked } from "effect-rabbitmq"
import { fill, poll, proxied, takeWith } from "../support/consuming.js"
import type { TappedFrame } from "../support/FaultProxy.js"
import { witness } from "../support/live.js"
import { eventually } from "../support/loopback.js"
import { broker } from "../support/sharedBroker.js"
import { type Stored, toText } from "./firstRelease/bytes.js"
import { restore } from "./firstRelease/restore.js"
import {
  BODY,
  HEADERS,
  policyOf,
  PROPERTIES,
  QUEUE_TYPES,
  queueOf,
  type QueueType,
  ROUTE
} from "./firstRelease/scenario.js"

const fixture: Record<QueueType, Stored> = JSON.parse(
  readFileSync(new URL("firstRelease/stored.json", import.meta.url), "utf8")
)

/** The names are part of the recorded bytes, so the tests of one queue type run one at a time. */
const restored = (type: QueueType) =>
  Effect.gen(function* () {
    const other = yield* witness()
    yield* Effect.acquireRelease(
      Effect.promise(() => restore(broker.url, fixture[type])),
      () => Effect.forEach(fixture[type].queues, ({ name }) => Effect.promise(() => other.deleteQueue(name)))
    )
    return other
  })

const expectWhole = (delivery: Delivery.Received, properties: object = PROPERTIES) => {
  for (const [name, value] of Object.entries({ ...ROUTE, ...properties })) expect(delivery).toHaveProperty(name, value)
  expect(delivery.headers).toMatchObject(HEADERS)
  expect([...delivery.body]).toEqual([...BODY])
}

const [DECLARE, CHANNEL_CLOSE] = ["50.10", "20.40"]

const payloadsOf = (frames: ReadonlyArray<TappedFrame>, method: string, direction: string) =>
  frames
    .filter((frame) => `${frame.classId}.${frame.methodId}` === method && frame.direction === direction)
    .map(({ payload }) => payload)

describe.each(QUEUE_TYPES)("what the first release stored in %s queues", (type) => {
  const queue = queueOf(type)
  const parked = `${queue}.parked`

  describe.each([
    ["the same policy", { onFailure: policyOf(type) }],
    ["no onFailure", {}]
  ])("with %s", (_, options) => {
    it.scopedLive("opens whole: waiting messages go on counting, and a parked one starts at attempt 1", () =>
      proxied(() =>
        Effect.gen(function* () {
          const other = yield* restored(type)
          const seen: Array<Delivery.Delivery> = []
          yield* Consumer.start(queue, (delivery) => Effect.sync(() => seen.push(delivery)), options)
          yield* eventually(() => seen.length === 3)
          expect(seen.map(({ attempt }) => attempt).sort()).toEqual([2, 3, 4])
          for (const delivery of seen) expectWhole(delivery)

          const { content, properties } = yield* takeWith(other, parked)
          other.sendToQueue(queue, content, properties)
          yield* eventually(() => seen.length === 4)
          expect(seen[3]!.attempt).toBe(1)
          // amqplib does not publish a cluster id.
          expectWhole(seen[3]!, { ...PROPERTIES, clusterId: undefined })
        })
      )
    )

    it.scopedLive("takes new waiting and parked copies beside the old", () =>
      proxied((proxy) =>
        Effect.gen(function* () {
          const other = yield* restored(type)
          const frames = proxy.record()
          let hasWaited = false
          const failUntilWaited = Consumer.decoded(Schema.Number, (_, { headers }) =>
            "x-retry-count" in headers ? Effect.sync(() => (hasWaited = true)) : Effect.fail("unavailable")
          )
          yield* Consumer.start(queue, failUntilWaited, options)
          yield* fill({ name: queue }, [1])
          // The three that were waiting are not JSON, so they join the one that was parked.
          yield* poll(
            Effect.promise(() => other.checkQueue(parked)),
            ({ messageCount }) => messageCount === 4 && hasWaited
          )
          const refusals = payloadsOf(frames, CHANNEL_CLOSE, "toClient").filter((each) => each.includes("PRECONDITION"))
          // The default asks for quorum queues. It learns of each of the two classic ones by a refusal, and then uses it.
          const allowed = type === "classic" && !("onFailure" in options) ? 2 : 0
          expect(refusals.length, refusals.join("\n")).toBeLessThanOrEqual(allowed)
        })
      )
    )
  })

  it.scopedLive("is listed and replayed whole", () =>
    proxied(() =>
      Effect.gen(function* () {
        yield* restored(type)
        const [message] = yield* Parked.list(queue)
        expect(message).toMatchObject({ attempts: 4, error: expect.stringMatching(/./), parkedAt: expect.any(Date) })
        expectWhole(message!)
        expect(yield* Parked.replay(queue)).toBe(1)
        const seen: Array<Delivery.Delivery> = []
        yield* Consumer.start(queue, (delivery) => Effect.sync(() => delivery.attempt === 1 && seen.push(delivery)))
        yield* eventually(() => seen.length === 1)
        expectWhole(seen[0]!)
      })
    )
  )

  it.scopedLive("is declared by the same policy with the same names and bytes", () =>
    proxied((proxy) =>
      Effect.gen(function* () {
        yield* restored(type)
        const frames = proxy.record()
        yield* Consumer.start(queue, () => Effect.void, { onFailure: policyOf(type) })
        const declared = payloadsOf(frames, DECLARE, "toBroker").map((payload) => toText(payload.subarray(7)))
        const stored = fixture[type].queues.filter(({ name }) => name !== queue)
        expect(declared).toEqual(expect.arrayContaining(stored.map(({ declaration, name }) => name + declaration)))
      })
    )
  )
})
