import { spawn } from "node:child_process"
import { once } from "node:events"
import { fileURLToPath } from "node:url"
import { describe, expect, it } from "@effect/vitest"
import { Effect, Exit, Fiber, Scope, Stream } from "effect"
import { Connection, Publisher, Topology } from "effect-rabbitmq"
import type { FaultProxy } from "../support/FaultProxy.js"
import { faultProxy } from "../support/live.js"
import { eventually } from "../support/loopback.js"
import { collect, methodOf, newQueue, proxied, takeDown } from "./support.js"

const BY_APPLICATION = { _tag: "ConnectionClosed", closedBy: "application" }

describe.concurrent("closing", () => {
  it.scopedLive("can be called twice, at once and later, and says goodbye once", () =>
    proxied({}, (proxy, client) =>
      Effect.gen(function* () {
        const { close, state } = client.connection
        const consumer = yield* collect(yield* newQueue())
        const frames = proxy.record()
        yield* Effect.all([close, close], { concurrency: 2 })
        yield* Effect.all([close, consumer.join, client.seen("Closed")])
        expect(client.tags).toEqual(["Connected", "Closed"])
        expect(yield* state).toMatchObject({ _tag: "Closed", cause: BY_APPLICATION })
        expect(yield* Effect.flip(newQueue())).toMatchObject(BY_APPLICATION)
        expect(frames.map(methodOf).filter((method) => method?.startsWith("connection."))).toEqual([
          "connection.close",
          "connection.close-ok"
        ])
      })
    )
  )

  for (const tag of ["Disconnected", "Reconnecting", "QueueRenamed", "Recovered"]) {
    it.scopedLive(`works from a subscriber, on ${tag}`, () =>
      proxied({}, (proxy, client) =>
        Effect.gen(function* () {
          const { close, events } = client.connection
          const consumer = yield* collect(yield* Topology.temporaryQueue())
          const react = ({ _tag }: Connection.Event) =>
            _tag === tag ? close : Effect.sync(() => _tag === "Connected" && proxy.accepted === 1 && proxy.cut())
          yield* Stream.runForEach(events, react)
          yield* Effect.all([consumer.join, client.seen("Closed"), eventually(() => proxy.connections === 0)])
          expect(client.all("Closed")).toMatchObject([{ cause: BY_APPLICATION }])
          expect(client.all("Disconnected")).toHaveLength(1)
        })
      )
    )
  }

  for (const step of ["connection.tune", "queue.declare-ok", "basic.consume-ok"]) {
    it.scopedLive(`ends a recovery that waits for ${step}, and reports neither failure nor success`, () =>
      proxied({ closeTimeout: 100, connectTimeout: "1 hour", requestTimeout: "1 hour" }, (proxy, client) =>
        Effect.gen(function* () {
          const consumer = yield* collect(yield* newQueue())
          let isHeld = false
          proxy.intercept((frame) => (methodOf(frame) === step && (isHeld = true) ? "hold" : "forward"))
          proxy.cut()
          yield* eventually(() => isHeld)
          yield* client.connection.close
          yield* Effect.all([consumer.join, client.seen("Closed"), eventually(() => proxy.connections === 0)])
          expect(client.tags.filter((tag) => tag !== "Connected")).toEqual(["Disconnected", "Reconnecting", "Closed"])
        })
      )
    )
  }

  it.scopedLive("fails what waits for the outage to end", () =>
    proxied({ closeTimeout: "1 hour" }, (proxy, client) =>
      Effect.gen(function* () {
        const publisher = yield* Publisher.make({ timeout: "1 hour" })
        yield* takeDown(proxy, client)
        const receipt = yield* publisher.send({ exchange: "", routingKey: "nowhere", body: "" })
        const request = yield* Effect.fork(newQueue())
        yield* client.connection.close
        expect(yield* Effect.flip(receipt)).toMatchObject({ ...BY_APPLICATION, outcome: "NotSent" })
        expect(yield* Effect.flip(Fiber.join(request))).toMatchObject(BY_APPLICATION)
      })
    )
  )

  it.scopedLive("does not reconnect when the connection is lost meanwhile, or when its caller leaves", () =>
    proxied({ closeTimeout: "1 hour" }, (proxy, client) =>
      Effect.gen(function* () {
        const consumer = yield* collect(yield* newQueue())
        const frames = proxy.record()
        proxy.hold("toClient")
        const closing = yield* Effect.fork(client.connection.close)
        yield* eventually(() => frames.length > 0)
        yield* Fiber.interrupt(closing)
        proxy.cut()
        yield* Effect.zip(consumer.join, client.seen("Closed"))
        expect(client.events).toMatchObject([{ _tag: "Connected" }, { _tag: "Closed", cause: BY_APPLICATION }])
      })
    )
  )

  it.effect("ends on a dead socket under a test clock that nobody advances", () =>
    Effect.gen(function* () {
      const proxy = yield* faultProxy()
      const scope = yield* Scope.make()
      const connection = yield* Scope.extend(Connection.make({ url: proxy.url, closeTimeout: 50 }), scope)
      proxy.blackHole()
      yield* Scope.close(scope, Exit.void)
      expect(yield* connection.state).toMatchObject({ _tag: "Closed", cause: BY_APPLICATION })
    }).pipe(Effect.scoped)
  )
})

interface Scene {
  readonly before?: (proxy: FaultProxy) => unknown
  readonly onCue?: (proxy: FaultProxy) => unknown
  readonly until?: (proxy: FaultProxy) => boolean
}

const scenes: Record<string, Scene> = {
  healthy: {},
  "first handshake": { before: (proxy) => proxy.hold("toClient"), until: (proxy) => proxy.accepted === 1 },
  "first backoff": {
    before: (proxy) => proxy.intercept(() => "cut"),
    until: (proxy) => proxy.accepted === 1 && proxy.connections === 0
  },
  "backing off": { onCue: (proxy) => proxy.cut() },
  "later handshake": {
    onCue: (proxy) => [proxy.cut(), proxy.hold("toClient")],
    // The main socket and the publisher's came before.
    until: (proxy) => proxy.accepted === 3
  },
  dead: { onCue: (proxy) => proxy.blackHole() },
  "backed up": { onCue: (proxy) => proxy.stopReading() }
}

const CHILD = fileURLToPath(new URL("closingChild.ts", import.meta.url))

describe("a process exits by itself after closing", () => {
  for (const [situation, { before, onCue, until }] of Object.entries(scenes)) {
    it.scopedLive(situation, () =>
      Effect.gen(function* () {
        const proxy = yield* faultProxy()
        before?.(proxy)
        const child = yield* Effect.acquireRelease(
          Effect.sync(() => spawn(process.execPath, ["--import", "tsx", CHILD, situation, proxy.url])),
          (child) => Effect.sync(() => child.kill("SIGKILL"))
        )
        const ended = once(child, "close")
        let output = ""
        for (const stream of [child.stdout, child.stderr]) stream.on("data", (chunk) => (output += chunk))
        yield* Effect.promise(() => Promise.race([once(child.stdout, "data"), ended]))
        onCue?.(proxy)
        yield* eventually(() => until?.(proxy) ?? true)
        const { accepted } = proxy
        child.stdin.end()

        expect([yield* Effect.promise(() => ended), output]).toEqual([[0, null], expect.stringMatching(/closed\n$/)])
        expect(output).not.toMatch(/ERROR|FATAL/)
        expect(proxy.accepted).toBe(accepted)
      })
    )
  }
})
