import { setFlagsFromString } from "node:v8"
import { runInNewContext } from "node:vm"
import { describe, expect, it } from "@effect/vitest"
import { Effect, Schedule, Stream } from "effect"
import { Channel, Connection, Publisher, Topology } from "effect-rabbitmq"
import { connected, faultProxy, uniqueName } from "../support/live.js"
import { EFFECT_VERSION } from "../support/major.js"
import { collect, newQueue, proxied, replayed, takeDown, watched } from "./support.js"

setFlagsFromString("--expose-gc")
const collectGarbage = runInNewContext("gc") as () => void

const heapUsed = Effect.sync(() => {
  collectGarbage()
  return process.memoryUsage().heapUsed
})

/** In bytes for each round. The least of three stretches counts, as a leak shows in all and compiled code does not. */
const growthOf = <E, R>(round: Effect.Effect<unknown, E, R>, rounds: number) =>
  Effect.gen(function* () {
    const stretch = Effect.zipRight(Effect.repeatN(round, rounds - 1), heapUsed)
    const levels = yield* Effect.replicateEffect(stretch, 4)
    return Math.min(...levels.slice(1).map((level, index) => level - levels[index]!)) / rounds
  })

describe("memory stays flat", { timeout: 180_000 }, () => {
  it.scopedLive("while topology comes and goes, and none of it is replayed", () =>
    proxied({}, (proxy, client) =>
      Effect.gen(function* () {
        const round = Effect.gen(function* () {
          const channel = yield* Channel.make()
          const [exchange, queue] = [uniqueName(), uniqueName()]
          yield* channel.declareExchange(exchange, { autoDelete: true, durable: false })
          yield* channel.declareQueue(queue, { autoDelete: true, exclusive: true, durable: false })
          yield* channel.bindQueue(queue, exchange)
          yield* channel.consume(queue)
          yield* collect(queue)
        }).pipe(Effect.scoped)
        expect(yield* growthOf(Effect.replicateEffect(round, 10, { concurrency: 10 }), 15)).toBeLessThan(10 * 2000)
        const frames = proxy.record()
        yield* client.survive(() => proxy.cut())
        expect(replayed(frames)).toEqual([])
      })
    )
  )

  it.scopedLive("from one recovery to the next", () =>
    Effect.gen(function* () {
      const proxy = yield* faultProxy()
      yield* Effect.gen(function* () {
        const { events } = yield* Connection.Connection
        yield* collect(yield* Topology.temporaryQueue())
        const publisher = yield* Publisher.make()
        const cutAndRecover = events.pipe(
          Stream.zipWithIndex,
          Stream.tap(([, index]) => Effect.sync(() => index === 0 && proxy.cut())),
          Stream.takeUntil(([{ _tag }]) => _tag === "Recovered"),
          Stream.runDrain
        )
        const round = Effect.zip(cutAndRecover, publisher.publish({ exchange: "amq.direct", routingKey: "", body: "" }))
        expect(yield* growthOf(round, 25)).toBeLessThan(10_000)
      }).pipe(connected({ url: proxy.url, recovery: { schedule: Schedule.forever } }))
    })
  )

  // It counts the entries of Effect 3's fiber refs, which Effect 4 does not have.
  it.scopedLive.runIf(EFFECT_VERSION === 3)(
    "in the fiber that reconnects, where the growth would be too slow to weigh",
    () =>
      Effect.gen(function* () {
        const proxy = yield* faultProxy()
        const sizes: Array<number> = []
        const url = Effect.map(Effect.getFiberRefs, ({ locals }) => {
          sizes.push([...locals.values()].flat().length)
          return proxy.url
        })
        yield* Effect.gen(function* () {
          const client = yield* watched
          proxy.intercept(({ connection }) => (connection % 2 === 0 ? "cut" : "forward"))
          for (let round = 0; round < 6; round++) yield* client.survive(() => proxy.cut())
          expect(sizes.at(-1)).toBe(sizes.at(-5))
        }).pipe(connected({ url, recovery: { schedule: Schedule.forever } }))
      })
  )

  it.scopedLive("while callers come and go during an outage", () =>
    proxied({ recovery: { schedule: Schedule.spaced("1 hour") } }, (proxy, client) =>
      Effect.gen(function* () {
        yield* takeDown(proxy, client)
        const callers = Effect.all([Publisher.make(), collect("queue"), newQueue()], { concurrency: 3 })
        const round = Effect.replicateEffect(Effect.timeoutOption(Effect.scoped(callers), 5), 50, { concurrency: 50 })
        expect(yield* growthOf(round, 5)).toBeLessThan(50 * 2000)
      })
    )
  )
})
