import { expect, it } from "@effect/vitest"
import { Effect, Exit, Fiber, Scope } from "effect"
import { Channel, Connection } from "effect-rabbitmq"
import { connected, uniqueName } from "../support/live.js"
import { drain, fetchFrom, fill, holds, scratchQueue, take, texts, withPeer, withProxy } from "../support/requests.js"

const setUp = Effect.gen(function* () {
  const [source, target] = yield* Effect.all([scratchQueue(), scratchQueue()])
  const channel = yield* Channel.make()
  const send = (body: string) => channel.publish({ routingKey: target.name, body })
  return { source, target, channel, send }
})

it.scopedLive("shows nothing before the commit, and everything after it", () =>
  Effect.gen(function* () {
    const { channel, send, target } = yield* setUp
    const before = yield* channel.transaction(Effect.all([send("a"), send("b"), channel.checkQueue(target)]))
    expect(before[2].messageCount).toBe(0)
    expect(texts(yield* drain(target))).toEqual(["a", "b"])
  }).pipe(connected())
)

for (const [how, ending] of [
  ["fails", Effect.fail("no")],
  ["dies", Effect.die("no")],
  ["is interrupted", Effect.interrupt]
] as const) {
  it.scopedLive(`rolls publishes and acks back if the effect ${how}`, () =>
    Effect.gen(function* () {
      const { channel, send, source, target } = yield* setUp
      yield* fill(source, "job")
      const job = yield* fetchFrom(channel, source)
      const fiber = yield* Effect.fork(channel.transaction(Effect.all([send("lost"), job.ack, ending])))
      expect(Exit.isFailure(yield* Fiber.await(fiber))).toBe(true)
      expect(job.status).toBe("Unsettled")
      yield* channel.transaction(Effect.all([send("kept"), job.ack]))
      yield* channel.recover
      expect([texts(yield* drain(target)), job.status, yield* drain(source)]).toEqual([["kept"], "Acked", []])
    }).pipe(connected())
  )
}

it.scopedLive("commits by itself what is done outside a transaction, before and after one", () =>
  Effect.gen(function* () {
    const { channel, send, source, target } = yield* setUp
    yield* fill(source, "1", "2", "3")
    const [first, second] = yield* Effect.replicateEffect(fetchFrom(channel, source), 3)
    const rollBack = Effect.flip(channel.transaction(Effect.fail("no")))
    yield* Effect.all([send("before"), first!.ack, rollBack, send("after"), second!.ack, rollBack, channel.recover])
    yield* holds(source, 1)
    expect([texts(yield* drain(target)), texts(yield* drain(source))]).toEqual([["before", "after"], ["3"]])
  }).pipe(connected())
)

it.scopedLive("keeps concurrent transactions and plain publishes apart, and joins nested ones", () =>
  Effect.gen(function* () {
    const { channel, send, target } = yield* setUp
    const pair = (n: number) => Effect.all([send(`${n}a`), channel.transaction(send(`${n}b`))], { concurrency: 2 })
    const one = (n: number) =>
      n % 3 === 0 ? send(`${n}`) : channel.transaction(n % 3 === 1 ? pair(n) : Effect.andThen(pair(n), Effect.fail(n)))
    yield* Effect.forEach([1, 2, 3, 4, 5, 6], (n) => Effect.ignore(one(n)), { concurrency: "unbounded" })
    yield* holds(target, 6)
    expect(texts(yield* drain(target)).sort()).toEqual(["1a", "1b", "3", "4a", "4b", "6"])
  }).pipe(connected())
)

it.scopedLive("fails as a whole over a missing exchange, and the next one works", () =>
  Effect.gen(function* () {
    const { channel, send, target } = yield* setUp
    const bad = channel.publish({ exchange: uniqueName(), body: "" })
    const error = yield* Effect.flip(channel.transaction(Effect.all([send("lost"), bad])))
    expect(error).toMatchObject({ _tag: "ChannelClosed", reason: "NotFound" })
    expect(yield* Effect.flip(bad)).toMatchObject({ _tag: "ChannelClosed", reason: "NotFound" })
    yield* channel.transaction(send("kept"))
    expect(texts(yield* drain(target))).toEqual(["kept"])
  }).pipe(connected())
)

it.scopedLive("sends nothing of it on the next connection", () =>
  withProxy((proxy) =>
    Effect.gen(function* () {
      const { channel, send, target } = yield* setUp
      const outage = Effect.andThen(() => proxy.cut())(send("before"))
      const work = Effect.all([outage, channel.checkQueue(target), Effect.ignore(send("after"))])
      expect(yield* Effect.flip(channel.transaction(work))).toMatchObject({ outcome: "NotSent" })
      yield* channel.transaction(send("next"))
      expect(texts(yield* drain(target))).toEqual(["next"])
    })
  )
)

it.scopedLive("does not let an ack escape onto the channel that replaced its own", () =>
  Effect.gen(function* () {
    const { channel, source } = yield* setUp
    yield* fill(source, "job")
    const work = Effect.gen(function* () {
      yield* Effect.flip(channel.checkQueue(uniqueName()))
      yield* (yield* fetchFrom(channel, source)).ack
    })
    expect(yield* Effect.flip(channel.transaction(work))).toMatchObject({ reason: "NotFound" })
    yield* channel.recover
    expect(texts(yield* drain(source))).toEqual(["job"])
  }).pipe(connected())
)

it.scopedLive("does not commit publishes without the ack of a delivery that the broker has taken back", () =>
  Effect.gen(function* () {
    const { channel, send, source, target } = yield* setUp
    yield* fill(source, "job")
    const job = yield* fetchFrom(channel, source)
    yield* Effect.flip(channel.checkQueue(uniqueName()))
    const error = yield* Effect.flip(channel.transaction(Effect.all([send("result"), job.ack])))
    expect(error).toMatchObject({ _tag: "ChannelClosed", outcome: "NotSent" })
    expect(yield* drain(target)).toEqual([])
  }).pipe(connected())
)

it.scopedLive("gives back what a cancelled consumer had not read", () =>
  Effect.gen(function* () {
    const { channel, source } = yield* setUp
    yield* fill(source, "1", "2", "3")
    const { cancel, deliveries } = yield* channel.consume(source)
    yield* channel.transaction((yield* take(deliveries, 1))[0]!.ack)
    yield* cancel
    yield* holds(source, 2)
    expect(texts(yield* drain(source))).toEqual(["2", "3"])
  }).pipe(connected())
)

it.scopedLive("says that the outcome is unknown if the connection is lost during the commit", () =>
  withPeer((peer) =>
    Effect.gen(function* () {
      peer.once("tx.commit", (_, connection) => connection.drop())
      const channel = yield* Channel.make()
      const error = yield* Effect.flip(channel.transaction(channel.publish({ body: "" })))
      expect(error).toMatchObject({ _tag: "ConnectionClosed", outcome: "MayHaveArrived" })
      yield* channel.transaction(Effect.void)
      expect(peer.received("basic.publish")).toHaveLength(1)
    })
  )
)

it.scopedLive("finishes a commit whose caller is interrupted", () =>
  withPeer((peer) =>
    Effect.gen(function* () {
      peer.once("tx.commit", () => {})
      const channel = yield* Channel.make()
      const fiber = yield* Effect.fork(channel.transaction(Effect.void))
      const commit = yield* peer.next("tx.commit")
      yield* Fiber.interruptFork(fiber)
      const next = yield* Effect.fork(channel.transaction(channel.publish({ body: "" })))
      commit.connection.answer(commit)
      yield* Fiber.join(next)
      expect(peer.frames.slice(-4).map(({ name }) => name)).toEqual([
        "tx.select",
        "tx.commit",
        "basic.publish",
        "tx.commit"
      ])
    })
  )
)

it.scopedLive("refuses what cannot be mixed with transactions", () =>
  withPeer((peer) =>
    Effect.gen(function* () {
      const [confirming, plain] = yield* Effect.all([Channel.make({ confirm: true }), Channel.make()])
      expect(yield* Effect.flip(confirming.transaction(Effect.void))).toMatchObject({ field: "confirm" })
      expect(yield* Effect.flip(plain.waitForConfirms)).toMatchObject({ field: "confirm" })
      expect(yield* Effect.flip(plain.transaction(plain.recover))).toMatchObject({ field: "recover" })
      expect(peer.received("basic.recover")).toEqual([])
    })
  )
)

it.scopedLive("commits the requeue of a delivery that is over the size limit", () =>
  withPeer(
    (peer) =>
      Effect.gen(function* () {
        const channel = yield* Channel.make()
        yield* channel.transaction(Effect.void)
        yield* channel.consume("q")
        peer.connection.deliver(yield* peer.next("basic.consume"), { body: "too large" })
        yield* peer.until(() => peer.received("tx.commit").length === 2)
        expect(peer.frames.slice(-2).map(({ name }) => name)).toEqual(["basic.reject", "tx.commit"])
      }),
    { maxMessageSize: 4 }
  )
)

const interruptible = {
  "tx.select": (channel: Channel.Channel) => channel.transaction(Effect.void),
  "basic.recover": (channel: Channel.Channel) => channel.recover
}

for (const [method, operation] of Object.entries(interruptible)) {
  it.scopedLive(`keeps its consumers when ${method} is interrupted`, () =>
    withPeer((peer) =>
      Effect.gen(function* () {
        const channel = yield* Channel.make()
        const read = yield* Effect.fork(take((yield* channel.consume("q")).deliveries, 1))
        yield* peer.next("basic.consume")
        peer.once(method as "tx.select", () => {})
        yield* Effect.raceFirst(operation(channel), peer.next(method as "tx.select"))
        yield* Effect.fork(
          Effect.map(peer.next("basic.consume"), (again) => peer.connection.deliver(again, { body: "next" }))
        )
        expect(texts(yield* Fiber.join(read))).toEqual(["next"])
      })
    )
  )
}

for (const closing of ["connection", "channel"]) {
  it.scopedLive(`says that a commit may have arrived, and fails a purge, if the ${closing} closes behind them`, () =>
    withPeer((peer) =>
      Effect.gen(function* () {
        const scope = yield* Scope.make()
        const [first, second] = yield* Scope.extend(Effect.all([Channel.make(), Channel.make()]), scope)
        for (const method of ["tx.commit", "queue.purge"] as const) peer.on(method, () => {})
        const commit = yield* Effect.fork(Effect.flip(first.transaction(first.publish({ body: "pay" }))))
        const purge = yield* Effect.fork(Effect.flip(second.purgeQueue("q")))
        yield* Effect.all([peer.next("tx.commit"), peer.next("queue.purge")])
        yield* closing === "channel" ? Scope.close(scope, Exit.void) : (yield* Connection.Connection).close
        expect(yield* Fiber.join(commit)).toMatchObject({ outcome: "MayHaveArrived" })
        expect(yield* Fiber.join(purge)).toMatchObject({ _tag: "ChannelClosed" })
      })
    )
  )
}
