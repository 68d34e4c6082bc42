import { describe, expect, it } from "@effect/vitest"
import { Effect } from "effect"
import { Connection, Publisher, Topology } from "effect-rabbitmq"
import { connected, recordEvents } from "../support/live.js"
import { eventually } from "../support/loopback.js"
import { withPeer, withProxy } from "../support/requests.js"
import { broker } from "../support/sharedBroker.js"

const events = Effect.flatMap(Connection.Connection, recordEvents)
const tags = (all: ReadonlyArray<Connection.Event>) => all.map(({ _tag }) => _tag)
const blockThread = (millis: number) => Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, millis)

describe.concurrent("on an idle connection", () => {
  it.scopedLive("go both ways, and keep it open past the broker's limit", () =>
    withProxy(
      (proxy) =>
        Effect.gen(function* () {
          const frames = proxy.record()
          const beats = (way: string) => frames.filter(({ direction, type }) => type === 8 && direction === way).length
          yield* eventually(() => beats("toBroker") >= 12 && beats("toClient") >= 3)
          expect((yield* (yield* Connection.Connection).state)._tag).toBe("Connected")
        }),
      // With one second, a stall of the broker that is hardly longer would count as its death.
      { heartbeat: "2 seconds", recovery: false }
    )
  )

  it.scopedLive("reveal a silent peer, to a waiting request too", () =>
    withPeer(
      (peer) =>
        Effect.gen(function* () {
          peer.connection.mute()
          expect(yield* Effect.flip(Topology.checkQueue("q"))).toMatchObject({ closedBy: "heartbeat" })
          yield* peer.until(() => peer.connection.closed)
        }),
      { heartbeat: "1 second", recovery: false }
    )
  )
})

describe("with a busy event loop", () => {
  it.scopedLive("do not take the stall for a dead peer, and recover if the broker has hung up meanwhile", () =>
    withPeer(
      (peer) =>
        Effect.gen(function* () {
          const patient = yield* events
          const dropped = yield* Effect.flatMap(
            Connection.make({ url: broker.url, heartbeat: "1 second" }),
            recordEvents
          )
          blockThread(5500)
          const before = peer.connection.heartbeats
          yield* peer.until(() => peer.connection.heartbeats >= before + 2)
          expect(tags(patient)).toEqual(["Connected"])
          yield* eventually(() => tags(dropped).includes("Recovered"))
          expect(dropped[1]).toMatchObject({ _tag: "Disconnected", cause: { closedBy: "network" } })
        }),
      { heartbeat: "1 second" }
    )
  )

  it.scopedLive("are still sent during an endless loop of publishes", () =>
    Effect.gen(function* () {
      const publisher = yield* Publisher.make({ confirm: false })
      let ticks = 0
      const timer = setInterval(() => ticks++, 5)
      yield* Effect.addFinalizer(() => Effect.sync(() => clearInterval(timer)))
      const message = { exchange: "amq.direct", routingKey: "nowhere", body: "" }
      for (let sent = 0; ticks < 10 && sent < 200_000; sent++) yield* publisher.publish(message)
      expect(ticks).toBeGreaterThanOrEqual(10)
    }).pipe(connected())
  )
})

it.scopedLive("heartbeats and other channels are not held up by a large body", () =>
  withPeer(
    (peer) =>
      Effect.gen(function* () {
        const [large, small] = yield* Effect.all([Publisher.make({ timeout: "50 seconds" }), Publisher.make()])
        const { connection } = peer
        connection.socket.pause()
        const receipt = yield* large.send({ body: new Uint8Array(64 * 1024 * 1024) })
        yield* eventually(() => connection.socket.readableLength > 0)
        yield* small.send({ body: "small" })
        // Longer than a tick of the client's heartbeat, whose timer is the older one and so fires first.
        yield* Effect.sleep("1100 millis")
        const before = connection.heartbeats
        const heartbeats: Array<number> = []
        peer.on("basic.publish", (frame) => {
          heartbeats.push(connection.heartbeats - before)
          connection.answer(frame)
        })
        connection.socket.resume()
        yield* receipt
        expect(peer.received("basic.publish").map(({ body }) => body.length)).toEqual([5, 64 * 1024 * 1024])
        expect(heartbeats[1]).toBeGreaterThan(0)
      }),
    { heartbeat: "3 seconds" }
  )
)
