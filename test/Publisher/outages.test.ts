import { spawn } from "node:child_process"
import { once } from "node:events"
import { fileURLToPath } from "node:url"
import { setFlagsFromString } from "node:v8"
import { runInNewContext } from "node:vm"
import { describe, expect, it } from "@effect/vitest"
import { Effect, Fiber } from "effect"
import { Recovery } from "effect-rabbitmq"
import { witness } from "../support/live.js"
import type { Received } from "../support/ScriptedPeer.js"
import { broker } from "../support/sharedBroker.js"
import { begin, fate, numbers, queueOn, range, rig, silentPeer } from "./rig.js"

setFlagsFromString("--expose-gc")
const collectGarbage = runInNewContext("gc") as () => void

describe.concurrent("a lost connection", () => {
  it.scopedLive("unconfirmed messages are sent again in order, ahead of newer ones", () =>
    Effect.gen(function* () {
      const { open, outage, proxy, queue, restore, untilSent } = yield* rig()
      const publisher = yield* open({ maxInFlight: 110 })
      proxy.hold("toBroker")
      const singles = yield* Effect.forEach(numbers(50), (body) => publisher.send(queue.message(body)))
      const batch = yield* begin(publisher.publishBatch(numbers(50, 50).map(queue.message)))
      yield* untilSent(100)
      yield* outage
      const newer = yield* begin(publisher.publishBatch(numbers(50, 100).map(queue.message)))
      yield* restore
      yield* Effect.all([...singles, Fiber.join(batch), Fiber.join(newer)])
      expect(yield* queue.texts).toEqual(numbers(150))
    })
  )

  it.scopedLive("with republish off, what was sent may have arrived, and what was not is sent after recovery", () =>
    Effect.gen(function* () {
      const { open, proxy, queue, sent, untilSent } = yield* rig()
      const publisher = yield* open({ republish: false, maxInFlight: 100 })
      proxy.hold("toClient")
      const singles = yield* Effect.forEach(numbers(50), (body) => publisher.send(queue.message(body)))
      const batch = yield* begin(Effect.flip(publisher.publishBatch(numbers(60, 50).map(queue.message))))
      yield* untilSent(100)
      proxy.cut()
      expect(new Set(yield* Effect.forEach(singles, fate))).toEqual(new Set(["ConnectionClosed MayHaveArrived"]))
      expect(yield* Fiber.join(batch)).toMatchObject({
        failures: range(50).map((index) => ({ index, error: { outcome: "MayHaveArrived" } }))
      })
      expect(sent()).toBe(110)
    })
  )

  for (const [name, recovery] of [
    ["is off", false],
    ["gives up", { schedule: Recovery.backoff({ initial: 1, attempts: 2 }) }]
  ] as const) {
    it.scopedLive(`when recovery ${name}, every message fails with what became of it`, () =>
      Effect.gen(function* () {
        const { open, proxy, queue, untilSent } = yield* rig({ recovery })
        const publisher = yield* open({ maxInFlight: 2 })
        proxy.hold("toClient")
        const fibers = yield* Effect.forEach(range(7), () => begin(fate(publisher.publish(queue.message("")))))
        yield* untilSent(2)
        yield* Effect.promise(() => proxy.close())
        expect(yield* Effect.forEach(fibers, Fiber.join)).toEqual(
          range(7).map((index) => `ConnectionClosed ${index < 2 ? "MayHaveArrived" : "NotSent"}`)
        )
        expect(yield* fate(publisher.send(queue.message("")))).toBe("ConnectionClosed NotSent")
      })
    )
  }

  it.scopedLive("confirm numbers start afresh, so successes match the contents of a queue that overflows", () =>
    Effect.gen(function* () {
      const { channel, open, proxy, untilSent } = yield* rig()
      const queue = yield* queueOn(channel, { maxLength: 200, arguments: { "x-overflow": "reject-publish" } })
      const publisher = yield* open()
      const send = (body: string) => publisher.send(queue.message(body))
      const confirmed = yield* Effect.forEach(numbers(4), send)
      yield* publisher.flush
      proxy.hold("toBroker")
      const unconfirmed = yield* Effect.forEach(numbers(4, 4), send)
      yield* untilSent(8)
      proxy.cut()
      const burst = yield* Effect.forEach(numbers(500, 8), send)
      const fates = yield* Effect.forEach([...confirmed, ...unconfirmed, ...burst], fate)
      const tags = fates.map((each) => each.split(" ")[0])
      expect(tags).toEqual(range(508).map((index) => (index < 200 ? "confirmed" : "PublishNacked")))
      expect(yield* queue.texts).toEqual(numbers(200))
    })
  )

  it.scopedLive("a message that was sent once never claims otherwise, and an abandoned one is not sent again", () =>
    Effect.gen(function* () {
      const { open, outage, proxy, queue, restore, untilSent } = yield* rig()
      const publisher = yield* open()
      proxy.hold("toBroker")
      const interrupted = yield* begin(publisher.publish(queue.message("interrupted")))
      const expiring = yield* publisher.send(queue.message("expiring"), { timeout: 2000 })
      const returned = yield* publisher.send({ routingKey: "no-such-queue", body: "" })
      yield* untilSent(3)
      yield* Fiber.interrupt(interrupted)
      yield* outage
      expect(yield* fate(expiring)).toBe("PublishTimeout MayHaveArrived")
      yield* restore
      expect(yield* fate(returned)).toBe("PublishReturned MayHaveArrived")
      expect(yield* queue.count).toBe(0)
    })
  )

  it.scopedLive("what times out during an outage is freed and never sent", () =>
    Effect.gen(function* () {
      const { open, outage, queue, restore } = yield* rig()
      const publisher = yield* open({ maxInFlight: 20 })
      const bodies: Array<WeakRef<object>> = []
      const offer = Effect.suspend(() => {
        const body = new Uint8Array(10_000)
        const release = bodies.push(new WeakRef(body)) % 2 ? undefined : () => void body.fill(0)
        return Effect.flip(publisher.publish({ ...queue.message(body), release }, { timeout: 2 }))
      })
      yield* outage
      const kept = yield* publisher.send(queue.message("kept"))
      const errors = yield* Effect.replicateEffect(offer, 400, { concurrency: 40 })
      expect(new Set(errors.map((error) => `${error._tag} ${error.outcome}`))).toEqual(
        new Set(["PublishTimeout NotSent"])
      )
      expect(errors[0]!.message).toContain("The connection was down")
      errors.length = 0
      yield* Effect.sleep(1)
      collectGarbage()
      expect(bodies.filter((body) => body.deref() !== undefined).length).toBeLessThan(5)
      yield* restore
      yield* kept
      expect(yield* queue.texts).toEqual(["kept"])
    })
  )
})

describe.concurrent("a message that kills the connection", () => {
  const textOf = (frame: Received<"basic.publish">) => Buffer.from(frame.body).toString()
  const crash = { replyCode: 541, replyText: "INTERNAL_ERROR" }

  it.scopedLive("fails after its second try, and the others get through", () =>
    Effect.gen(function* () {
      const { open, proxy, queue } = yield* rig()
      const publisher = yield* open()
      // The broker cannot parse an unknown field type, which the client would never write by itself.
      proxy.intercept(({ payload, type }) => {
        const at = type === 2 ? payload.indexOf("poison") : -1
        if (at >= 0) payload.write("?", at + "poison".length)
        return "forward"
      })
      const messages = numbers(11).map((body) => ({
        ...queue.message(body),
        headers: body === "5" ? { poison: 1 } : {}
      }))
      expect(yield* Effect.flip(publisher.publishBatch(messages))).toMatchObject({
        failures: [{ index: 5, error: { _tag: "ConnectionClosed", closedBy: "broker", outcome: "MayHaveArrived" } }]
      })
      expect(new Set(yield* queue.texts)).toEqual(new Set(numbers(11).filter((body) => body !== "5")))
      expect(proxy.accepted).toBe(4)
    })
  )

  it.scopedLive("does not get another publisher's message blamed", () =>
    Effect.gen(function* () {
      const { open, peer } = yield* silentPeer()
      const [guilty, innocent] = [yield* open(), yield* open()]
      peer.on("basic.publish", (frame, connection) => {
        if (textOf(frame) === "poison") setTimeout(() => connection.send(0, "connection.close", crash), 50)
        else if (connection.number > 1) setTimeout(() => connection.answer(frame), 100)
      })
      const receipts = [yield* guilty.send({ body: "poison" }), yield* innocent.send({ body: "fine" })]
      expect(yield* Effect.forEach(receipts, fate)).toEqual(["ConnectionClosed MayHaveArrived", "confirmed"])
    })
  )

  for (const [name, close] of [
    ["a shutdown", { replyCode: 320, replyText: "CONNECTION_FORCED" }],
    ["a close that blames a declaration", { ...crash, classId: 50, methodId: 10 }]
  ] as const) {
    it.scopedLive(`is not blamed for the close after ${name}, however often that comes`, () =>
      Effect.gen(function* () {
        const { open, peer } = yield* silentPeer()
        peer.on("basic.publish", (frame, connection) =>
          connection.number <= 3 ? connection.send(0, "connection.close", close) : connection.answer(frame)
        )
        expect(yield* fate((yield* open()).publish({ body: "" }))).toBe("confirmed")
      })
    )
  }
})

describe.concurrent("the end of a process", () => {
  for (const [ending, behaviour, exit] of [
    ["close", "closing the scope delivers all that was sent, and the process exits by itself", [0, null]],
    ["kill", "nothing is lost if the process dies as soon as a publish succeeds", [null, "SIGKILL"]]
  ] as const) {
    it.scopedLive(behaviour, () =>
      Effect.gen(function* () {
        const queue = yield* queueOn(yield* witness())
        const program = fileURLToPath(new URL("publishAndExit.ts", import.meta.url))
        const child = yield* Effect.acquireRelease(
          Effect.sync(() =>
            spawn(process.execPath, ["--import", "tsx", program, broker.url, queue.name, ending], { stdio: "inherit" })
          ),
          (child) => Effect.sync(() => child.kill())
        )
        expect(yield* Effect.promise(() => once(child, "exit"))).toEqual(exit)
        expect(yield* queue.count).toBe(10_000)
      })
    )
  }
})
