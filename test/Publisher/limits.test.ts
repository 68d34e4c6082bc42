import { describe, expect, it } from "@effect/vitest"
import { Effect, Fiber, Stream, TestClock } from "effect"
import { Connection, Publisher } from "effect-rabbitmq"
import { isRunning } from "#effect/fibers"
import { eventually, recordLogs } from "../support/loopback.js"
import { broker } from "../support/sharedBroker.js"
import { begin, closable, fate, numbers, range, rig, silentPeer, untilState } from "./rig.js"

const unroutable = { routingKey: "no-such-queue", body: "" }

describe.concurrent("limits", () => {
  it.scopedLive("256 messages get a slot by default, and the next waits for a confirm", () =>
    Effect.gen(function* () {
      const { open, peer, published, untilSent } = yield* silentPeer()
      const publisher = yield* open({ closeTimeout: 0 })
      yield* Effect.forEach(numbers(256), (body) => publisher.send({ body }))
      const waiting = yield* begin(publisher.send({ body: "" }))
      yield* untilSent(256)
      expect(isRunning(waiting)).toBe(true)
      peer.connection.answer(published()[100]!)
      yield* Fiber.join(waiting)
    })
  )

  it.scopedLive("callers are served in order, and one that is interrupted sends nothing and holds no slot", () =>
    Effect.gen(function* () {
      const { open, proxy, queue, untilSent } = yield* rig()
      const publisher = yield* open({ maxInFlight: 2 })
      proxy.hold("toClient")
      const fibers = yield* Effect.forEach(numbers(12), (body) => begin(publisher.publish(queue.message(body))))
      yield* untilSent(2)
      yield* Fiber.interruptAll([fibers[2]!, fibers[5]!, fibers[11]!])
      proxy.release("toClient")
      yield* publisher.flush
      expect(yield* queue.texts).toEqual(["0", "1", "3", "4", "6", "7", "8", "9", "10"])
      proxy.hold("toClient")
      yield* Effect.forEach(numbers(2), (body) => publisher.send(queue.message(body)))
      proxy.release("toClient")
    })
  )

  it.scopedLive("a message above the byte limit goes alone, and no small one overtakes it", () =>
    Effect.gen(function* () {
      const { open, peer, published, untilSent } = yield* silentPeer()
      const publisher = yield* open({ maxInFlightBytes: 10_000 })
      const send = (size: number) => begin(publisher.send({ body: Buffer.alloc(size) }))
      const fibers = yield* Effect.forEach([4000, 4000, 50_000, 1], send)
      const admitted = () => fibers.filter((fiber) => !isRunning(fiber)).length
      yield* untilSent(2)
      peer.connection.answer(published()[0]!)
      yield* Effect.flatten(Fiber.join(fibers[0]!))
      expect(admitted()).toBe(2)
      peer.connection.answer(published()[1]!)
      yield* untilSent(3)
      expect(admitted()).toBe(3)
      peer.connection.answer(published()[2]!)
      yield* untilSent(4)
      peer.connection.answer(published()[3]!)
      expect(published().map((frame) => frame.bodySize)).toEqual([4000, 4000, 50_000, 1])
    })
  )

  it.scopedLive("without confirms, a socket that is backed up holds callers back", () =>
    Effect.gen(function* () {
      const { open, peer, untilSent } = yield* silentPeer()
      const publisher = yield* open({ confirm: false })
      peer.connection.socket.pause()
      const publish = fate(publisher.publish({ body: Buffer.alloc(1 << 20) }, { timeout: 200 }))
      let sent = 0
      while ((yield* publish) !== "PublishTimeout NotSent" && sent < 100) sent++
      expect(sent).toBeLessThan(100)
      peer.connection.socket.resume()
      yield* untilSent(sent)
    })
  )
})

describe.concurrent("send and flush", () => {
  it.scopedLive("a receipt gives the same outcome each time, and flush reports only those that nobody read", () =>
    Effect.gen(function* () {
      const { open, queue } = yield* rig()
      const publisher = yield* open()
      const messages = [queue.message("0"), unroutable, unroutable, queue.message("1"), unroutable]
      const receipts = yield* Effect.forEach(messages, (message) => publisher.send(message))
      expect(yield* fate(receipts[2]!)).toBe("PublishReturned Refused")
      expect(yield* fate(receipts[2]!)).toBe("PublishReturned Refused")
      expect((yield* Effect.flip(publisher.flush)).failures.map((failure) => failure.index)).toEqual([1, 4])
      expect(yield* queue.count).toBe(2)
      yield* publisher.flush
      expect(yield* fate(receipts[1]!)).toBe("PublishReturned Refused")
    })
  )

  it.scopedLive("flush waits for what came before it, and for nothing later", () =>
    Effect.gen(function* () {
      const { open, peer, published, untilSent } = yield* silentPeer()
      const publisher = yield* open({ closeTimeout: 0 })
      const [, second] = yield* Effect.forEach(numbers(2), (body) => publisher.send({ body }))
      const flush = yield* begin(publisher.flush)
      yield* publisher.send({ body: "later" })
      yield* untilSent(3)
      peer.connection.answer(published()[1]!)
      yield* second!
      expect(isRunning(flush)).toBe(true)
      peer.connection.answer(published()[0]!)
      yield* Fiber.join(flush)
    })
  )

  it.scopedLive("an interrupted reader loses no failure, and every open flush reports it", () =>
    Effect.gen(function* () {
      const { open, proxy } = yield* rig()
      const publisher = yield* open()
      proxy.hold("toClient")
      const receipt = yield* publisher.send(unroutable)
      yield* Fiber.interrupt(yield* begin(receipt))
      yield* Fiber.interrupt(yield* begin(publisher.flush))
      const flushes = yield* Effect.replicateEffect(begin(Effect.flip(publisher.flush)), 2)
      proxy.release("toClient")
      for (const flush of flushes) expect((yield* Fiber.join(flush)).failures).toHaveLength(1)
    })
  )

  it.scopedLive("flush counts the failures that are too many to keep", () =>
    Effect.gen(function* () {
      const { open, peer } = yield* silentPeer()
      peer.on("basic.publish", ({ channel, confirmNumber }, connection) => {
        if (confirmNumber % 250 > 0) return
        connection.send(channel, "basic.nack", { deliveryTag: confirmNumber, multiple: true })
      })
      const publisher = yield* open()
      yield* Effect.replicateEffect(publisher.send({ body: "" }), 10_250, { discard: true })
      const { failures, omitted } = yield* Effect.flip(publisher.flush)
      expect(failures.length).toBeLessThanOrEqual(10_000)
      expect(failures.length + omitted!).toBe(10_250)
      yield* publisher.flush
    })
  )

  it.scopedLive("a failure that nobody reads is logged once, at the latest on closing", () => {
    const logs: Array<string> = []
    return Effect.gen(function* () {
      const [publisher, close] = yield* closable(
        Effect.provideServiceEffect(Publisher.make(), Connection.Connection, Connection.make({ url: broker.url }))
      )
      yield* publisher.send({ ...unroutable, routingKey: "first" })
      yield* eventually(() => logs.length > 0)
      yield* fate(Effect.flatten(publisher.send({ ...unroutable, routingKey: "read" })))
      yield* publisher.send({ ...unroutable, routingKey: "last" })
      yield* close
      expect(logs).toEqual([
        expect.stringMatching(/^ERROR.*"first"/),
        expect.stringMatching(/^ERROR.*1 message.*"last"/)
      ])
    }).pipe(recordLogs(logs))
  })
})

describe.concurrent("timeouts", () => {
  it.scoped("a timeout tells whether the message was sent, and a late confirm settles no other", () =>
    Effect.gen(function* () {
      const { bodies, open, peer, published, untilSent } = yield* silentPeer()
      const publisher = yield* open({ maxInFlight: 1 })
      const sent = yield* publisher.send({ body: "sent" }, { timeout: 300 })
      yield* untilSent(1)
      const unsent = yield* begin(Effect.flip(publisher.publish({ body: "unsent" }, { timeout: 1 })))
      yield* TestClock.adjust(1)
      expect(yield* Fiber.join(unsent)).toMatchObject({ _tag: "PublishTimeout", outcome: "NotSent", timeoutMillis: 1 })
      yield* TestClock.adjust(299)
      expect(yield* fate(sent)).toBe("PublishTimeout MayHaveArrived")
      const next = yield* publisher.send({ body: "next" })
      yield* untilSent(2)
      peer.connection.answer(published()[0]!)
      peer.connection.send(published()[1]!.channel, "basic.nack", { deliveryTag: 2 })
      expect(yield* fate(next)).toBe("PublishNacked Refused")
      expect(bodies()).toEqual(["sent", "next"])
    })
  )

  it.scoped("the default is 10 seconds on Effect's clock, and a batch's starts afresh with each confirm", () =>
    Effect.gen(function* () {
      const { open, peer, published, untilSent } = yield* silentPeer()
      const publisher = yield* open({ timeout: undefined, maxInFlight: 2 })
      const single = yield* begin(fate(publisher.publish({ body: "" })))
      const batch = yield* begin(Effect.flip(publisher.publishBatch(numbers(2).map((body) => ({ body })))))
      yield* untilSent(2)
      yield* TestClock.adjust(9_999)
      peer.connection.answer(published()[1]!)
      yield* untilSent(3)
      expect(isRunning(single)).toBe(true)
      yield* TestClock.adjust(1)
      expect(yield* Fiber.join(single)).toBe("PublishTimeout MayHaveArrived")
      expect(isRunning(batch)).toBe(true)
      yield* TestClock.adjust(9_999)
      expect(yield* Fiber.join(batch)).toMatchObject({ failures: [{ index: 1, error: { _tag: "PublishTimeout" } }] })
    })
  )

  it.scopedLive("channel.flow holds publishes back, shows in the state, and is named in a timeout", () =>
    Effect.gen(function* () {
      const { bodies, connection, open, peer } = yield* silentPeer()
      peer.on("basic.publish", (frame, from) => from.answer(frame))
      const publisher = yield* open()
      const { channel } = yield* peer.next("confirm.select")
      peer.connection.send(channel, "channel.flow", { active: false })
      yield* untilState(connection, "Blocked")
      const held = yield* publisher.send({ body: "held" })
      const error = yield* Effect.flip(publisher.publish({ body: "abandoned" }, { timeout: 30 }))
      expect(error.outcome).toBe("NotSent")
      expect(error.message).toContain("channel.flow")
      expect(bodies()).toEqual([])
      peer.connection.send(channel, "channel.flow", { active: true })
      yield* held
      expect(bodies()).toEqual(["held"])
    })
  )
})

describe.concurrent("batches and sinks", () => {
  const failuresOf = (effect: ReturnType<Publisher.Publisher["publishBatch"]>) =>
    Effect.map(Effect.flip(effect), (error) =>
      error._tag === "BatchFailed" ? error.failures.map(({ error, index }) => `${index} ${error._tag}`) : error.field
    )

  it.scopedLive("a batch from any iterable may be far larger than the limits, or empty", () =>
    Effect.gen(function* () {
      const { open, queue } = yield* rig()
      const publisher = yield* open({ maxInFlight: 16, maxInFlightBytes: 2000 })
      yield* publisher.publishBatch([])
      yield* publisher.publishBatch(new Set(numbers(500).map(queue.message)).values())
      expect(yield* queue.texts).toEqual(numbers(500))
    })
  )

  it.scopedLive("each message of a batch has its own route and properties, and each failure its index", () =>
    Effect.gen(function* () {
      const { channel, open, queue } = yield* rig()
      yield* Effect.promise(() => channel.bindQueue(queue.name, "amq.direct", queue.name))
      const routed = { ...queue.message(""), exchange: "amq.direct", type: "b" }
      const batch = [unroutable, { ...queue.message(""), type: "a" }, unroutable, routed]
      expect(yield* failuresOf((yield* open()).publishBatch(batch))).toEqual(["0 PublishReturned", "2 PublishReturned"])
      expect(yield* queue.take).toMatchObject([
        { fields: { exchange: "" }, properties: { type: "a" } },
        { fields: { exchange: "amq.direct" }, properties: { type: "b" } }
      ])
    })
  )

  it.scopedLive("one invalid message keeps the whole batch from being sent", () =>
    Effect.gen(function* () {
      const { open, queue } = yield* rig()
      const publisher = yield* open({ maxInFlight: 2 })
      const batch = [...numbers(9).map(queue.message), { ...queue.message(""), priority: -1 }]
      expect(yield* failuresOf(publisher.publishBatch(batch))).toBe("messages[9].priority")
      yield* publisher.publish(queue.message("next"))
      expect(yield* queue.texts).toEqual(["next"])
    })
  )

  it.scopedLive("an interrupted batch sends no more of its messages", () =>
    Effect.gen(function* () {
      const { open, proxy, queue, untilSent } = yield* rig()
      const publisher = yield* open({ maxInFlight: 3 })
      proxy.hold("toClient")
      const batch = yield* begin(publisher.publishBatch(numbers(10).map(queue.message)))
      const next = yield* begin(publisher.publish(queue.message("next")))
      yield* untilSent(3)
      yield* Fiber.interrupt(batch)
      proxy.release("toClient")
      yield* Fiber.join(next)
      expect(yield* queue.texts).toEqual(["0", "1", "2", "next"])
    })
  )

  it.scopedLive("a sink pulls only as fast as the limits allow, and ends when all is confirmed", () =>
    Effect.gen(function* () {
      const { open, proxy, queue, untilSent } = yield* rig()
      const publisher = yield* open({ maxInFlight: 20 })
      let pulled = 0
      const messages = Stream.map(Stream.range(0, 299, 10), (index) => (pulled++, queue.message(String(index))))
      proxy.hold("toClient")
      const fiber = yield* begin(Stream.run(messages, publisher.sink))
      yield* untilSent(20)
      expect(pulled).toBe(30)
      proxy.release("toClient")
      yield* Fiber.join(fiber)
      yield* Stream.run(Stream.empty, publisher.sink)
      expect(yield* queue.texts).toEqual(numbers(300))
    })
  )

  it.scopedLive("a failure ends a sink on an endless stream, with its index in the stream", () =>
    Effect.gen(function* () {
      const { open, queue } = yield* rig()
      const publisher = yield* open({ maxInFlight: 8 })
      let pulled = 0
      const endless = (odd: object) =>
        Stream.map(Stream.range(0, 1e9, 4), (index) => (pulled++, { ...queue.message(""), ...(index === 13 && odd) }))
      expect(yield* failuresOf(Stream.run(endless(unroutable), publisher.sink))).toEqual(["13 PublishReturned"])
      expect(yield* queue.count).toBe(pulled - 1)
      expect(yield* failuresOf(Stream.run(endless({ priority: -1 }), publisher.sink))).toBe("messages[13].priority")
      yield* publisher.flush
    })
  )
})

describe.concurrent("closing", () => {
  it.scopedLive("closing refuses new messages, and waits for those that it has", () =>
    Effect.gen(function* () {
      const { open, proxy, queue } = yield* rig()
      const [publisher, close] = yield* closable(open({ maxInFlight: 2, closeTimeout: "50 seconds" }))
      proxy.hold("toClient")
      const batch = yield* begin(publisher.publishBatch(numbers(5).map(queue.message)))
      const closing = yield* begin(close)
      expect(yield* fate(publisher.publish(queue.message("late")))).toBe("ChannelClosed NotSent")
      proxy.release("toClient")
      yield* Fiber.join(closing)
      yield* Fiber.join(batch)
      expect(yield* queue.texts).toEqual(numbers(5))
    })
  )

  it.scopedLive("at the deadline, what is left fails with what became of it", () =>
    Effect.gen(function* () {
      const { open, peer, untilSent } = yield* silentPeer()
      const [publisher, close] = yield* closable(open({ maxInFlight: 1, closeTimeout: 20 }))
      const fibers = yield* Effect.forEach(range(2), () => begin(fate(publisher.publish({ body: "" }))))
      yield* untilSent(1)
      yield* close
      expect(yield* Effect.forEach(fibers, Fiber.join)).toEqual([
        "ChannelClosed MayHaveArrived",
        "ChannelClosed NotSent"
      ])
      expect(peer.received("channel.close")).toHaveLength(1)
    })
  )

  it.scopedLive("closing the connection waits for the confirms of its publishers", () =>
    Effect.gen(function* () {
      const { connection, open, queue } = yield* rig({ closeTimeout: "50 seconds" })
      const publisher = yield* open()
      const receipts = yield* Effect.forEach(numbers(200), (body) => publisher.send(queue.message(body)))
      yield* connection.close
      yield* Effect.all(receipts)
      expect(yield* fate(publisher.publish(queue.message("")))).toBe("ConnectionClosed NotSent")
      expect(yield* Effect.flip(open())).toMatchObject({ _tag: "ConnectionClosed" })
    })
  )
})
