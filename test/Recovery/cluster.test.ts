import { afterAll, beforeAll, describe, expect, it } from "@effect/vitest"
import { Effect, Fiber } from "effect"
import { Topology } from "effect-rabbitmq"
import { type BrokerCluster, startCluster } from "../../scripts/broker/index.js"
import { queueThatNeeds, suspendMetadataStore } from "../soak/majorities.js"
import { waitFor } from "../soak/waiting.js"
import type { TappedFrame } from "../support/FaultProxy.js"
import { connected, faultProxy, uniqueName } from "../support/live.js"
import { atLeast } from "../support/sharedBroker.js"
import { collect, methodOf, newExchange, watched } from "./support.js"

/** Longer than `waitFor` waits, whose failure says what did not happen. */
const TIMEOUT_MILLIS = 150_000
/** A publish's default timeout. */
const LONGEST_ROUND_TRIP = "10 seconds"
const INTERNAL_ERROR = 541

const internalErrors = (frames: ReadonlyArray<TappedFrame>) =>
  frames.filter((frame) => methodOf(frame) === "connection.close" && frame.payload.readUInt16BE(4) === INTERNAL_ERROR)

/** A quorum queue on all nodes with a consumer, and an effect that sends messages round until one is late or fails. */
const healthyQueue = Effect.gen(function* () {
  const exchange = yield* newExchange({ type: "fanout" })
  const queue = yield* Topology.queue(uniqueName("healthy"), { type: "quorum" })
  yield* queue.bind(exchange)
  const consumer = yield* collect(queue)
  let sent = 0
  const roundTrip = Effect.suspend(() => {
    const body = `${sent++}`
    return Effect.zipRight(exchange.publish({ body }), consumer.got(body))
  }).pipe(
    Effect.timeoutFail({ duration: LONGEST_ROUND_TRIP, onTimeout: () => new Error("The healthy queue was held up") })
  )
  yield* roundTrip
  return { roundTrip, traffic: Effect.raceFirst(Effect.forever(Effect.delay(roundTrip, 100)), consumer.join) }
})

describe.runIf(atLeast("4.3"))("on a cluster of three nodes, with default options", { timeout: TIMEOUT_MILLIS }, () => {
  let cluster: BrokerCluster
  beforeAll(async () => void (cluster = await startCluster(3)))
  afterAll(() => cluster?.dispose())

  it.scopedLive("only the consumers of quorum queues without a majority wait, and they resume with the node", () =>
    Effect.gen(function* () {
      const [home, , other] = cluster.nodes
      const proxy = yield* faultProxy(home!.port)
      const startOther = Effect.promise(() => other!.start())
      yield* Effect.addFinalizer(() => startOther)
      yield* Effect.gen(function* () {
        const client = yield* watched
        const absent = yield* queueThatNeeds(other!, uniqueName("absent"), 1)
        // The broker refuses a consume of the first at once, and leaves one of the second unanswered for a minute.
        const leaderless = yield* queueThatNeeds(other!, uniqueName("leaderless"), 2)
        const waiting = yield* Effect.all([collect(absent), collect(leaderless)])
        const healthy = yield* healthyQueue
        yield* Effect.promise(() => other!.kill())
        yield* healthy.roundTrip

        const frames = proxy.record()
        proxy.cut()
        const traffic = yield* Effect.fork(
          waiting.reduce((all, { join }) => Effect.raceFirst(all, join), healthy.traffic)
        )
        yield* Effect.gen(function* () {
          yield* waitFor("the broker to refuse a consumer five times", () => internalErrors(frames).length >= 5)
          yield* healthy.roundTrip

          yield* startOther
          for (const queue of [absent, leaderless]) yield* Effect.retry(queue.publish({ body: "back" }), { times: 3 })
          yield* waitFor("the consumers to resume", () => waiting.every(({ bodies }) => bodies.includes("back")))
        }).pipe(Effect.raceFirst(Fiber.join(traffic)))
        yield* client.seen("Recovered")
        expect(client.all("RecoveryFailed")).toEqual([])
        const [, ...lossesAfterTheCut] = client.all("Disconnected")
        expect(lossesAfterTheCut.map(({ cause }) => cause.message)).toEqual([])
      }).pipe(connected({ url: proxy.url }))
    })
  )

  it.scopedLive(
    "a node that cannot change metadata is left for the next, while messages flow and nothing is lost",
    () =>
      Effect.gen(function* () {
        const [stuck, next] = cluster.nodes
        const [first, second] = yield* Effect.all([faultProxy(stuck!.port), faultProxy(next!.port)])
        yield* Effect.gen(function* () {
          const client = yield* watched
          const healthy = yield* healthyQueue
          const exchange = yield* newExchange({ type: "fanout" })
          const temporary = yield* Topology.temporaryQueue()
          yield* temporary.bind(exchange)
          const listener = yield* collect(temporary)

          yield* Effect.scoped(
            Effect.gen(function* () {
              yield* suspendMetadataStore(stuck!)
              first.cut()
              const hasMoved = () => second.accepted > 0 && client.tags.at(-1) === "Recovered"
              yield* Effect.raceFirst(waitFor("recovery on the next node", hasMoved), healthy.traffic)
              // The stuck node was tried first, or the test would show nothing.
              expect(client.all("Connected").map(({ endpoint }) => endpoint)).toEqual([
                first.url,
                first.url,
                second.url
              ])
              expect(yield* client.connection.state).toEqual({ _tag: "Connected", endpoint: second.url })
              yield* healthy.roundTrip
              yield* exchange.publish({ body: "remembered" })
              yield* listener.got("remembered")
            })
          )
          expect(client.all("RecoveryFailed")).toEqual([])
        }).pipe(connected({ url: [first.url, second.url] }))
      })
  )
})
