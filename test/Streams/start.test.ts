import { describe, expect, it } from "@effect/vitest"
import { Clock, Effect } from "effect"
import { Streams } from "effect-rabbitmq"
import { fill, isBasic, proxied, queueWith } from "../support/consuming.js"
import { connected, uniqueName } from "../support/live.js"
import { duringOutage, named, newOffsetStore, reading, readOnce } from "./support.js"

const HOUR = 3_600_000

const withClockOffBy = (millis: number) => {
  const clock = Clock.make()
  const now = () => Date.now() + millis
  return Effect.withClock<Clock.Clock>(
    Object.assign(Object.create(clock) as Clock.Clock, {
      // The method's name in Effect 3, and in Effect 4.
      unsafeCurrentTimeMillis: now,
      currentTimeMillisUnsafe: now,
      currentTimeMillis: Effect.sync(now)
    })
  )
}

const fresh = named("new", 3)

describe.concurrent.each([
  ["ahead", HOUR],
  ["behind", -HOUR]
])("a stream consumer that has received nothing, with a clock that is %s,", (_, skew) => {
  const starts: Array<[string, Streams.Offset, Array<string>]> = [
    ['"next" of a stream with messages', "next", named("old", 300)],
    ['"next" of an empty stream', "next", []],
    ['"last" of an empty stream', "last", []],
    ["an age of an empty stream", { age: "1 minute" }, []],
    ["a date that is yet to come", new Date(Date.now() + 24 * HOUR), ["old"]]
  ]

  for (const [name, offset, old] of starts) {
    it.scopedLive(`goes on from ${name} after an outage`, () =>
      proxied((proxy) =>
        Effect.gen(function* () {
          const stream = yield* queueWith(old, { type: "stream" })
          const { until } = yield* reading(stream, { offset })
          yield* duringOutage(proxy, fill(stream, fresh))
          expect(yield* until("new2")).toEqual(fresh)
        })
      ).pipe(withClockOffBy(skew))
    )

    it.scopedLive(`goes on from ${name} after a restart`, () =>
      Effect.gen(function* () {
        const stream = yield* queueWith(old, { type: "stream" })
        const options = { offset, offsetStore: yield* newOffsetStore }
        yield* Effect.scoped(reading(stream, options))
        yield* fill(stream, fresh)
        expect(yield* readOnce(stream, options, "new2")).toEqual(fresh)
      }).pipe(connected(), withClockOffBy(skew))
    )
  }

  it.scopedLive("goes on in each partition of a super stream", () =>
    proxied((proxy) =>
      Effect.gen(function* () {
        const stream = yield* Streams.declareSuperStream(uniqueName(), { partitions: 3 })
        yield* fill({ name: stream.partitions[0]! }, ["old"])
        const { until } = yield* reading(stream)
        yield* duringOutage(
          proxy,
          Effect.forEach(stream.partitions, (name, index) => fill({ name }, [fresh[index]!]))
        )
        expect([...(yield* until(...fresh))].sort()).toEqual(fresh)
      })
    ).pipe(withClockOffBy(skew))
  )
})

it.scopedLive('a stream consumer finds the end of a stream although "last" brings nothing', () =>
  proxied((proxy) =>
    Effect.gen(function* () {
      const stream = yield* queueWith([], { type: "stream" })
      for (const body of named("old", 21)) yield* stream.publish({ body })
      let isHiding = false
      proxy.intercept((frame) => {
        if (isBasic("consume")(frame)) isHiding = frame.payload.includes("last")
        return isHiding && (isBasic("deliver")(frame) || frame.type !== 1) ? "drop" : "forward"
      })
      const { until } = yield* reading(stream)
      yield* duringOutage(proxy, fill(stream, fresh))
      expect(yield* until("new2")).toEqual(fresh)
    })
  )
)
