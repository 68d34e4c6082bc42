import dns from "node:dns"
import { once } from "node:events"
import { createServer } from "node:net"
import { expect, it } from "@effect/vitest"
import { Effect, Fiber, Schedule, Stream } from "effect"
import { Connection, Publisher } from "effect-rabbitmq"
import { onTestFinished, vi } from "vitest"
import { begin, silentPeer } from "../Publisher/rig.js"
import { range } from "../support/consuming.js"
import { connected } from "../support/live.js"
import { ScriptedPeer } from "../support/ScriptedPeer.js"
import { newQueue, proxied } from "./support.js"

// These change clocks and block the event loop, so they run one at a time.

it.scopedLive("the backoff starts over after a connection that had a confirm, and not after one that had none", () =>
  proxied({ recovery: { schedule: Schedule.spaced(1) } }, (proxy, client) =>
    Effect.gen(function* () {
      const queue = yield* newQueue()
      for (const publishes of [true, true, true, false, false]) {
        if (publishes) yield* queue.publish({ body: "" })
        yield* client.survive(() => proxy.cut())
      }
      expect(client.all("Reconnecting").map(({ attempt }) => attempt)).toEqual([1, 1, 1, 2, 3])
    })
  )
)

it.scopedLive("a sink slows down on a slow link, and does not time out", () =>
  proxied({}, (proxy) =>
    Effect.gen(function* () {
      const queue = yield* newQueue()
      const publisher = yield* Publisher.make()
      proxy.throttle("toBroker", 1_000_000)
      const messages = Stream.fromIterable(
        range(130).map(() => ({ routingKey: queue.name, body: new Uint8Array(100_000) }))
      )
      yield* Stream.run(Stream.rechunk(messages, 1), publisher.sink)
      expect(yield* queue.delete()).toBe(130)
    })
  )
)

it.scopedLive("a deadline holds when the wall clock is set back", () =>
  Effect.gen(function* () {
    const { open } = yield* silentPeer()
    const publisher = yield* open()
    const publish = yield* begin(Effect.flip(publisher.publish({ routingKey: "q", body: "" }, { timeout: 300 })))
    const { now } = Date
    const clock = vi.spyOn(Date, "now").mockImplementation(() => now() - 3_600_000)
    yield* Effect.addFinalizer(() => Effect.sync(() => clock.mockRestore()))
    expect(yield* Effect.timeout(Fiber.join(publish), "10 seconds")).toMatchObject({ _tag: "PublishTimeout" })
  })
)

const freeze = Effect.sync(() => Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 3000))

it.scopedLive("after the process was frozen, a forgotten socket is replaced in time, and a sound one is kept", () =>
  proxied({}, (proxy, client) =>
    Effect.gen(function* () {
      const queue = yield* newQueue()
      yield* queue.publish({ body: "" })
      const frames = proxy.record()
      yield* freeze
      const answers = () => frames.filter(({ classId, methodId }) => classId === 20 && methodId === 21)
      yield* Effect.promise(() => vi.waitUntil(() => answers().length === 2, { timeout: 10_000 }))
      // The proxy sees the answers first. A client that still waits for one would not probe after the next freeze.
      yield* Effect.zip(queue.status, queue.publish({ body: "" }))
      expect(client.all("Disconnected")).toEqual([])

      proxy.blackHole()
      yield* freeze
      yield* queue.publish({ body: "" })
      expect(client.all("Disconnected")).toHaveLength(1)
    })
  )
)

it("the second address of a name is tried if the first accepts and then drops, and gets the second socket too", async () => {
  const peer = await ScriptedPeer.start()
  let dropped = 0
  const first = createServer((socket) => (dropped++, socket.destroy())).listen(peer.port, "127.0.0.2")
  await once(first, "listening")
  const addresses = ["127.0.0.2", "127.0.0.1"].map((address) => ({ address, family: 4 }))
  const lookup = vi
    .spyOn(dns, "lookup")
    .mockImplementation(((_host: string, _options: unknown, done: (...args: Array<unknown>) => void) =>
      process.nextTick(done, null, addresses)) as never)
  onTestFinished(async () => {
    lookup.mockRestore()
    first.close()
    await peer.stop()
  })
  await Effect.runPromise(
    connected({ url: `amqp://localhost:${peer.port}` })(Effect.zipRight(Connection.Connection, Publisher.make()))
  )
  expect([dropped, peer.connections.length]).toEqual([1, 2])
})
