import { Socket } from "node:net"
import { setImmediate } from "node:timers/promises"
import { describe, expect, it, vi } from "@effect/vitest"
import { Effect, Exit, Fiber, Stream, TestClock } from "effect"
import { type Message, Topology } from "effect-rabbitmq"
import { Random } from "../fuzz/Random.js"
import { uniqueName } from "../support/live.js"
import { eventually, recordLogs } from "../support/loopback.js"
import { begin, closable, fate, numbers, queueOn, range, rig, silentPeer } from "./rig.js"

const MB = 1 << 20

/** Lends bodies that tell their own number throughout, and spoils each the moment that it comes back. */
class BodySource {
  readonly releases: Array<number> = []

  static isIntact(body: Buffer): boolean {
    return body.equals(BodySource.fill(body.readUInt32BE(0), body.length)) && body.readUInt32BE(0) !== 0xffff_ffff
  }

  static fill(id: number, size: number): Buffer {
    return Buffer.alloc(size, id.toString(16).padStart(8, "0"), "hex")
  }

  lend(routingKey: string, size = 8, isSplit = false): Message.Message {
    const id = this.releases.push(0) - 1
    const body = BodySource.fill(id, size)
    const release = () => {
      this.releases[id]!++
      body.fill(0xff)
    }
    return { routingKey, body: isSplit ? [body.subarray(0, 3), Buffer.alloc(0), body.subarray(3)] : body, release }
  }

  get allBack(): Effect.Effect<void> {
    return Effect.map(
      eventually(() => !this.releases.includes(0)),
      () => expect(this.releases.filter((count) => count !== 1)).toEqual([])
    )
  }
}

/** The chunks of each write to a port. */
const watchWrites = (port: number) =>
  Effect.gen(function* () {
    const writes: Array<Array<Uint8Array>> = []
    const prototype = Socket.prototype as Required<Socket>
    const { _write: one, _writev: many } = { ...prototype }
    yield* Effect.addFinalizer(() => Effect.sync(() => vi.restoreAllMocks()))
    vi.spyOn(prototype, "_write").mockImplementation(function (this: Socket, ...args) {
      if (this.remotePort === port) writes.push([args[0] as Uint8Array])
      one.apply(this, args)
    })
    vi.spyOn(prototype, "_writev").mockImplementation(function (this: Socket, ...args) {
      if (this.remotePort === port) writes.push(args[0].map(({ chunk }) => chunk as Uint8Array))
      many.apply(this, args)
    })
    return writes
  })

describe("socket writes", () => {
  it.scopedLive("a batch, concurrent publishes and a run of sends each take one write", () =>
    Effect.gen(function* () {
      const { open, proxy, queue } = yield* rig()
      const publisher = yield* open()
      const writes = yield* watchWrites(proxy.port)
      const messages = numbers(200).map(queue.message)
      yield* publisher.publishBatch(messages)
      yield* Effect.forEach(messages, (message) => publisher.publish(message), { concurrency: "unbounded" })
      yield* Effect.forEach(messages, (message) => publisher.send(message))
      yield* publisher.flush
      expect(writes).toHaveLength(3)
    })
  )

  it.scopedLive("with release the socket gets the caller's own memory, in order with copied messages", () =>
    Effect.gen(function* () {
      const { open, proxy, queue } = yield* rig()
      const publisher = yield* open()
      const writes = yield* watchWrites(proxy.port)
      const bytes = (size: number, value: number) => new Uint8Array(size).fill(value)
      const [first, head, tail, last] = [bytes(MB, 1), bytes(10, 2), bytes(300_000, 3), bytes(10, 4)]
      const lent = { ...queue.message([head, tail]), release: () => {} }
      yield* publisher.publishBatch([queue.message(first), lent, queue.message(last)])
      const writtenFrom = (body: Uint8Array) =>
        writes.flat().reduce((sum, chunk) => sum + (chunk.buffer === body.buffer ? chunk.length : 0), 0)
      expect([first, head, tail, last].map(writtenFrom)).toEqual([0, 10, 300_000, 0])
      const expected = [first, Buffer.concat([head, tail]), last]
      expect((yield* queue.take).map(({ content }, index) => content.equals(expected[index]!))).toEqual([
        true,
        true,
        true
      ])
    })
  )
})

describe.concurrent("who owns a body", () => {
  it.scopedLive("a copied body may be overwritten once send returns, though the socket backs up and is cut", () =>
    Effect.gen(function* () {
      const { open, proxy, queue } = yield* rig()
      const publisher = yield* open()
      const sizes = [4, 4084, 4088, 4092, 65_532, 65_536, 131_064, 131_072, 131_076, MB, MB]
      const buffer = Buffer.alloc(MB)
      proxy.stopReading()
      for (const id of range(44)) {
        const body = buffer.subarray(0, BodySource.fill(id, sizes[id % sizes.length]!).copy(buffer))
        yield* publisher.send(queue.message(id % 2 ? body : [body.subarray(0, 1), body.subarray(1)]))
        buffer.fill(0xff)
      }
      proxy.cut()
      yield* publisher.flush
      const bodies = (yield* queue.take).map((message) => message.content)
      expect(bodies.map((body) => body.readUInt32BE(0))).toEqual(range(44))
      expect(bodies.every((body) => BodySource.isIntact(body))).toBe(true)
    })
  )

  for (const ending of ["interruption", "timeout", "cut"] as const) {
    // The deadline must not pass before the write, and a reconnect needs the real clock.
    const test = ending === "timeout" ? it.scoped : it.scopedLive
    test(`a lent body that a backed-up socket still holds survives its ${ending}`, () =>
      Effect.gen(function* () {
        const { open, peer, published, untilSent } = yield* silentPeer()
        const publisher = yield* open({ closeTimeout: 0, timeout: ending === "timeout" ? 300 : 50_000 })
        const bodySource = new BodySource()
        const { socket } = peer.connection
        socket.pause()
        const fiber = yield* begin(fate(publisher.publish(bodySource.lend("", 24 * MB))))
        yield* eventually(() => socket.readableLength > 0)
        if (ending === "interruption") yield* Fiber.interrupt(fiber)
        if (ending === "timeout") {
          yield* TestClock.adjust(300)
          expect(yield* Fiber.join(fiber)).toBe("PublishTimeout MayHaveArrived")
        }
        expect(bodySource.releases).toEqual([0])
        if (ending === "cut") peer.drop()
        else socket.resume()
        yield* untilSent(1)
        published()[0]!.connection.answer(published()[0]!)
        yield* bodySource.allBack
        expect(BodySource.isIntact(Buffer.from(published()[0]!.body))).toBe(true)
      }))
  }

  it.scopedLive("release runs once on every path", () =>
    Effect.gen(function* () {
      const { channel, connection, open, proxy, queue } = yield* rig({ closeTimeout: 20 })
      const full = yield* queueOn(channel, { maxLength: 0, arguments: { "x-overflow": "reject-publish" } })
      const bodySource = new BodySource()
      const lend = (more?: object) => ({ ...bodySource.lend(queue.name), ...more })
      for (const tracing of ["never", "always"] as const) {
        const [publisher, close] = yield* closable(open({ tracing, maxInFlight: 1, closeTimeout: 0 }))
        const fates = yield* Effect.forEach(
          [{}, { body: "" }, { routingKey: full.name }, { routingKey: "?" }, { exchange: "?" }, { priority: -1 }],
          (more) => fate(publisher.publish(lend(more)))
        )
        expect(new Set(fates).size).toBe(5)
        yield* Effect.flip(publisher.publish(lend(), { timeout: -1 }))
        yield* Effect.flip(publisher.publishBatch([lend(), lend({ priority: -1 }), lend()]))
        yield* Effect.flip(publisher.publishBatch([lend(), lend({ routingKey: "?" }), lend()]))
        yield* Effect.flip(Stream.run(Stream.make(lend(), lend({ body: 1 }), lend()), publisher.sink))
        const broken = function* () {
          yield lend()
          throw new Error("the source failed")
        }
        expect(Exit.isFailure(yield* Effect.exit(publisher.publishBatch(broken())))).toBe(true)
        yield* bodySource.allBack
        proxy.hold("toClient")
        yield* publisher.send(lend())
        yield* Effect.flip(publisher.publish(lend(), { timeout: 1 }))
        yield* Fiber.interrupt(yield* begin(publisher.publishBatch([lend(), lend()])))
        yield* begin(Effect.ignore(publisher.send(lend())))
        yield* close
        yield* Effect.flip(publisher.publish(lend()))
        yield* bodySource.allBack
        proxy.release("toClient")
      }
      const publisher = yield* open()
      proxy.blackHole()
      yield* publisher.send(lend())
      yield* connection.close
      yield* bodySource.allBack
    })
  )

  it.scopedLive("a release that throws, rejects or publishes harms nothing", () => {
    const logs: Array<string> = []
    return Effect.gen(function* () {
      const { open, queue } = yield* rig({}, undefined, recordLogs(logs))
      const publisher = yield* open({ maxInFlight: 1 })
      const releases: Array<() => unknown> = [
        () => JSON.parse("{") as unknown,
        () => Promise.reject(new Error("later")),
        () => Effect.runFork(publisher.send(queue.message("3")))
      ]
      yield* publisher.publishBatch(releases.map((release, index) => ({ ...queue.message(String(index)), release })))
      yield* publisher.flush
      expect(yield* queue.texts).toEqual(numbers(4))
      expect(logs.filter((line) => line.includes("release"))).toHaveLength(2)
    })
  })

  it.scopedLive("a body that is detached or rearranged while it waits never costs the connection", () =>
    Effect.gen(function* () {
      const { open, proxy, queue } = yield* rig()
      const publisher = yield* open({ maxInFlight: 1 })
      const lent = new Uint8Array(10_000)
      const copied = new Uint8Array(10_000)
      const segments: Array<unknown> = [Buffer.alloc(5000)]
      proxy.hold("toClient")
      yield* publisher.send(queue.message("first"))
      const fibers = yield* Effect.forEach(
        [{ ...queue.message(lent), release: () => {} }, queue.message(copied), queue.message(segments as never)],
        (message) => begin(fate(publisher.publish(message)))
      )
      structuredClone(0, { transfer: [lent.buffer, copied.buffer] })
      segments[0] = undefined
      proxy.release("toClient")
      const invalid = "InvalidInput NotSent"
      expect(yield* Effect.forEach(fibers, Fiber.join)).toEqual([invalid, "confirmed", "confirmed"])
      expect(proxy.accepted).toBe(2)
    })
  )

  it.scopedLive("large messages stay whole among interruptions, and let other channels through", () =>
    Effect.gen(function* () {
      const { frames, open, provide, proxy, queue, sent } = yield* rig()
      const [publisher, other] = [yield* open(), yield* open()]
      const inbox = yield* provide(Topology.temporaryQueue())
      const bodySource = new BodySource()
      const delivery = yield* Effect.zipRight(inbox.publish({ body: "" }), Effect.flatten(inbox.get()))
      proxy.throttle("toBroker", 20 * MB)
      proxy.stopReading()
      const fibers = yield* Effect.forEach(range(20), (id) => {
        const { release, ...message } = bodySource.lend(queue.name, MB)
        return begin(publisher.publish(id % 2 ? message : { ...message, release }))
      })
      yield* Effect.promise(() => setImmediate())
      yield* delivery.ack
      const small = yield* other.send({ routingKey: inbox.name, body: "small" })
      const declared = yield* begin(provide(Topology.exchange(uniqueName(), { autoDelete: true, durable: false })))
      const stopped = [0, 1, 2, 3, 5, 8, 13]
      yield* Fiber.interruptAll(stopped.map((id) => fibers[id]!))
      proxy.resumeReading()
      yield* Effect.all([small, Effect.flatMap(Fiber.join(declared), (exchange) => exchange.delete()), publisher.flush])
      const bodies = (yield* queue.take).map((message) => message.content)
      const ids = bodies.map((body) => body.readUInt32BE(0))
      expect(bodies.every((body) => body.length === MB && BodySource.isIntact(body))).toBe(true)
      expect(ids.filter((id) => !stopped.includes(id))).toEqual(range(20).filter((id) => !stopped.includes(id)))
      expect(sent()).toBe(bodies.length + 2)
      expect(String(frames.findLast((frame) => frame.type === 3)!.payload)).not.toBe("small")
      expect(proxy.accepted).toBe(2)
    })
  )
})

describe.concurrent("under random interruptions, timeouts and cuts", () => {
  const seed = Number(process.env.SEED ?? 1)
  for (const round of range(4)) {
    it.scopedLive(`release runs once and never early, and each outcome is true (seed ${seed}, round ${round})`, () =>
      Effect.gen(function* () {
        const random = new Random(seed, round)
        const { frames, open, proxy, queue } = yield* rig()
        const confirm = round !== 3
        const options = { maxInFlight: 1 + random.below(24), maxInFlightBytes: MB, republish: round !== 2, confirm }
        const publisher = yield* open({ ...options, tracing: round === 1 ? "always" : "never" })
        const bodySource = new BodySource()
        const fates = new Map<number, string>()
        const fibers: Array<Fiber.Fiber<unknown, unknown>> = []
        const lend = () => ({
          ...bodySource.lend(queue.name, random.pick([4, 100, 5000, 70_000, 300_000]), random.oneIn(3)),
          ...(confirm && random.oneIn(25) && random.pick([{ routingKey: "?" }, { exchange: "?" }, { priority: -1 }]))
        })
        const call = () => {
          const id = bodySource.releases.length
          const options = { timeout: random.pick([1, 5, 20, 50_000, 50_000]) }
          if (random.oneIn(4)) return Effect.ignore(publisher.publishBatch(random.some(0, 6, lend), options))
          const publish = random.oneIn(2)
            ? publisher.publish(lend(), options)
            : Effect.flatten(publisher.send(lend(), options))
          return Effect.map(fate(publish), (result) => void fates.set(id, result))
        }
        const faults = [
          () => proxy.cut(),
          () => proxy.stopReading(),
          () => proxy.resumeReading(),
          () => proxy.hold("toClient"),
          () => proxy.release("toClient"),
          () => proxy.release("toClient")
        ]
        for (let step = 0; step < 250; step++) {
          fibers.push(yield* begin(call()))
          if (random.oneIn(4)) yield* Fiber.interrupt(random.pick(fibers.slice(-6)))
          if (random.oneIn(8)) random.pick(faults)()
          if (random.oneIn(2)) yield* Effect.sleep(random.below(6))
        }
        proxy.resumeReading()
        proxy.release("toClient")
        yield* Fiber.awaitAll(fibers)
        yield* bodySource.allBack
        yield* (yield* open()).publish(queue.message(BodySource.fill(1e6, 4)))

        const bodies = (yield* queue.take).map((message) => message.content)
        const stored = new Set(bodies.map((body) => body.readUInt32BE(0)))
        expect(bodies.every((body) => BodySource.isIntact(body))).toBe(true)
        expect(frames.some(({ payload, type }) => type === 3 && payload.includes("ffffffff", "hex"))).toBe(false)
        if (!options.republish) expect(stored.size).toBe(bodies.length)
        for (const [id, result] of fates) {
          if (result === "confirmed" && confirm) expect(stored.has(id), `${id} was confirmed`).toBe(true)
          if (/NotSent|Refused/.test(result)) expect(stored.has(id), `${id}: ${result}`).toBe(false)
        }
        expect([...fates.values()]).toContain("confirmed")
      })
    )
  }
})
