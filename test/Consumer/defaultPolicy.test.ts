import { describe, expect, it } from "@effect/vitest"
import { Effect, FiberRef, HashMap, Schedule, Schema, Scope, Stream, TestClock } from "effect"
import { Consumer, type Delivery, TestBroker, Topology } from "effect-rabbitmq"
import { methodOf } from "../Recovery/support.js"
import {
  countOf,
  fill,
  foreignQueue,
  isBasic,
  logged,
  policyFor,
  poll,
  proxied,
  queueWith,
  range,
  untilConnected,
  untilCount
} from "../support/consuming.js"
import { connected, quietly, uniqueName, witness } from "../support/live.js"
import { eventually } from "../support/loopback.js"
import { atLeast, broker } from "../support/sharedBroker.js"

const exists = (name: string) => Effect.isSuccess(Topology.checkQueue(name))

/** A handler that fails until it is told to work. */
class Database {
  isUp = false
  readonly attempts: Array<number> = []
  readonly handled = new Set<string>()

  readonly handle = ({ attempt, text }: Delivery.Delivery) =>
    Effect.suspend(() => {
      this.attempts.push(attempt)
      return this.isUp ? Effect.succeed(this.handled.add(text)) : Effect.fail("The database is away")
    })
}

const numbersInto = (handled: Set<number>) => Consumer.decoded(Schema.Number, (n) => Effect.sync(() => handled.add(n)))

describe.concurrent("with no failure policy", () => {
  for (const type of ["quorum", "classic"] as const) {
    it.scopedLive(
      `every message is handled soon after an outage of 30 s (${type})`,
      () =>
        Effect.gen(function* () {
          const queue = yield* queueWith(range(40), { type })
          const database = new Database()
          yield* Consumer.start(queue, database.handle)
          // The length of the outage is what is tested.
          yield* Effect.sleep("30 seconds")
          database.isUp = true
          yield* Effect.repeat(Effect.sleep(50), { until: () => database.handled.size === 40 }).pipe(
            Effect.timeout("1 minute")
          )
          expect(yield* exists(`${queue.name}.parked`)).toBe(false)
        }).pipe(connected()),
      120_000
    )

    it.scopedLive(`bodies that do not decode are parked at once, and hold up no other (${type})`, () =>
      Effect.gen(function* () {
        const queue = yield* queueWith([...range(40).map(() => "{"), ...range(100)], { type })
        const handled = new Set<number>()
        yield* Consumer.start(queue, numbersInto(handled))
        yield* eventually(() => handled.size === 100)
        yield* untilCount(`${queue.name}.parked`, 40)
      }).pipe(connected())
    )

    it.scopedLive(`hundreds of failing messages hold up no other (${type})`, () =>
      Effect.gen(function* () {
        const queue = yield* queueWith([...range(200).map((n) => `bad ${n}`), "good"], { type })
        const handled = yield* Effect.makeLatch()
        const handler = ({ text }: Delivery.Delivery) => (text === "good" ? handled.open : Effect.fail("no"))
        // With this delay, any wait for a requeue shows, however fast the machine is.
        yield* Consumer.start(queue, handler, { requeueDelay: "1 hour" })
        yield* handled.await
      }).pipe(connected())
    )

    it.scopedLive(`a failure that passes is requeued, and declares no queue (${type})`, () =>
      Effect.gen(function* () {
        const queue = yield* queueWith(["x"], { type })
        const seen: Array<number> = []
        yield* Consumer.start(queue, ({ attempt }) => (seen.push(attempt) <= 2 ? Effect.fail("no") : Effect.void))
        yield* eventually(() => seen.length === 3)
        expect([seen, yield* exists(`${queue.name}.retry.5000`)]).toEqual([[1, 1, 1], false])
      }).pipe(connected())
    )
  }

  it.scoped("a message that always fails waits ever longer, and is parked after about a day", () =>
    Effect.gen(function* () {
      const testBroker = yield* TestBroker.TestBroker
      const queue = yield* Topology.queue("orders", { type: "quorum" })
      yield* Consumer.start(queue, () => Effect.fail("no"))
      yield* queue.publish({ body: "x" })
      const waitingIn = (name: string) => Effect.map(testBroker.messages(`orders.${name}`), ({ length }) => length)
      for (const [step, name] of [
        ["4 seconds", "retry.5000"],
        ["1 minute", "retry.30000"],
        ["10 minutes", "retry.300000"],
        ["23 hours", "retry.3600000"],
        ["1 hour", "parked"]
      ] as const) {
        yield* TestClock.adjust(step)
        expect(yield* waitingIn(name)).toBe(1)
      }
    }).pipe(Effect.provide(TestBroker.layer), quietly)
  )

  it.scopedLive("one bad message does not keep the rest of its batch from being handled", () =>
    Effect.gen(function* () {
      const queue = yield* queueWith(range(10), { type: "quorum" })
      const handled = new Set<string>()
      const handler = Consumer.batched({ size: 10 }, (batch) =>
        batch.some(({ text }) => text === "3")
          ? Effect.fail("no")
          : Effect.sync(() => batch.forEach(({ text }) => handled.add(text)))
      )
      yield* Consumer.start(queue, handler)
      yield* eventually(() => handled.size === 9)
    }).pipe(connected())
  )

  it.scopedLive.runIf(atLeast("4.0"))("a queue with no delivery limit at all gets the default way too", () =>
    Effect.gen(function* () {
      const queue = yield* queueWith(["{"], { type: "quorum", deliveryLimit: -1 })
      yield* Consumer.start(queue, numbersInto(new Set()))
      yield* untilCount(`${queue.name}.parked`, 1)
    }).pipe(connected())
  )

  it.scopedLive("a parking queue that an administrator made with no arguments is used", () =>
    Effect.gen(function* () {
      const queue = yield* queueWith(["{"])
      yield* connected()(Topology.queue(`${queue.name}.parked`, { type: "quorum" }))
      yield* Consumer.start(queue, numbersInto(new Set()))
      yield* untilCount(`${queue.name}.parked`, 1)
    }).pipe(connected())
  )

  it.scopedLive("a low delivery limit that a policy has set drops nothing", () =>
    Effect.gen(function* () {
      const queue = yield* foreignQueue(["x"], { "x-delivery-limit": 2 })
      const database = new Database()
      yield* Consumer.start(queue, database.handle)
      yield* eventually(() => database.attempts.includes(2))
    }).pipe(connected())
  )

  it.scopedLive("a parking queue of the other type, from an earlier policy, is used", () =>
    Effect.gen(function* () {
      const queue = yield* queueWith([])
      const earlier = Consumer.start(queue, () => Effect.void, { onFailure: { retry: [], queueType: "classic" } })
      yield* connected()(earlier)
      yield* fill(queue, ["{"])
      yield* Consumer.start(queue, numbersInto(new Set()))
      yield* untilCount(`${queue.name}.parked`, 1)
    }).pipe(connected())
  )

  it.scopedLive("a queue with its own delivery limit keeps the broker's way, and the log says what that is", () =>
    Effect.gen(function* () {
      const queue = yield* queueWith(["x"], { type: "quorum", deliveryLimit: 1 })
      const logs: Array<string> = []
      yield* Consumer.start(queue, () => Effect.fail("no")).pipe(logged(logs))
      yield* eventually(() => logs.length === 2)
      expect(logs[0]).toContain("It is requeued in 1000 ms, which counts towards the queue's delivery limit.")
      expect(logs[1]).toContain("It has reached the queue's delivery limit: the broker drops it")
    }).pipe(connected())
  )
})

const userWhoMayDeclare = (pattern: string, username = uniqueName("user")) =>
  Effect.promise(async () => {
    await broker.ctl("add_user", username, "secret")
    await broker.ctl("set_permissions", username, pattern, ".*", ".*")
    return { username, password: "secret" }
  })

// Each call of rabbitmqctl starts an Erlang machine, which takes many seconds under load.
describe.concurrent("where no copy can be made", { timeout: 150_000 }, () => {
  /** Far more bad bodies than the prefetch come first. Then good ones fail until they have been tried after a wait. */
  const expectNothingHeldUp = (queue: { readonly name: string }) =>
    Effect.gen(function* () {
      yield* fill(queue, [...range(100).map(() => "{"), ...range(5)])
      const handled = new Set<number>()
      const handler = Consumer.decoded(Schema.Number, (n, { attempt }: Delivery.Delivery) =>
        attempt === 1 ? Effect.fail("no") : Effect.sync(() => handled.add(n))
      )
      return { handler, done: eventually(() => handled.size === 5) }
    })

  it.scopedLive("for a server-named queue, deliveries are kept and tried again", () =>
    Effect.gen(function* () {
      const queue = yield* Topology.temporaryQueue()
      const { done, handler } = yield* expectNothingHeldUp(queue)
      yield* Effect.scoped(Effect.zipRight(Consumer.start(queue, handler), done))
      yield* untilCount(queue.name, 100)
    }).pipe(connected())
  )

  it.scopedLive("for want of permission, they are kept too, and moved once it is given", () =>
    Effect.gen(function* () {
      const user = yield* userWhoMayDeclare("^$")
      const queue = yield* queueWith([], { type: "quorum" })
      const { done, handler } = yield* expectNothingHeldUp(queue)
      yield* Effect.forkScoped(connected(user)(Consumer.run(queue.name, handler)))
      yield* done
      expect(yield* countOf(`${queue.name}.parked`)).toBe(0)
      yield* Effect.promise(() => broker.ctl("set_permissions", user.username, ".*", ".*", ".*"))
      yield* untilCount(`${queue.name}.parked`, 100)
    }).pipe(connected())
  )

  it.scopedLive("for want of a channel, they are kept after one outage", () =>
    Effect.gen(function* () {
      const user = yield* userWhoMayDeclare(".*")
      yield* Effect.promise(() => broker.ctl("set_user_limits", user.username, '{"max-channels": 1}'))
      const queue = yield* queueWith([], { type: "quorum" })
      const { done, handler } = yield* expectNothingHeldUp(queue)
      yield* Effect.forkScoped(connected(user)(Consumer.run(queue.name, handler)))
      yield* done
    }).pipe(connected())
  )

  it.scopedLive.runIf(atLeast("4.0"))(
    "for want of permission, a message near the limit goes to the end of its queue",
    () =>
      Effect.gen(function* () {
        const user = yield* userWhoMayDeclare("^$")
        const queue = yield* queueWith(["x"], { type: "quorum" })
        const other = yield* witness()
        for (const _ of range(12)) {
          const message = yield* poll(
            Effect.promise(() => other.get(queue.name)),
            (each) => each !== false
          )
          other.reject(message as never, true)
        }
        const counts: Array<unknown> = []
        const handler = ({ headers }: Delivery.Delivery) =>
          Effect.sync(() => counts.push(headers["x-delivery-count"] ?? 0))
        yield* Effect.forkScoped(connected(user)(Consumer.run(queue.name, handler)))
        yield* eventually(() => counts.length > 0)
        expect(counts).toEqual([0])
      }).pipe(connected())
  )

  it.scopedLive("for a full queue, they are kept until their copies are taken, and never requeued", () =>
    Effect.gen(function* () {
      const queue = yield* queueWith(range(6), { type: "quorum" })
      const lift = yield* policyFor(`${queue.name}.parked`, { "max-length": 2, overflow: "reject-publish" })
      const logs: Array<string> = []
      let calls = 0
      // A quorum queue takes a whole burst beyond its limit, so each failure waits for the answer to the copy before it.
      const handler = () => {
        const earlier = calls++
        return Effect.zipRight(
          eventually(() => logs.length >= earlier),
          Effect.fail("no")
        )
      }
      yield* Consumer.start(queue, handler, { onFailure: { retry: [] } }).pipe(logged(logs))
      yield* eventually(() => logs.length >= 6)
      expect(logs.join()).toContain("It is kept unsettled")
      yield* lift
      yield* poll(countOf(`${queue.name}.parked`), (count) => count >= 6)
      expect(calls).toBe(6)
    }).pipe(connected())
  )
})

describe.concurrent("lost connections use up no delivery limit", () => {
  type Start = (
    queue: Topology.Queue,
    handle: (delivery: Delivery.Delivery) => Effect.Effect<unknown>
  ) => Effect.Effect<unknown, unknown, any>
  const forms: Record<string, Start> = {
    "by default": (queue, handle) => Consumer.start(queue, handle),
    "under a retry policy": (queue, handle) => Consumer.start(queue, handle, { onFailure: { retry: ["1 hour"] } }),
    "in a stream of deliveries": (queue, handle) =>
      Effect.forkScoped(Stream.runForEach(Consumer.stream(queue), (each) => Effect.zipRight(handle(each), each.ack)))
  }
  for (const [form, start] of Object.entries(forms)) {
    it.scopedLive.runIf(atLeast("4.0"))(
      form,
      () =>
        proxied((proxy) =>
          Effect.gen(function* () {
            const queue = yield* queueWith(range(16), { type: "quorum" })
            const slowJob = yield* Effect.makeLatch()
            const attempts = new Map<string, number>()
            const frames = proxy.record()
            // A cut during a move leaves duplicates, and once those are back the prefetch cannot empty the queue.
            const isFull = () => frames.filter(isBasic("deliver")).length >= 16
            yield* start(queue, ({ attempt, text }) => slowJob.whenOpen(Effect.sync(() => attempts.set(text, attempt))))
            for (const _ of range(24)) {
              yield* poll(
                queue.status,
                ({ consumerCount, messageCount }) => consumerCount === 1 && (messageCount === 0 || isFull())
              )
              frames.length = 0
              const accepted = proxy.accepted
              proxy.cut()
              yield* untilConnected(proxy, accepted + 1)
            }
            yield* slowJob.open
            yield* eventually(() => attempts.size === 16)
            expect(new Set(attempts.values())).toEqual(new Set([1]))
          })
        ),
      120_000
    )
  }

  it.scopedLive.runIf(atLeast("4.0"))("as a consumer whose copy was cut off can publish before it resumes", () =>
    proxied((proxy) =>
      Effect.gen(function* () {
        const queue = yield* queueWith([1], { type: "quorum" })
        const frames = proxy.record()
        const count = (method: string) => frames.filter((frame) => methodOf(frame) === method).length
        proxy.intercept((frame) => (methodOf(frame) === "confirm.select" ? "drop" : "forward"))
        yield* Consumer.start(queue, () => Effect.never, { drainTimeout: 0 })
        for (let cuts = 0; cuts < 10; cuts++) {
          yield* eventually(() => count("basic.deliver") > cuts)
          proxy.cut()
        }
        yield* eventually(() => count("confirm.select") > 0)
        const before = frames.length
        proxy.cut()
        proxy.intercept(undefined)
        yield* eventually(() => count("basic.publish") > 0)
        const methods = frames.slice(before).map(methodOf)
        expect(methods.lastIndexOf("confirm.select-ok")).toBeLessThan(methods.lastIndexOf("basic.deliver"))
      })
    )
  )

  it.scopedLive.runIf(atLeast("4.0"))("but a message that the application requeues on purpose reaches it", () =>
    Effect.gen(function* () {
      const dead = yield* queueWith([])
      const queue = yield* foreignQueue(["x"], { "x-dead-letter-exchange": "", "x-dead-letter-routing-key": dead.name })
      yield* Consumer.start(queue, (delivery) => delivery.reject())
      yield* untilCount(dead.name, 1)
      expect(yield* exists(`${queue.name}.retry.5000`)).toBe(false)
    }).pipe(connected())
  )
})

describe.concurrent("under a policy function, the default way is taken after", () => {
  const cases = {
    "a defect": [() => Effect.die("bug"), () => ({ retry: [10] })],
    "an endless schedule": [() => Effect.fail("no"), () => ({ retry: Schedule.forever })],
    "a function that throws": [() => Effect.fail("no"), () => JSON.parse("{") as never],
    "a function that gives nothing": [() => Effect.fail("no"), () => undefined as never]
  } as const
  for (const [name, [handler, onFailure]] of Object.entries(cases)) {
    it.scopedLive(name, () =>
      Effect.gen(function* () {
        const queue = yield* queueWith(["x"], { type: "quorum" })
        yield* Consumer.start(queue, handler as () => Effect.Effect<never, string>, { onFailure })
        yield* untilCount(`${queue.name}.retry.5000`, 1)
      }).pipe(connected())
    )
  }
})

it.scopedLive("each call of a handler starts with the consumer's own fiber refs and annotations", () =>
  Effect.gen(function* () {
    const tenant = yield* FiberRef.make("none")
    const unlisted = FiberRef.unsafeMake("none")
    const queue = yield* queueWith(["succeeds", "fails", "last"])
    const seen: Array<unknown> = []
    yield* Consumer.start(queue, ({ text }) =>
      Effect.gen(function* () {
        seen.push([yield* tenant, yield* unlisted, [...HashMap.keys(yield* Effect.logAnnotations)]])
        yield* Effect.all([FiberRef.set(tenant, text), FiberRef.set(unlisted, text)])
        yield* Scope.extend(Effect.annotateLogsScoped("tenant", text), yield* Scope.make())
        if (text === "fails") yield* Effect.fail("no")
      })
    )
    yield* eventually(() => seen.length >= 3)
    expect(seen.slice(0, 3)).toEqual(range(3).map(() => ["none", "none", ["queue"]]))
  }).pipe(connected())
)

it.scopedLive("an exclusive consumer of a quorum queue is warned that it excludes nobody", () =>
  Effect.gen(function* () {
    const [own, foreign] = [yield* queueWith([], { type: "quorum" }), yield* foreignQueue([])]
    const other = yield* witness()
    yield* Effect.promise(() => other.consume(foreign.name, () => {}))
    const logs: Array<string> = []
    const both = Effect.gen(function* () {
      yield* Topology.queue(own.name, { type: "quorum" })
      for (const { name } of [own, foreign]) yield* Consumer.start(name, () => Effect.void, { exclusive: true })
      yield* eventually(() => logs.filter((line) => line.includes("singleActiveConsumer")).length === 2)
    })
    yield* connected()(both).pipe(logged(logs))
  }).pipe(connected())
)
