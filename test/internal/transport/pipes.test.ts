/** The contract of a pipe, on each transport. */
import { randomBytes } from "node:crypto"
import * as Http from "node:http"
import * as Net from "node:net"
import type { Duplex } from "node:stream"
import * as NodeTls from "node:tls"
import { NodeSocket } from "@effect/platform-node"
import { Socket } from "@effect/platform"
import { afterAll, describe, expect, it } from "@effect/vitest"
import { Effect, Fiber } from "effect"
import { createWebSocketStream, WebSocketServer } from "ws"
import { dialNode } from "../../../src/internal/transport/nodePipe.js"
import { type Dial, DialKey } from "../../../src/internal/transport/pipe.js"
import * as Transport from "../../../src/Transport.js"
import { Certificates } from "../../support/certificates.js"
import { dump, eventually, listen, Recorder, write } from "../../support/loopback.js"

const certificates = new Certificates()
afterAll(() => certificates.remove())

type Serve = (peer: Duplex) => void

const webServer = (serve: Serve): Net.Server => {
  const server = Http.createServer()
  new WebSocketServer({ server }).on("connection", (ws) => serve(createWebSocketStream(ws).on("error", () => {})))
  return server
}

const overNodeSocket = Transport.fromSocket(({ host, port }) => NodeSocket.makeNet({ host, port }))[DialKey]
const overWebSocket = Transport.fromSocket(({ host, port }) =>
  Effect.provide(Socket.makeWebSocket(`ws://${host}:${port}/?token=s3cret`), NodeSocket.layerWebSocketConstructor)
)[DialKey]

const transports: ReadonlyArray<{ name: string; dial: Dial; server: (serve: Serve) => Net.Server }> = [
  { name: "TCP", dial: dialNode(undefined), server: (serve) => Net.createServer(serve) },
  {
    name: "TLS",
    dial: dialNode({ ca: certificates.ca.cert }),
    server: (serve) => NodeTls.createServer(certificates.server, serve)
  },
  { name: "NodeSocket", dial: overNodeSocket, server: (serve) => Net.createServer(serve) },
  { name: "WebSocket", dial: overWebSocket, server: webServer }
]

const MORE_THAN_THE_KERNEL_HOLDS = 32 * 1024 * 1024
const nextLoopIteration = Effect.promise(() => new Promise((resolve) => setImmediate(resolve)))

describe.each(transports)("a pipe over $name", ({ dial, name, server }) => {
  const open = (serve: Serve) =>
    Effect.gen(function* () {
      const peers: Array<Duplex> = []
      const accept: Serve = (peer) => {
        peers.push(peer)
        serve(peer)
      }
      const { endpoint, sockets } = yield* listen(server(accept), name === "TLS")
      const recorder = new Recorder()
      const pipe = yield* dial(endpoint, recorder)
      yield* eventually(() => peers.length > 0)
      return { pipe, recorder, peer: peers[0]!, socket: sockets[0]! }
    })

  it.scopedLive("keeps the order, lets go of written chunks, and never changes a chunk that it gave", () =>
    Effect.gen(function* () {
      const { pipe, recorder } = yield* open((peer) => peer.pipe(peer))
      const sent: Array<Buffer> = []
      for (const sizes of [[1], [0], [], [5, 0, 70_000, 0], [3_000_000], [8, 300_000, 1], [7]]) {
        const chunks = sizes.map((size) => new Uint8Array(randomBytes(size)))
        sent.push(Buffer.concat(chunks))
        expect(yield* write(pipe, ...chunks)).toBe(true)
        for (const chunk of chunks) chunk.fill(0)
      }
      const all = Buffer.concat(sent)
      yield* eventually(() => recorder.size === all.length)
      expect(recorder.bytes.equals(all)).toBe(true)
    })
  )

  it.scopedLive("reports a hang-up once, after the last chunk, and fails later writes", () =>
    Effect.gen(function* () {
      const { pipe, recorder } = yield* open((peer) => peer.end("bye"))
      const error = yield* recorder.ended
      // A WebSocket that closes without a status counts as failed.
      if (name !== "WebSocket") expect(error).toBeUndefined()
      expect(recorder.bytes.toString()).toBe("bye")
      const results: Array<boolean> = []
      pipe.write([Buffer.from("late")], (isWritten) => results.push(isWritten))
      expect(results).toEqual([])
      yield* eventually(() => results.length > 0)
      expect([results, recorder.endings.length]).toEqual([[false], 1])
    })
  )

  it.scopedLive("survives a reset", () =>
    Effect.gen(function* () {
      const { pipe, recorder, socket } = yield* open(() => {})
      socket.resetAndDestroy()
      yield* write(pipe, Buffer.from("x"))
      expect(dump(yield* recorder.ended)).not.toContain("s3cret")
    })
  )

  it.scopedLive("finishes a stuck write once when destroyed, and calls the listener no more", () =>
    Effect.gen(function* () {
      const { peer, pipe, recorder } = yield* open((peer) => peer.write("hi"))
      yield* eventually(() => recorder.size === 2)
      const results: Array<boolean> = []
      pipe.write([Buffer.alloc(8), Buffer.alloc(MORE_THAN_THE_KERNEL_HOLDS)], (isWritten) => results.push(isWritten))
      yield* nextLoopIteration
      const before = results.length
      pipe.destroy()
      pipe.destroy()
      expect(results.length).toBe(before)
      peer.resume()
      yield* eventually(() => results.length > 0 && (peer.destroyed || peer.readableEnded))
      // A WebSocket takes any amount at once.
      expect(results).toEqual([name === "WebSocket"])
      expect(recorder.endings).toEqual([])
    })
  )

  it.scopedLive("holds the peer back while paused, and loses nothing", () =>
    Effect.gen(function* () {
      const { peer, pipe, recorder, socket } = yield* open((peer) => peer.write("hi"))
      yield* eventually(() => recorder.size === 2)
      pipe.pause()
      pipe.resume()
      pipe.pause()
      const flood = randomBytes(MORE_THAN_THE_KERNEL_HOLDS)
      // In pieces, because a WebSocket of Effect 4 pauses only between messages.
      for (let at = 0; at < flood.length; at += 65_536) peer.write(flood.subarray(at, at + 65_536))
      yield* Effect.repeatN(nextLoopIteration, 200)
      expect(recorder.size).toBe(2)
      expect(peer.writableLength + socket.writableLength).toBeGreaterThan(0)
      pipe.resume()
      expect(recorder.size).toBe(2)
      yield* eventually(() => recorder.size === 2 + flood.length)
      expect(recorder.bytes.subarray(2).equals(flood)).toBe(true)
    })
  )

  it.scopedLive("closes with its scope", () =>
    Effect.gen(function* () {
      const { endpoint, sockets } = yield* listen(
        server((peer) => peer.resume()),
        name === "TLS"
      )
      const recorder = new Recorder()
      yield* Effect.scoped(dial(endpoint, recorder))
      yield* eventually(() => sockets[0]?.destroyed === true)
      expect(recorder.endings).toEqual([])
    })
  )

  it.scopedLive("reports a refusal", () =>
    Effect.gen(function* () {
      const { endpoint } = yield* Effect.scoped(listen(Net.createServer(), name === "TLS"))
      const recorder = new Recorder()
      const error = yield* Effect.flip(dial(endpoint, recorder))
      expect(error).toMatchObject({ _tag: "ConnectionFailed", reason: "Refused" })
      expect(dump(error)).not.toContain("s3cret")
      expect(recorder.endings).toEqual([])
    })
  )

  if (name === "TLS" || name === "WebSocket") {
    it.scopedLive("leaves nothing behind when a stalled dial is interrupted", () =>
      Effect.gen(function* () {
        const silent = Net.createServer((peer) => peer.resume())
        const { endpoint, sockets } = yield* listen(silent, name === "TLS")
        const fiber = yield* Effect.fork(dial(endpoint, new Recorder()))
        yield* eventually(() => (sockets[0]?.bytesRead ?? 0) > 0)
        yield* Fiber.interrupt(fiber)
        yield* eventually(() => sockets[0]!.destroyed)
      })
    )
  }
})

describe("Transport.fromSocket", () => {
  it.scopedLive("turns any failure into ConnectionFailed, and closes the attempt's scope", () =>
    Effect.gen(function* () {
      let closed = 0
      const thrown = Object.assign(new Error("no tunnel to wss://u:s3cret@relay/?k=s3cret"), { key: "s3cret" })
      const failures: Array<Effect.Effect<never, unknown>> = [
        Effect.fail(thrown),
        Effect.die(thrown),
        Effect.fail("no tunnel")
      ]
      for (const failure of failures) {
        const transport = Transport.fromSocket(() =>
          Effect.zipRight(
            Effect.addFinalizer(() => Effect.sync(() => closed++)),
            failure
          )
        )
        const error = yield* Effect.flip(transport[DialKey]({ host: "h", port: 1, tls: false }, new Recorder()))
        expect(error.message).toContain("amqp://h:1: no tunnel")
        expect(dump(error)).not.toContain("s3cret")
      }
      expect(closed).toBe(3)
    })
  )
})
