import { expect, it } from "@effect/vitest"
import { Effect, Fiber, type Scope, Stream } from "effect"
import { Channel, Connection, Consumer } from "effect-rabbitmq"
import {
  deliverFrame,
  delivery,
  frame,
  headerFrame,
  hex,
  join,
  nestedTable,
  sized
} from "../internal/amqp091/wire/bytes.js"
import { eventually } from "../support/loopback.js"
import { connectError, poll, take, withPeer } from "../support/requests.js"
import { type PeerConnection, ScriptedPeer } from "../support/ScriptedPeer.js"

const empty = new Uint8Array(0)
const faults: Record<string, Uint8Array> = {
  "a bad frame end": hex("08 0000 00000000 00"),
  "an unknown frame type": frame(9, 0),
  "an unknown channel": frame(1, 77, "0014 000b 00000000"),
  "an unknown method": frame(1, 1, "03e7 0001"),
  "a method that only clients send": frame(1, 1, "005a 000a"),
  "a frame of 4 GB": hex("01 0001 ffffffff"),
  "a string that runs past its frame": frame(1, 1, "0032 000b ff'short'"),
  "a body of 2^63 bytes": join(deliverFrame(1), headerFrame(1, 2n ** 63n)),
  "a body that is longer than announced": join(deliverFrame(1), headerFrame(1, 1), frame(3, 1, "0000")),
  "a body with no header": join(deliverFrame(1), frame(3, 1, "00")),
  "a header with no method": headerFrame(1, 0),
  "a method within a message": join(deliverFrame(1), deliverFrame(1)),
  "a delivery on channel 0": delivery(0, empty),
  "the same delivery tag twice": join(delivery(1, empty), delivery(1, empty)),
  "an unknown field type": delivery(1, empty, join("2000", sized("01'a' '?'"))),
  "the reply to another request": frame(1, 1, "0032 0015"),
  "a close-ok for no close": frame(1, 0, "000a 0033"),
  "a heartbeat on a channel": frame(8, 1)
}

for (const [name, bytes] of Object.entries(faults)) {
  it.scopedLive(`fails every waiting call with a typed error over ${name}`, () =>
    withPeer(
      (peer) =>
        Effect.gen(function* () {
          const channel = yield* Channel.make()
          const { deliveries } = yield* channel.consume("q", { consumerTag: "c" })
          peer.on("queue.purge", (_, connection) => connection.sendRaw(bytes))
          const broken = { _tag: "ConnectionClosed", closedBy: "protocol", replyCode: 501 }
          expect(yield* Effect.flip(channel.purgeQueue("q"))).toMatchObject(broken)
          expect(yield* Effect.flip(Stream.runDrain(deliveries))).toMatchObject(broken)
          yield* peer.until(() => peer.connection.closed)
        }),
      { recovery: false }
    )
  )
}

it.scopedLive("fails the very `get` whose reply is broken", () =>
  withPeer(
    (peer) =>
      Effect.gen(function* () {
        peer.on("basic.get", ({ channel }, connection) => connection.sendMessage(channel, "basic.get-ok", {}))
        expect(yield* Effect.flip((yield* Channel.make()).get("q"))).toMatchObject({ closedBy: "protocol" })
      }),
    { recovery: false, requestTimeout: 5000 }
  )
)

it.scopedLive("refuses endless nesting in the greeting", () =>
  Effect.gen(function* () {
    const start = frame(1, 0, "000a 000a 00 09", nestedTable(10_000), sized("'PLAIN'"), sized())
    const peer = yield* ScriptedPeer.make({ greet: (connection) => connection.sendRaw(start) })
    expect((yield* connectError({ url: peer.url })).message).toContain("nested more than 64")
  })
)

it.scopedLive("refuses a handshake that skips a step, or offers tiny frames", () =>
  Effect.gen(function* () {
    const early = yield* ScriptedPeer.make({ greet: (connection) => connection.send(0, "connection.open-ok") })
    const tiny = yield* ScriptedPeer.make({ tune: { frameMax: 8 } })
    for (const { url } of [early, tiny]) expect(yield* connectError({ url })).toMatchObject({ reason: "NotAmqp" })
  })
)

it.scopedLive("takes no confirm for a message that was not sent yet", () =>
  withPeer((peer) =>
    Effect.gen(function* () {
      const channel = yield* Channel.make({ confirm: true })
      peer.connection.send(1, "basic.ack", { deliveryTag: 99, multiple: true })
      yield* channel.checkQueue("a round trip")
      peer.on("basic.publish", (_, connection) => connection.send(1, "basic.nack", { deliveryTag: 1 }))
      yield* channel.publish({ body: "" })
      expect(yield* Effect.flip(channel.waitForConfirms)).toMatchObject({ failures: [{ index: 0 }] })
    })
  )
)

it.scopedLive("recovers from a broken frame, and keeps what came whole before it", () =>
  withPeer((peer) =>
    Effect.gen(function* () {
      const channel = yield* Channel.make()
      const { deliveries } = yield* channel.consume("q", { consumerTag: "c", noAck: true })
      const read = yield* Effect.fork(take(deliveries, 2))
      yield* peer.next("basic.consume")
      peer.connection.sendRaw(join(delivery(1, Buffer.from("before")), frame(9, 0)))
      const again = yield* peer.next("basic.consume")
      again.connection.deliver(again, { body: "after" })
      expect(yield* Fiber.join(read)).toMatchObject([{ text: "before" }, { text: "after" }])
    })
  )
)

/** With its writes stuck behind a large body, whatever the client owes the peer piles up. */
const floods: Record<string, (connection: PeerConnection, n: number) => void> = {
  "channel.flow": (connection) => connection.send(1, "channel.flow", { active: true }),
  "deliveries for no consumer": (connection, n) => connection.sendMessage(1, "basic.deliver", { deliveryTag: n })
}

for (const [name, send] of Object.entries(floods)) {
  it.scopedLive(`hangs up on a peer that floods it with ${name} and reads no answer`, () =>
    withPeer(
      (peer) =>
        Effect.gen(function* () {
          const channel = yield* Channel.make()
          const { socket } = peer.connection
          socket.pause()
          yield* Effect.fork(Effect.ignore(channel.publish({ body: new Uint8Array(32 * 1024 * 1024) })))
          yield* eventually(() => socket.readableLength > 0)
          socket.cork()
          for (let n = 1; n <= 70_000; n++) send(peer.connection, n)
          socket.uncork()
          const state = yield* poll((yield* Connection.Connection).state, ({ _tag }) => _tag === "Closed")
          expect(state).toMatchObject({ cause: { closedBy: "protocol" } })
        }),
      { recovery: false, closeTimeout: 0 }
    )
  )
}

const stuckConsumers = {
  "a handler": Consumer.run("q", () => Effect.never, { prefetch: 1, drainTimeout: 0 }),
  "a stream": Stream.runForEach(Consumer.stream("q", { prefetch: 1 }), () => Effect.never),
  "a channel": Effect.flatMap(Channel.make({ prefetch: 1 }), (channel) => channel.consume("q"))
}

for (const [name, consumer] of Object.entries(stuckConsumers)) {
  it.scopedLive(`hangs up on a peer that ignores the prefetch of ${name}`, () =>
    withPeer(
      (peer) =>
        Effect.gen(function* () {
          yield* Effect.forkScoped<unknown, unknown, Connection.Connection | Scope.Scope>(consumer)
          const consume = yield* peer.next("basic.consume")
          const { socket } = peer.connection
          const body = new Uint8Array(8 * 1024 * 1024)
          for (let sent = 0; sent < 40 && socket.writable; sent++) {
            peer.connection.deliver(consume, { body })
            yield* Effect.async<void>((resume) => void socket.write("", () => resume(Effect.void)))
          }
          const state = yield* poll((yield* Connection.Connection).state, ({ _tag }) => _tag === "Closed")
          expect(state).toMatchObject({
            cause: { closedBy: "protocol", replyText: expect.stringContaining("prefetch") }
          })
        }),
      { recovery: false, closeTimeout: 0 }
    )
  )
}
