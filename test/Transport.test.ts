import * as Http from "node:http"
import * as Net from "node:net"
import { Socket } from "@effect/platform"
import { NodeSocket } from "@effect/platform-node"
import { describe, expect, it } from "@effect/vitest"
import { Effect } from "effect"
import { Connection, Consumer, Publisher, Topology, Transport } from "effect-rabbitmq"
import { createWebSocketStream, WebSocketServer } from "ws"
import { faultProxy, quietly, recordEvents, uniqueName } from "./support/live.js"
import { dump, eventually, listen } from "./support/loopback.js"

/** Gives the port of a WebSocket server that passes bytes on to a TCP port. */
const relayTo = (port: number) => {
  const server = Http.createServer()
  new WebSocketServer({ server }).on("connection", (ws) => {
    const upstream = Net.connect({ host: "127.0.0.1", port, noDelay: true })
    const stream = createWebSocketStream(ws).on("error", () => {})
    upstream.on("error", () => {}).on("close", () => ws.close())
    ws.on("close", () => upstream.destroy())
    stream.pipe(upstream).pipe(stream)
  })
  return Effect.map(listen(server), ({ endpoint }) => endpoint.port)
}

const overWebSocket = Transport.fromSocket(({ host, port }) =>
  Effect.provide(Socket.makeWebSocket(`ws://${host}:${port}/amqp?token=s3cret`), NodeSocket.layerWebSocketConstructor)
)

const transports = [
  {
    name: "NodeSocket",
    transport: Transport.fromSocket(({ host, port }) => NodeSocket.makeNet({ host, port })),
    front: (port: number) => Effect.succeed(port)
  },
  { name: "a WebSocket", transport: overWebSocket, front: relayTo }
]

describe.concurrent.each(transports)("a connection over $name", ({ front, transport }) => {
  const open = (options?: Connection.Options) =>
    Effect.gen(function* () {
      const proxy = yield* faultProxy()
      const port = yield* front(proxy.port)
      const connection = yield* quietly(Connection.make({ host: "127.0.0.1", port, transport, ...options }))
      const on = Effect.provideService(Connection.Connection, connection)
      return { proxy, connection, on, events: yield* recordEvents(connection) }
    })

  it.scopedLive("carries small and large messages whole and in order, from a buffer that is used again", () =>
    Effect.gen(function* () {
      const { on } = yield* open()
      const queue = yield* on(Topology.temporaryQueue())
      const bodyOf = (index: number) => Buffer.alloc(index % 50 === 0 ? 500_000 : index, `${index}.`)
      const received: Array<Uint8Array> = []
      yield* on(Consumer.start(queue, ({ body }) => Effect.sync(() => received.push(body))))
      const publisher = yield* on(Publisher.make())
      for (let index = 0; index < 300; index++) {
        const body = bodyOf(index)
        yield* publisher.send({ routingKey: queue.name, body, release: () => body.fill(0) })
      }
      yield* publisher.flush
      yield* eventually(() => received.length === 300)
      expect(received.findIndex((body, index) => !bodyOf(index).equals(body))).toBe(-1)
    })
  )

  it.scopedLive("recovers through a time of refusals", () =>
    Effect.gen(function* () {
      const { events, on, proxy } = yield* open()
      const queue = yield* on(Topology.queue(uniqueName()))
      const received: Array<string> = []
      yield* on(Consumer.start(queue, ({ text }) => Effect.sync(() => received.push(text))))
      yield* Effect.promise(() => proxy.refuse())
      proxy.cut()
      yield* eventually(() => events.some((event) => event._tag === "Reconnecting" && event.attempt > 1))
      yield* Effect.promise(() => proxy.accept())
      yield* queue.publish({ body: "after" }, { timeout: "30 seconds" })
      yield* eventually(() => received.length > 0)
      expect([received, proxy.connections]).toEqual([["after"], 2])
      expect(dump(events)).not.toContain("s3cret")
    })
  )

  it.scopedLive("notices a dead connection by its silence", () =>
    Effect.gen(function* () {
      const { events, proxy } = yield* open({ heartbeat: "1 second" })
      proxy.blackHole()
      yield* eventually(() => events.some((event) => event._tag === "Recovered"))
      expect(events[1]).toMatchObject({ _tag: "Disconnected", cause: { closedBy: "heartbeat" } })
    })
  )

  it.scopedLive("closes in good order, and leaves no socket", () =>
    Effect.gen(function* () {
      const { connection, proxy } = yield* open()
      const frames = proxy.record()
      yield* connection.close
      expect(frames.map(({ classId, methodId }) => `${classId}.${methodId}`)).toEqual(["10.50", "10.51"])
      yield* eventually(() => proxy.connections === 0)
    })
  )

  it.scopedLive("passes the broker's refusal on", () =>
    Effect.gen(function* () {
      expect(yield* Effect.flip(open({ password: "wrong" }))).toMatchObject({ _tag: "AuthenticationFailed" })
      expect(yield* Effect.flip(open({ vhost: "missing" }))).toMatchObject({ reason: "VirtualHost" })
    })
  )

  it.scopedLive("gives up on a peer that stays silent, and hangs up on it", () =>
    Effect.gen(function* () {
      const { endpoint, sockets } = yield* listen(Net.createServer((socket) => socket.resume()))
      const options = { host: endpoint.host, port: endpoint.port, transport, connectTimeout: 300 }
      expect(yield* Effect.flip(Connection.make(options))).toMatchObject({ reason: "Timeout" })
      yield* eventually(() => sockets.every((socket) => socket.destroyed))
    })
  )
})

describe("a transport of one's own", () => {
  it.scopedLive("is told each endpoint in turn, and whether it is to be encrypted", () =>
    Effect.gen(function* () {
      const asked: Array<Transport.Endpoint> = []
      const transport = Transport.fromSocket((endpoint) => Effect.fail(new Error(`no route ${asked.push(endpoint)}`)))
      const error = yield* Effect.flip(Connection.make({ url: ["amqps://one.test", "amqp://two.test:1"], transport }))
      expect(error).toMatchObject({ _tag: "ConnectionFailed", message: expect.stringContaining("no route") })
      expect(asked).toEqual([
        { host: "one.test", port: 5671, tls: true },
        { host: "two.test", port: 1, tls: false }
      ])
    })
  )

  it.scopedLive("cannot be given TLS options, which it would ignore", () =>
    Effect.gen(function* () {
      const transport = Transport.fromSocket(() => Effect.dieMessage("No dial is expected"))
      const options = { url: "amqps://one.test", transport, tls: { serverName: "two.test" } }
      expect(yield* Effect.flip(Connection.make(options))).toMatchObject({ _tag: "InvalidInput", field: "tls" })
    })
  )
})
