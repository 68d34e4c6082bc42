import { describe, expect, it } from "@effect/vitest"
import { Effect, Exit, Scope } from "effect"
import { StreamConsumer, StreamTopology } from "effect-rabbitmq"
import { ascending, Gates, poll, range } from "../support/consuming.js"
import { uniqueName } from "../support/live.js"
import { eventually } from "../support/loopback.js"
import { atLeast } from "../support/sharedBroker.js"
import { append, collect, streaming, streamingVia, streamWith } from "../support/streams.js"

const group = { name: "reporting", singleActive: true, offset: "first" } as const

/** A member that can leave before the test ends. */
const member = (stream: { name: string }, handler: StreamConsumer.Handler<never, never>, concurrency = 1) =>
  Effect.gen(function* () {
    const scope = yield* Effect.acquireRelease(Scope.make(), (each) => Scope.close(each, Exit.void))
    const consumer = yield* Scope.extend(StreamConsumer.start(stream, handler, { ...group, concurrency }), scope)
    return { ...consumer, leave: Scope.close(scope, Exit.void) }
  })

const untilShares = (members: ReadonlyArray<Pick<StreamConsumer.Running<unknown>, "active">>, shares: Array<number>) =>
  poll(
    Effect.forEach(members, ({ active }) => Effect.map(active, ({ length }) => length)),
    (found) => found.join() === shares.join()
  )

describe.concurrent.runIf(atLeast("3.13"))("a group", () => {
  it.scopedLive("has one active consumer, whose successor goes on after its last message", () =>
    Effect.gen(function* () {
      const stream = yield* streamWith(range(4))
      const gates = new Gates<number>()
      const first = yield* member(stream, ({ offset }) => gates.pass(offset))
      const second = yield* collect(stream, group)
      yield* gates.open(0)
      yield* eventually(() => gates.entered.includes(1))
      expect(yield* second.active).toEqual([])
      yield* Effect.all([first.leave, Effect.delay(gates.open(1), 50)], { concurrency: 2 })
      expect([gates.left, yield* second.sawLast("3")]).toEqual([
        [0, 1],
        ["2", "3"]
      ])
    }).pipe(streaming())
  )

  it.scopedLive('that began at "next" hands that start over, though nothing had come', () =>
    Effect.gen(function* () {
      const stream = yield* streamWith(["earlier"])
      const options = { ...group, offset: "next" } as const
      yield* Effect.scoped(collect(stream, options))
      yield* append(stream, ["meanwhile"])
      expect(yield* (yield* collect(stream, options)).got(1)).toEqual(["meanwhile"])
    }).pipe(streaming())
  )

  for (const concurrency of [1, 8]) {
    it.scopedLive(`shares out partitions, and handles each message once as members of ${concurrency} come and go`, () =>
      Effect.gen(function* () {
        const invoices = yield* StreamTopology.superStream(uniqueName(), { partitions: 4 })
        const handled: Array<number> = []
        const handler = ({ text }: StreamConsumer.Delivery) =>
          Effect.map(Effect.sleep(Number(text) % 3), () => handled.push(Number(text)))
        let sent = 0
        const send = Effect.suspend(() => {
          const numbers = range(400, (sent += 400) - 400)
          return append(
            invoices,
            numbers.map((each) => ({ body: `${each}`, key: `${each}` }))
          )
        })
        const join = Effect.zipRight(send, member(invoices, handler, concurrency))
        const [a, b] = [yield* join, yield* join]
        yield* untilShares([a, b], [2, 2])
        const c = yield* join
        yield* untilShares([a, b, c], [2, 1, 1])
        yield* Effect.zipRight(send, a.leave)
        yield* untilShares([b, c], [2, 2])
        yield* Effect.zipRight(send, b.pause)
        yield* untilShares([c], [4])
        yield* eventually(() => new Set(handled).size === sent)
        expect(ascending(handled)).toEqual(range(sent))
      }).pipe(streaming())
    )
  }

  it.scopedLive("goes on without a member that is cut off, which comes back as a spare", () =>
    streamingVia((proxy) =>
      Effect.gen(function* () {
        const stream = yield* streamWith(["a"])
        const first = yield* collect(stream, group)
        yield* poll(StreamConsumer.storedOffset(stream, group.name), (offset) => offset === 0)
        yield* Effect.gen(function* () {
          const second = yield* collect(stream, group)
          proxy.cut()
          yield* append(stream, ["b"])
          expect(yield* second.got(1)).toEqual(["b"])
        }).pipe(streaming())
        yield* append(stream, ["c"])
        expect(yield* first.sawLast("c")).toEqual(["a", "c"])
      })
    )
  )
})
