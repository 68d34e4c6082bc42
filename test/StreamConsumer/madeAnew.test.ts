import { describe, expect, it } from "@effect/vitest"
import { Effect, Exit, Fiber, Scope } from "effect"
import { StreamConsumer, StreamTopology } from "effect-rabbitmq"
import { Gates, poll, range } from "../support/consuming.js"
import { eventually } from "../support/loopback.js"
import { atLeast } from "../support/sharedBroker.js"
import { append, collect, IN_ONE_CHUNK, streaming, streamingVia, streamWith, textsOf } from "../support/streams.js"

/** Where the broker keeps that "reporting" has started. */
const MARKER = "started-637d7becb9983937d58f53af972dc873"

const makeAnew = (stream: Effect.Effect.Success<ReturnType<typeof streamWith>>) =>
  Effect.zipRight(stream.delete(), StreamTopology.stream(stream.name))

describe.concurrent("a stream that is made anew while its consumer is paused", () => {
  for (const offset of ["first", "next"] as const) {
    it.scopedLive(`does not get the old stream's offset, for a start at "${offset}"`, () =>
      Effect.gen(function* () {
        const stream = yield* streamWith()
        const options = { name: "reporting", offset }
        yield* Effect.gen(function* () {
          const reader = yield* collect(stream, options)
          yield* append(stream, range(10))
          yield* reader.got(10)
          yield* Effect.all([reader.pause, makeAnew(stream), reader.resume])
        }).pipe(Effect.scoped)
        yield* append(stream, range(20))
        expect(yield* (yield* collect(stream, options)).sawLast("19")).toEqual(textsOf(range(20)))
      }).pipe(streaming())
    )
  }

  for (const isEmpty of [true, false]) {
    it.scopedLive.runIf(atLeast("3.11"))(
      `is read whole though saved offsets come first in it, and ${isEmpty ? "no message yet" : "then messages"}`,
      () =>
        Effect.gen(function* () {
          const stream = yield* streamWith()
          yield* append(stream, range(10, 100), IN_ONE_CHUNK)
          const reader = yield* collect(stream)
          yield* reader.got(10)
          yield* Effect.all([reader.pause, makeAnew(stream), StreamConsumer.storeOffset(stream, "other", 0)])
          const fill = append(stream, range(20))
          yield* Effect.all(isEmpty ? [reader.resume, fill] : [fill, reader.resume])
          expect((yield* reader.sawLast("19")).slice(10)).toEqual(textsOf(range(20)))
        }).pipe(streaming())
    )
  }
})

describe.concurrent("a stream that is made anew", () => {
  it.scopedLive("while its consumer stops does not get the old stream's offset", () =>
    Effect.gen(function* () {
      const stream = yield* streamWith(range(10))
      const options = { name: "reporting", offset: "first" } as const
      const gates = new Gates<number>()
      const scope = yield* Scope.make()
      yield* Scope.extend(
        StreamConsumer.start(stream, ({ offset }) => gates.pass(offset), options),
        scope
      )
      yield* gates.open(...range(9))
      yield* eventually(() => gates.entered.includes(9))
      const stopping = yield* Effect.fork(Scope.close(scope, Exit.void))
      yield* makeAnew(stream)
      yield* Effect.zipRight(gates.open(9), Fiber.join(stopping))
      expect(yield* StreamConsumer.storedOffset(stream, options.name)).toBeUndefined()
    }).pipe(streaming())
  )

  it.scopedLive('during an outage learns that its consumer at "next" has started', () =>
    streamingVia((proxy) =>
      Effect.gen(function* () {
        const stream = yield* streamWith()
        const options = { name: "reporting", offset: "next" } as const
        yield* Effect.gen(function* () {
          yield* collect(stream, options)
          proxy.blackHole()
          yield* streaming()(Effect.flatMap(StreamTopology.stream(stream.name), makeAnew))
          proxy.cut()
          yield* poll(StreamConsumer.storedOffset(stream, MARKER), (offset) => offset !== undefined)
        }).pipe(Effect.scoped)
        yield* append(stream, ["meanwhile"])
        expect(yield* (yield* collect(stream, options)).got(1)).toEqual(["meanwhile"])
      })
    )
  )
})
