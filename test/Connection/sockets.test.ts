import { describe, expect, it } from "@effect/vitest"
import { Effect, Fiber, Schema } from "effect"
import { Connection, Consumer, Publisher, Rpc, Topology } from "effect-rabbitmq"
import { methodOf, newQueue, proxied } from "../Recovery/support.js"
import { fill, logged, poll, queueWith, range } from "../support/consuming.js"
import { connected, ownBroker, uniqueName } from "../support/live.js"
import { eventually } from "../support/loopback.js"
import { ScriptedPeer } from "../support/ScriptedPeer.js"
import { broker } from "../support/sharedBroker.js"

const state = Effect.flatMap(Connection.Connection, (connection) => connection.state)

describe.concurrent("the socket for publishing", () => {
  it.scopedLive("is opened at first need, and serves every publisher", () =>
    proxied({}, (proxy) =>
      Effect.gen(function* () {
        const queue = yield* newQueue()
        yield* Consumer.start(queue, () => Effect.void)
        expect(proxy.accepted).toBe(1)
        const frames = proxy.record()
        yield* Effect.all([queue.publish({ body: "" }), fill(queue, [1]), Rpc.client()], { concurrency: 3 })
        const publishes = frames.filter((frame) => methodOf(frame) === "basic.publish")
        expect([proxy.accepted, publishes.map(({ connection }) => connection)]).toEqual([2, [2, 2]])
      })
    )
  )

  it.scopedLive("is not opened if sharing is asked for", () =>
    proxied({ publishSocket: "shared" }, (proxy) =>
      Effect.map(
        Effect.flatMap(newQueue(), (queue) => queue.publish({ body: "" })),
        () => expect(proxy.accepted).toBe(1)
      )
    )
  )

  it.scopedLive("is done without at a connection limit, with one warning", () =>
    Effect.gen(function* () {
      const username = uniqueName("user")
      yield* Effect.promise(async () => {
        await broker.ctl("add_user", username, "secret")
        await broker.ctl("set_permissions", username, ".*", ".*", ".*")
        await broker.ctl("set_user_limits", username, '{"max-connections": 1}')
      })
      const logs: Array<string> = []
      const publishTwice = Effect.flatMap(queueWith([1]), (queue) => queue.publish({ body: "" }))
      const login = { url: broker.url, username, password: "secret" }
      // The broker counts a connection only some time after it has opened it.
      const atLimit = poll(Effect.isSuccess(Effect.scoped(Connection.make(login))), (isAdmitted) => !isAdmitted)
      yield* connected(login)(Effect.zipRight(atLimit, publishTwice)).pipe(logged(logs))
      expect(logs.filter((line) => line.startsWith("WARN"))).toEqual([
        expect.stringContaining("share the connection's one socket")
      ])
    })
  )

  it.scopedLive("is tried again after a handshake that fails", () =>
    Effect.gen(function* () {
      const peer = yield* ScriptedPeer.make()
      yield* Effect.gen(function* () {
        const heal = peer.on("connection.start-ok", (_, connection) => (heal(), connection.drop()))
        yield* queueWith([1])
        expect(peer.received("basic.publish")[0]!.connection).not.toBe(peer.received("queue.declare")[0]!.connection)
      }).pipe(connected({ url: peer.url }))
    })
  )

  it.scopedLive("does not answer the broker's close of the main socket", () =>
    Effect.gen(function* () {
      const peer = yield* ScriptedPeer.make()
      yield* Effect.gen(function* () {
        yield* queueWith([1])
        const [main, publishing] = [peer.received("queue.declare")[0]!, peer.received("basic.publish")[0]!]
        main.connection.send(0, "connection.close", { replyCode: 320, replyText: "CONNECTION_FORCED" })
        yield* eventually(() => main.connection.closed && publishing.connection.closed)
        expect(peer.received("connection.close-ok").map(({ connection }) => connection === main.connection)).toEqual([
          true
        ])
      }).pipe(connected({ url: peer.url }))
    })
  )

  it.scopedLive("is waited for while a blocked one still counts towards a limit", () =>
    Effect.gen(function* () {
      const peer = yield* ScriptedPeer.make()
      yield* Effect.gen(function* () {
        const queue = yield* queueWith([1])
        peer.received("basic.publish")[0]!.connection.send(0, "connection.blocked", { reason: "low on memory" })
        yield* poll(state, ({ _tag }) => _tag === "Blocked")
        // After the first two and the new main socket, eight refusals take longer than any other is waited for.
        peer.on("connection.open", (frame, connection) => {
          const count = peer.received("connection.open").length
          if (count <= 3 || count > 11) return connection.answer(frame)
          connection.send(0, "connection.close", {
            replyCode: 530,
            replyText: "NOT_ALLOWED - connection limit is reached"
          })
        })
        peer.drop()
        yield* queue.publish({ body: "" }, { timeout: "30 seconds" })
        expect(peer.received("basic.publish").at(-1)!.connection).not.toBe(
          peer.received("queue.declare").at(-1)!.connection
        )
      }).pipe(connected({ url: peer.url }))
    })
  )

  for (const lost of [1, 2]) {
    it.scopedLive(`makes one outage, whichever socket is lost first (${lost})`, () =>
      proxied({ heartbeat: "1 second" }, (proxy, client) =>
        Effect.gen(function* () {
          const queue = yield* Topology.temporaryQueue()
          const publisher = yield* Publisher.make()
          yield* queue.bind("amq.direct", { routingKey: queue.name })
          const message = { exchange: "amq.direct", routingKey: queue.name, body: "", mandatory: true }
          proxy.intercept((frame) => (frame.connection === lost ? "drop" : "forward"))
          yield* client.seen("Disconnected")
          // It is returned unless the binding is back first.
          yield* publisher.publish(message)
          yield* client.seen("Recovered")
          expect(client.tags.filter((tag) => tag === "Disconnected" || tag === "Recovered")).toEqual([
            "Disconnected",
            "Recovered"
          ])
        })
      )
    )
  }

  it.scopedLive("keeps a memory alarm from holding up acks and declarations", () =>
    Effect.gen(function* () {
      const node = yield* ownBroker()
      yield* Effect.gen(function* () {
        // The first is parked, so its copy is a publish too.
        const queue = yield* queueWith(["{", ...range(200)], { type: "quorum" })
        yield* Effect.promise(() => node.setMemoryAlarm(true))
        const publish = yield* Effect.fork(queue.publish({ body: "-1" }, { timeout: "50 seconds" }))
        yield* poll(state, ({ _tag }) => _tag === "Blocked")
        const handled = new Set<number>()
        yield* Consumer.start(
          queue,
          Consumer.decoded(Schema.Number, (n) => Effect.sync(() => handled.add(n)))
        )
        yield* eventually(() => handled.size >= 200)
        yield* newQueue()
        yield* Effect.promise(() => node.setMemoryAlarm(false))
        yield* Fiber.join(publish)
        yield* poll(state, ({ _tag }) => _tag === "Connected")
      }).pipe(connected({ url: node.url }))
    })
  )
})
