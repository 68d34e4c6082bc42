import { expect, it } from "@effect/vitest"
import { Effect, Schedule } from "effect"
import { Channel } from "effect-rabbitmq"
import { witness } from "../support/live.js"
import { fill, scratchQueue, take, texts, withProxy } from "../support/requests.js"

for (const isTransactional of [false, true]) {
  it.scopedLive(
    `a consumer of a stream comes back at its first unsettled delivery (transactions: ${isTransactional})`,
    () =>
      withProxy(
        (proxy) =>
          Effect.gen(function* () {
            const other = yield* witness()
            const stream = yield* scratchQueue({ type: "stream" })
            const channel = yield* Channel.make()
            const { deliveries } = yield* channel.consume(stream)
            yield* fill(stream, "settled", "unsettled")
            const [first, second] = yield* take(deliveries, 2)
            yield* isTransactional ? channel.transaction(first!.ack) : first!.ack

            const outage = Effect.promise(async () => {
              await proxy.refuse()
              proxy.cut()
              other.sendToQueue(stream.name, Buffer.from("during"))
              await other.waitForConfirms()
              await proxy.accept()
            })
            // An ack that is never committed settles nothing.
            yield* isTransactional ? Effect.flip(channel.transaction(Effect.zipRight(second!.ack, outage))) : outage
            const again = yield* Effect.timeout(take(deliveries, 2), "15 seconds")
            expect(texts(again)).toEqual(["unsettled", "during"])
          }),
        { recovery: { schedule: Schedule.spaced("10 millis") } }
      )
  )
}

it.scopedLive("a consumer of a stream that has read nothing yet misses nothing of an outage", () =>
  withProxy((proxy) =>
    Effect.gen(function* () {
      const other = yield* witness()
      const stream = yield* scratchQueue({ type: "stream" })
      yield* fill(stream, "before")
      const { deliveries } = yield* Effect.flatMap(Channel.make(), (channel) => channel.consume(stream))
      yield* Effect.promise(async () => {
        await proxy.close()
        other.sendToQueue(stream.name, Buffer.from("during"))
        await other.waitForConfirms()
        await proxy.accept()
      })
      expect(texts(yield* Effect.timeout(take(deliveries, 1), "15 seconds"))).toEqual(["during"])
    })
  )
)
