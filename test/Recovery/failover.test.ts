import { describe, expect, it } from "@effect/vitest"
import { Effect, Random } from "effect"
import { Connection } from "effect-rabbitmq"
import { connected, faultProxy } from "../support/live.js"
import { collect, eager, newQueue, watched } from "./support.js"

const recovery = { schedule: eager }
const threeHosts = Effect.all([faultProxy(), faultProxy(), faultProxy()])

describe.concurrent("failover", () => {
  it.scopedLive("takes the first host that answers, starting from the top each time", () =>
    Effect.gen(function* () {
      const [first, second, third] = yield* threeHosts
      yield* Effect.gen(function* () {
        const client = yield* watched
        const queue = yield* newQueue({ exclusive: true })
        const consumer = yield* collect(queue)
        yield* client.survive(() => [second.close(), first.close()])
        expect(yield* client.connection.state).toEqual({ _tag: "Connected", endpoint: third.url })
        yield* queue.publish({ body: "moved" })
        yield* consumer.got("moved")

        yield* Effect.promise(() => first.accept())
        yield* client.survive(() => third.cut())
        expect(client.all("Connected").map(({ endpoint }) => endpoint)).toEqual([first.url, third.url, first.url])
        expect((yield* client.connection.info).endpoint).toBe(first.url)
        expect(client.all("Reconnecting")).toHaveLength(2)
      }).pipe(connected({ url: [first.url, second.url, third.url], recovery }))
    })
  )

  it.scopedLive("gives a silent host its own deadline, and hangs up on it", () =>
    Effect.gen(function* () {
      const [silent, working] = yield* threeHosts
      silent.hold("toClient")
      const connection = yield* Connection.make({ url: [silent.url, working.url], connectTimeout: "4 seconds" })
      expect((yield* connection.info).endpoint).toBe(working.url)
      expect([silent.accepted, silent.connections]).toEqual([1, 0])
    })
  )

  it.scopedLive("shuffles anew for each attempt", () =>
    Effect.gen(function* () {
      const proxies = yield* threeHosts
      yield* Effect.gen(function* () {
        const client = yield* watched
        for (let round = 0; round < 60 && proxies.some(({ accepted }) => accepted === 0); round++) {
          yield* client.survive(() => proxies.forEach((proxy) => proxy.cut()))
        }
        expect(proxies.map(({ accepted }) => accepted)).not.toContain(0)
      }).pipe(connected({ url: proxies.map(({ url }) => url), shuffle: true, recovery }))
    }).pipe(Effect.withRandom(Random.make(1)))
  )

  it.scopedLive("looks the hosts up for each attempt, and outlasts lookups that go wrong", () =>
    Effect.gen(function* () {
      const [before, after] = yield* threeHosts
      const answers: Array<Effect.Effect<string | Array<string>, string>> = [
        Effect.succeed(before.url),
        Effect.fail("the registry is down"),
        Effect.die("a bug"),
        Effect.succeed([]),
        Effect.succeed("not a URL"),
        Effect.succeed([after.url])
      ]
      yield* Effect.gen(function* () {
        const client = yield* watched
        yield* client.survive(() => before.cut())
        expect(client.all("Reconnecting").map(({ cause }) => cause._tag)).toEqual([
          "ConnectionClosed",
          "ConnectionFailed",
          "ConnectionFailed",
          "InvalidInput",
          "InvalidInput"
        ])
        expect([before.accepted, after.accepted]).toEqual([1, 1])
      }).pipe(connected({ url: Effect.suspend(() => answers.shift()!), recovery }))
    })
  )

  it.scopedLive("reports the host that turned the client down, rather than one that is away", () =>
    Effect.gen(function* () {
      const [away, refusing] = yield* threeHosts
      yield* Effect.promise(() => away.refuse())
      const error = yield* Effect.flip(Connection.make({ url: [away.url, refusing.url, away.url], password: "wrong" }))
      expect(error).toMatchObject({ _tag: "AuthenticationFailed", endpoint: refusing.url })
    })
  )
})
