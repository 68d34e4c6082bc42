import { describe, expect, it } from "@effect/vitest"
import { Effect, Fiber, Stream } from "effect"
import { Channel, type Message, Topology } from "effect-rabbitmq"
import { drain } from "../support/requests.js"
import { begin, range, rig, silentPeer } from "./rig.js"

/** Within one frame, within a slab, and in blocks. */
const SIZES = [100, 4100, 70_000, 300_000]

const fillsOf = (bodies: ReadonlyArray<Uint8Array>) => bodies.map((body) => [...new Set(body)].join())
const FIVE = ["0", "1", "2", "3", "4"]

/** Five messages that are one object, with one buffer and one table of headers. */
function* refilled(routingKey: string, size: number, isSplit: boolean): Generator<Message.Message> {
  const buffer = Buffer.alloc(size)
  const nested = { index: 0 }
  const body = isSplit ? [buffer.subarray(0, 7), buffer.subarray(7)] : buffer
  const message = { routingKey, body, messageId: "", headers: { nested }, timestamp: new Date(0) }
  for (const index of range(5)) {
    buffer.fill(index)
    nested.index = index
    message.messageId = String(index)
    message.timestamp.setTime(1000 * (index + 1))
    yield message
  }
}

describe("what is confirmed is what was given", () => {
  for (const tracing of ["never", "always"] as const) {
    for (const maxInFlightBytes of [undefined, 1]) {
      it.scopedLive(`in a batch that refills one message (tracing ${tracing}, byte limit ${maxInFlightBytes})`, () =>
        Effect.gen(function* () {
          const { open, queue } = yield* rig()
          const publisher = yield* open({ tracing, maxInFlightBytes })
          for (const size of SIZES) {
            for (const isSplit of [false, true]) {
              yield* publisher.publishBatch(refilled(queue.name, size, isSplit))
              const taken = yield* queue.take
              expect(fillsOf(taken.map(({ content }) => content)), `${size} bytes`).toEqual(FIVE)
              expect(taken.map(({ properties }) => properties)).toMatchObject(
                range(5).map((index) => ({
                  messageId: String(index),
                  headers: { nested: { index } },
                  timestamp: index + 1
                }))
              )
            }
          }
        })
      )
    }
  }

  it.scopedLive("by calls that wait for a slot while their buffer is refilled", () =>
    Effect.gen(function* () {
      const { open, proxy, queue } = yield* rig()
      const publisher = yield* open({ maxInFlight: 1, maxInFlightBytes: 100_000 })
      for (const size of SIZES) {
        const buffer = Buffer.alloc(size)
        const message = queue.message(buffer)
        const calls: Array<Effect.Effect<unknown, unknown>> = [
          publisher.publish(message),
          publisher.publish(message),
          Effect.flatten(publisher.send(message)),
          publisher.publishBatch([message]),
          Stream.run(Stream.make(message), publisher.sink)
        ]
        proxy.hold("toClient")
        const fibers = yield* Effect.forEach(calls, (call, index) => (buffer.fill(index), begin(call)))
        buffer.fill(9)
        proxy.release("toClient")
        yield* Fiber.joinAll(fibers)
        expect(fillsOf((yield* queue.take).map(({ content }) => content)), `${size} bytes`).toEqual(FIVE)
      }
    })
  )

  it.scopedLive("by concurrent calls whose codec writes into one buffer", () =>
    Effect.gen(function* () {
      const { open, queue } = yield* rig()
      const publisher = yield* open()
      const scratch = Buffer.alloc(100)
      const codec: Message.Codec<number> = { contentType: "a/b", encode: (n) => scratch.fill(n), decode: () => 0 }
      const all = Effect.forEach(range(5), (body) => publisher.publishAs(codec, { routingKey: queue.name, body }), {
        concurrency: "unbounded"
      })
      // Moves the automatic yield through the steps between the encoding and the publish.
      for (const steps of range(15, 10)) {
        yield* Effect.withMaxOpsBeforeYield(all, steps)
        expect(fillsOf((yield* queue.take).map(({ content }) => content)).sort()).toEqual(FIVE)
      }
    })
  )

  it.scopedLive("by a publish that waits for another's transaction", () =>
    Effect.gen(function* () {
      const { provide, queue } = yield* rig()
      const channel = yield* provide(Channel.make())
      const [entered, done] = yield* Effect.all([Effect.makeLatch(), Effect.makeLatch()])
      yield* Effect.fork(channel.transaction(Effect.zipRight(entered.open, done.await)))
      yield* entered.await
      const buffer = Buffer.alloc(100, 1)
      const fiber = yield* begin(channel.publish(queue.message(buffer)))
      buffer.fill(2)
      yield* Effect.zipRight(done.open, Fiber.join(fiber))
      expect(fillsOf((yield* queue.take).map(({ content }) => content))).toEqual(["1"])
    })
  )

  it.scopedLive("by a publish that waits for its queue's new name", () =>
    Effect.gen(function* () {
      const { outage, provide, restore } = yield* rig()
      const queue = yield* provide(Topology.temporaryQueue())
      yield* outage
      const body = Buffer.alloc(100, 1)
      const fiber = yield* begin(queue.publish({ body }))
      body.fill(2)
      yield* Effect.zipRight(restore, Fiber.join(fiber))
      expect(fillsOf((yield* drain(queue)).map((each) => each.body))).toEqual(["1"])
    })
  )

  it.scopedLive("with one copy for any number of waiting messages of the same buffer", () =>
    Effect.gen(function* () {
      const { open } = yield* silentPeer()
      const publisher = yield* open({ maxInFlight: 1, maxInFlightBytes: 1 << 20, closeTimeout: 0 })
      const message = { routingKey: "q", body: Buffer.alloc(1 << 20) }
      const before = process.memoryUsage().arrayBuffers
      yield* begin(publisher.publishBatch(range(200).map(() => message)))
      yield* Effect.forEach(range(200), () => begin(publisher.publish(message)))
      expect(process.memoryUsage().arrayBuffers - before).toBeLessThan(30 << 20)
    })
  )
})
