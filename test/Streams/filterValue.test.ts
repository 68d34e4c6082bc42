import { describe, expect, it } from "@effect/vitest"
import { Cause, Effect } from "effect"
import { Streams } from "effect-rabbitmq"
import { queueWith, range } from "../support/consuming.js"
import { connected } from "../support/live.js"
import { readOnce, withWarnings } from "./support.js"

const region = ({ headers }: Streams.StreamDelivery) => headers.region as string | undefined

/**
 * The broker sends whole chunks, so the messages with no value come along with their neighbours. To the consumer they
 * look like those of a stream-protocol client.
 */
const mixedStream = Effect.suspend(() =>
  queueWith(
    [
      ...range(200).flatMap(() => [
        { body: "eu", headers: { region: "eu" } },
        { body: "us", headers: { region: "us" } },
        Streams.withFilterValue({ body: "header" }, "eu")
      ]),
      Streams.withFilterValue({ body: "end" }, "eu")
    ],
    { type: "stream" }
  )
)

describe.concurrent("a filter on messages that come without their value", () => {
  const cases: Array<[string, Streams.Options, Array<string>, number]> = [
    ["finds it with filterValue, or else in the header", { filterValue: region }, ["end", "eu", "header"], 0],
    ["leaves them out with one warning", {}, ["end", "header"], 1],
    ["leaves them out in silence if told to", { matchUnfiltered: false }, ["end", "header"], 0]
  ]

  for (const [name, options, texts, warned] of cases) {
    it.scopedLive(name, () =>
      withWarnings((warnings) =>
        Effect.gen(function* () {
          const seen = yield* readOnce(yield* mixedStream, { offset: "first", filter: "eu", ...options }, "end")
          expect([...new Set(seen)].sort()).toEqual(texts)
          expect(warnings).toEqual(range(warned).map((): unknown => expect.stringContaining("filterValue")))
        }).pipe(connected())
      )
    )
  }

  it.scopedLive("stops the consumer before a message over which filterValue throws", () =>
    Effect.gen(function* () {
      const stream = yield* queueWith([Streams.withFilterValue({ body: "{" }, "eu")], { type: "stream" })
      const filterValue = ({ text }: Streams.StreamDelivery) => JSON.parse(text) as string
      const consumer = yield* Streams.start(stream, () => Effect.void, { offset: "first", filter: "eu", filterValue })
      const cause = yield* Effect.flip(Effect.sandbox(Effect.timeout(consumer.join, "10 seconds")))
      expect(Cause.squash(cause)).toBeInstanceOf(SyntaxError)
      expect(yield* consumer.offsets).toEqual({ [stream.name]: -1 })
    }).pipe(connected())
  )
})
