import { afterAll, beforeAll, describe, expect, it } from "@effect/vitest"
import { Effect, Fiber } from "effect"
import { Channel, Publisher, Recovery, Topology } from "effect-rabbitmq"
import { type BrokerNode, startBroker } from "../../scripts/broker/index.js"
import { connected } from "../support/live.js"
import { eventually } from "../support/loopback.js"
import { collect, eager, newExchange, newQueue, watched } from "./support.js"

let node: BrokerNode
beforeAll(async () => void (node = await startBroker()))
afterAll(() => node.dispose())

describe("a broker that", () => {
  for (const [ending, cause] of [
    ["stop", { closedBy: "broker", replyCode: 320 }],
    ["kill", { closedBy: "network" }]
  ] as const) {
    it.live(`restarts after a ${ending} gets its topology back, and the work of 50 waiting publishers`, () =>
      Effect.gen(function* () {
        const client = yield* watched
        const exchange = yield* newExchange({ type: "fanout", durable: false })
        const queues = yield* Effect.all([newQueue(), newQueue({ exclusive: true }), Topology.temporaryQueue()])
        for (const queue of queues) yield* queue.bind(exchange)
        const consumers = yield* Effect.forEach(queues, (queue) => collect(queue))
        const channel = yield* Channel.make()

        yield* Effect.promise(() => node[ending]())
        yield* client.seen("Disconnected")
        const publish = (number: number) =>
          Effect.flatMap(Publisher.make(), (publisher) =>
            publisher.publish({ exchange: exchange.name, routingKey: "", body: `${number}` })
          )
        const numbers = Array.from({ length: 50 }, (_, number) => number)
        const publishing = yield* Effect.fork(Effect.forEach(numbers, publish, { concurrency: "unbounded" }))
        yield* Effect.promise(() => node.start())
        yield* Fiber.join(publishing)

        yield* eventually(() => consumers.every(({ bodies }) => new Set(bodies).size === 50))
        yield* client.seen("Recovered")
        expect((yield* channel.checkQueue(queues[2])).consumerCount).toBe(1)
        expect(client.all("Disconnected")[0]).toMatchObject({ cause })
        expect(client.all("RecoveryFailed")).toEqual([])
      }).pipe(
        connected({ url: node.url, requestTimeout: "1 minute", recovery: { schedule: Recovery.backoff({ max: 200 }) } })
      )
    )
  }

  it.live("raises an alarm shows as blocked and unblocked, and cannot hold up a close", () =>
    Effect.gen(function* () {
      const block = Effect.gen(function* () {
        const client = yield* watched
        const queue = yield* Topology.temporaryQueue()
        const publisher = yield* Publisher.make({ timeout: "1 minute" })
        const send = publisher.send({ exchange: "", routingKey: queue.name, body: "" })
        // The broker blocks a connection only once it has published, and may still confirm that message.
        yield* Effect.zip(send, client.seen("Blocked"))
        const receipt = yield* send
        expect(yield* client.connection.state).toMatchObject({ _tag: "Blocked", reason: "low on memory" })
        return { client, receipt }
      })
      const options = { url: node.url, closeTimeout: 100, recovery: { schedule: eager } }
      yield* Effect.promise(() => node.setMemoryAlarm(true))

      yield* Effect.gen(function* () {
        const { client, receipt } = yield* block
        yield* Effect.zip(client.connection.close, client.seen("Closed"))
        expect(yield* Effect.flip(receipt)).toMatchObject({ closedBy: "application", outcome: "NotSent" })
        expect(client.tags).toEqual(["Connected", "Blocked", "Closed"])
      }).pipe(connected(options))

      yield* Effect.gen(function* () {
        const { client, receipt } = yield* block
        yield* Effect.promise(() => node.setMemoryAlarm(false))
        yield* Effect.zip(receipt, client.seen("Unblocked"))
        expect((yield* client.connection.state)._tag).toBe("Connected")
      }).pipe(connected(options))
    })
  )
})
