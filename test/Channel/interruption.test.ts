import { describe, expect, it } from "@effect/vitest"
import { Effect, Fiber, Scheduler, Scope, TestClock, TestContext } from "effect"
import { Channel, Connection, Consumer, Topology } from "effect-rabbitmq"
import { interruptLater, isRunning } from "#effect/fibers"
import { connected, uniqueName } from "../support/live.js"
import { eventually } from "../support/loopback.js"
import { drain, fill, holds, openChannels, scratchQueue, withPeer, withProxy } from "../support/requests.js"

/** Runs an effect again and again, and interrupts it one step of the runtime later each time, until it gets through. */
const interruptEverywhere = <A, E, R>(effect: Effect.Effect<A, E, R>) =>
  Effect.gen(function* () {
    for (let limit = 1, isCut = true; isCut; limit++) {
      let steps = 0
      let root: Fiber.RuntimeFiber<unknown, unknown> | undefined
      const scheduler = Scheduler.make(
        (task, priority) => Scheduler.defaultScheduler.scheduleTask(task, priority),
        (fiber) => {
          root ??= fiber
          if (++steps === limit) interruptLater(root)
          return false
        }
      )
      yield* Effect.flatMap(Effect.fork(Effect.withScheduler(effect, scheduler)), Fiber.await)
      isCut = steps >= limit
    }
  })

describe("an interrupted request", () => {
  it.scopedLive("keeps its reply from the next caller, and is not sent if it was still waiting", () =>
    withPeer((peer) =>
      Effect.gen(function* () {
        peer.once("queue.declare", () => {})
        const channel = yield* Channel.make()
        const sent = yield* Effect.fork(channel.checkQueue("sent"))
        yield* peer.next("queue.declare")
        yield* Effect.timeoutOption(channel.checkQueue("waiting"), 10)
        yield* Fiber.interrupt(sent)
        const next = yield* Effect.fork(channel.checkQueue("next"))
        peer.connection.send(1, "queue.declare-ok", { queue: "sent", messageCount: 99 })
        expect((yield* Fiber.join(next)).messageCount).toBe(0)
        expect(peer.received("queue.declare").map(({ args }) => args.queue)).toEqual(["sent", "next"])
      })
    )
  )

  it.scopedLive("keeps its refusal from the next caller", () =>
    Effect.gen(function* () {
      const queue = yield* scratchQueue()
      yield* fill(queue, "1", "2")
      const missing = yield* Effect.fork(interruptEverywhere(Topology.checkQueue(uniqueName())))
      while (isRunning(missing)) expect((yield* queue.status).messageCount).toBe(2)
    }).pipe(connected({ recovery: false }))
  )

  it.scopedLive("leaks no channel", () =>
    withPeer(
      (peer) =>
        Effect.gen(function* () {
          yield* interruptEverywhere(Effect.scoped(Channel.make({ confirm: true })))
          const channel = yield* Channel.make()
          yield* interruptEverywhere(channel.recover)
          yield* channel.recover
          expect(peer.received("channel.open").length - peer.received("channel.close").length).toBe(1)
        }),
      { channelMax: 1, recovery: false }
    )
  )

  it.scopedLive("leaks no consumer, and none of its deliveries", () =>
    withPeer((peer) =>
      Effect.gen(function* () {
        peer.on("basic.consume", (consume, connection) => {
          connection.answer(consume)
          connection.deliver(consume)
        })
        const channel = yield* Channel.make()
        yield* interruptEverywhere(Effect.scoped(channel.consume("q")))
        const started = peer.received("basic.consume").length
        expect(started).toBeGreaterThan(1)
        yield* peer.until(() => peer.received("basic.cancel").length === started)
        yield* peer.until(() => peer.received("basic.nack").length === started)
      })
    )
  )

  it.scopedLive("leaves a transaction whole or undone", () =>
    Effect.gen(function* () {
      const queue = yield* scratchQueue()
      const channel = yield* Channel.make()
      const send = (body: string) => channel.publish({ routingKey: queue.name, body, persistent: false })
      const pair = channel.transaction(Effect.all([send("a"), send("b")]))
      yield* interruptEverywhere(pair)
      yield* pair
      expect((yield* drain(queue)).map(({ text }) => text).join("")).toMatch(/^(ab)+$/)
    }).pipe(connected({ recovery: false }))
  )

  it.scopedLive("gives back the message that a `get` brings too late", () =>
    withProxy((proxy) =>
      Effect.gen(function* () {
        const queue = yield* scratchQueue()
        const channel = yield* Channel.make()
        yield* fill(queue, "job")
        const frames = proxy.record()
        proxy.hold("toClient")
        const fiber = yield* Effect.fork(channel.get(queue))
        yield* eventually(() => frames.some(({ classId, methodId }) => classId === 60 && methodId === 71))
        yield* Fiber.interrupt(fiber)
        proxy.release("toClient")
        yield* holds(queue, 1)
        expect(yield* drain(queue)).toMatchObject([{ redelivered: true }])
      })
    )
  )

  it.scopedLive("deletes each temporary queue that the broker has made", () =>
    withPeer((peer) =>
      Effect.gen(function* () {
        yield* interruptEverywhere(Effect.scoped(Topology.temporaryQueue()))
        yield* Topology.checkExchange("barrier")
        yield* peer.until(() => peer.received("queue.delete").length === peer.received("queue.declare").length)
        expect(peer.received("queue.delete").length).toBeGreaterThan(0)
      })
    )
  )
})

it.scopedLive("finishes a request that its caller has made uninterruptible", () =>
  withPeer((peer) =>
    Effect.gen(function* () {
      peer.once("queue.declare", () => {})
      const owned = Effect.acquireRelease(Topology.queue("q"), (queue) => Effect.orDie(queue.delete()))
      const fiber = yield* Effect.fork(Effect.scoped(owned))
      const declare = yield* peer.next("queue.declare")
      yield* Fiber.interruptFork(fiber)
      declare.connection.answer(declare)
      yield* Fiber.await(fiber)
      expect(peer.received("queue.delete")).toHaveLength(1)
    })
  )
)

it.scopedLive("serves a request from the finalizer of an interrupted fiber", () =>
  Effect.gen(function* () {
    const queue = yield* scratchQueue()
    const channel = yield* Channel.make()
    let purged: number | undefined
    const tidy = Effect.gen(function* () {
      yield* channel.transaction(channel.publish({ routingKey: queue.name, body: "" }))
      purged = yield* queue.purge()
    })
    const started = yield* Effect.makeLatch()
    const fiber = yield* Effect.fork(Effect.ensuring(Effect.andThen(started.open, Effect.never), Effect.orDie(tidy)))
    yield* started.await
    yield* Fiber.interrupt(fiber)
    expect(purged).toBe(1)
  }).pipe(connected())
)

it.scopedLive("gives up a channel whose request stays unanswered, and ignores the late reply", () =>
  withPeer(
    (peer) =>
      Effect.gen(function* () {
        peer.once("queue.declare", () => {})
        peer.once("channel.close", (frame, connection) => {
          connection.send(frame.channel, "queue.declare-ok", { queue: "slow", messageCount: 99 })
          connection.answer(frame)
        })
        const channel = yield* Channel.make()
        const slow = yield* Effect.fork(Effect.flip(channel.checkQueue("slow")))
        yield* peer.next("queue.declare")
        yield* TestClock.adjust(1000)
        expect(yield* Fiber.join(slow)).toMatchObject({ _tag: "RequestTimeout", operation: "queue.declare" })
        expect((yield* channel.checkQueue("next")).messageCount).toBe(0)
      }),
    { requestTimeout: 1000, recovery: false }
  ).pipe(Effect.provide(TestContext.TestContext))
)

describe("with few channel numbers", () => {
  it.scopedLive("survives 200 refusals, some of which cross a close, beside a live consumer", () =>
    withProxy(
      (proxy) =>
        Effect.gen(function* () {
          const frames = proxy.record()
          const queue = yield* scratchQueue()
          let handled = 0
          yield* Consumer.start(queue, () => Effect.sync(() => handled++))
          yield* fill(queue, "before")
          const baseline = openChannels(frames)
          const round = (n: number) =>
            Effect.gen(function* () {
              const channel = yield* Channel.make()
              // The broker's refusal of this publish meets the close of the scope.
              if (n % 4 === 0) return yield* channel.publish({ exchange: "missing", body: "" })
              expect(yield* Effect.flip(channel.checkQueue("missing"))).toMatchObject({ reason: "NotFound" })
            })
          const rounds = Array.from({ length: 200 }, (_, n) => Effect.scoped(round(n)))
          yield* Effect.all(rounds, { concurrency: 5 })
          yield* fill(queue, "after")
          yield* eventually(() => handled === 2 && openChannels(frames) === baseline)
          expect((yield* (yield* Connection.Connection).state)._tag).toBe("Connected")
        }),
      { channelMax: 8, recovery: false }
    )
  )

  it.scopedLive("fails at once when all are in use, and works again when one is free", () =>
    withPeer(
      () =>
        Effect.gen(function* () {
          const full = Effect.andThen(Effect.replicateEffect(Channel.make(), 2), Effect.flip(Channel.make()))
          expect(yield* Effect.scoped(full)).toMatchObject({ _tag: "ChannelClosed", reason: "ChannelLimit" })
          yield* Effect.replicateEffect(Channel.make(), 2)
        }),
      { channelMax: 2 }
    )
  )

  it.scopedLive("uses a number again only when both sides have answered each other's close", () =>
    withPeer(
      (peer) =>
        Effect.gen(function* () {
          peer.once("channel.close", (frame, connection) => connection.refuse(frame, 404, "NOT_FOUND"))
          yield* Effect.fork(Effect.scoped(Channel.make()))
          yield* peer.next("channel.close-ok")
          const next = yield* Effect.fork(Scope.extend(Channel.make(), yield* Effect.scope))
          yield* (yield* Connection.Connection).updateSecret("a round trip")
          expect(peer.received("channel.open")).toHaveLength(1)
          peer.connection.send(1, "channel.close-ok")
          yield* Fiber.join(next)
        }),
      { channelMax: 1 }
    )
  )

  it.scopedLive("does not ask again for a channel that cost the connection", () =>
    withPeer((peer) =>
      Effect.gen(function* () {
        const refusal = { replyCode: 530, replyText: "NOT_ALLOWED - user limit", classId: 20, methodId: 10 }
        peer.once("channel.open", (_, connection) => connection.send(0, "connection.close", refusal))
        expect(yield* Effect.flip(Channel.make())).toMatchObject({ _tag: "ConnectionClosed", replyCode: 530 })
      })
    )
  )
})
