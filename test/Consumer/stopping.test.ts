import { describe, expect, it } from "@effect/vitest"
import { Effect, Exit, Fiber, Scope, Stream } from "effect"
import { Channel, Connection, Consumer, type Delivery, Streams, type Topology } from "effect-rabbitmq"
import {
  ascending,
  foreignQueue,
  Gates,
  isBasic,
  poll,
  proxied,
  queueWith,
  range,
  takeAll
} from "../support/consuming.js"
import { connected, witness } from "../support/live.js"
import { eventually } from "../support/loopback.js"
import { atLeast } from "../support/sharedBroker.js"

const quorumQueues = {
  "it declared": (count: number) => queueWith(range(count), { type: "quorum" }),
  "was declared elsewhere": (count: number) => foreignQueue(range(count))
}

const untilHeld = (queue: Topology.Queue, ready: number) =>
  poll(queue.status, ({ messageCount }) => messageCount <= ready)

/** The queue holds just these, and where the broker allows it, none of them counts as having come back. */
const expectLeft = (queue: Topology.Queue, numbers: Array<number>) =>
  Effect.map(takeAll(queue.name, numbers.length), (left) => {
    expect(ascending(left.map(({ text }) => +text))).toEqual(numbers)
    if (atLeast("4.3")) expect(left.filter(({ returns }) => returns > 0)).toEqual([])
  })

const untilFewerThan = (count: number) => poll(Connection.health, ({ consumers }) => consumers.length < count)

/** Stops a consumer while handlers are running, and lets those finish. */
const stopDuring = (consumer: Fiber.Fiber<unknown, unknown>, finish: Effect.Effect<void>) =>
  Effect.flatMap(Connection.health, ({ consumers }) =>
    Effect.all([Fiber.interruptFork(consumer), untilFewerThan(consumers.length), finish, Fiber.await(consumer)])
  )

describe.each(Object.entries(quorumQueues))("a clean stop on a quorum queue that %s", (_, make) => {
  it.scopedLive("loses no ack, and counts no return", () =>
    Effect.gen(function* () {
      const queue = yield* make(200)
      const gates = new Gates<number>()
      const consumer = yield* Effect.fork(Consumer.run(queue, ({ text }) => gates.pass(+text), { prefetch: 100 }))
      yield* untilHeld(queue, 100)
      yield* eventually(() => gates.entered.length === 1)
      yield* stopDuring(consumer, gates.open(0))
      yield* expectLeft(queue, range(199, 1))
    }).pipe(connected())
  )

  it.scopedLive("loses none of hundreds of acks that cannot be joined", () =>
    Effect.gen(function* () {
      const queue = yield* make(600)
      const gates = new Gates<number>()
      // The first gives its message back, so that every later ack is a frame of its own until the end.
      const handler = ({ text }: { readonly text: string }) => (text === "0" ? Effect.fail("no") : gates.pass(+text))
      const options = { concurrency: 300, prefetch: 300, requeueDelay: "1 hour" } as const
      const consumer = yield* Effect.fork(Consumer.run(queue, handler, options))
      yield* eventually(() => gates.entered.length === 299)
      yield* stopDuring(consumer, gates.open(...range(300)))
      yield* expectLeft(queue, [0, ...range(300, 300)])
    }).pipe(connected())
  )

  it.scopedLive("counts no return beside a competing consumer", () =>
    Effect.gen(function* () {
      const queue = yield* make(60)
      const other = yield* witness()
      yield* Effect.promise(() => other.prefetch(1).then(() => other.consume(queue.name, () => {})))
      const gates = new Gates<number>()
      const consumer = yield* Effect.fork(Consumer.run(queue, ({ text }) => gates.pass(+text)))
      yield* untilHeld(queue, 43)
      yield* eventually(() => gates.entered.length === 1)
      yield* stopDuring(consumer, gates.open(1))
      yield* expectLeft(queue, range(58, 2))
    }).pipe(connected())
  )

  it.scopedLive("counts no return of the last message, beside a busy competitor", () =>
    Effect.gen(function* () {
      const queue = yield* make(2)
      const other = yield* witness()
      yield* Effect.promise(() => other.prefetch(1).then(() => other.consume(queue.name, () => {})))
      let isRunning = false
      yield* Effect.race(
        Consumer.run(queue, () => ((isRunning = true), Effect.never), { drainTimeout: 0 }),
        eventually(() => isRunning)
      )
      yield* expectLeft(queue, [1])
    }).pipe(connected())
  )

  it.scopedLive("of a stream of deliveries, or of a channel, does the same", () =>
    Effect.gen(function* () {
      const queue = yield* make(300)
      const acked: Array<number> = []
      const ackFirst = <E, R>(deliveries: Stream.Stream<Delivery.Delivery, E, R>, ready: number) =>
        Stream.runDrain(
          Stream.take(
            Stream.tap(deliveries, ({ ack, text }) =>
              Effect.zipRight(untilHeld(queue, ready), (acked.push(+text), ack))
            ),
            1
          )
        )
      yield* ackFirst(Consumer.stream(queue), 200)
      yield* Effect.scoped(
        Effect.gen(function* () {
          const channel = yield* Channel.make()
          yield* ackFirst((yield* channel.consume(queue)).deliveries, 0)
        })
      )
      yield* expectLeft(
        queue,
        range(300).filter((each) => !acked.includes(each))
      )
    }).pipe(connected())
  )

  it.scopedLive("drops nothing when it happens 25 times", () =>
    Effect.gen(function* () {
      const queue = yield* make(60)
      const handled = new Set<number>()
      for (const _ of range(25)) {
        const gates = new Gates<string>()
        const consumer = yield* Effect.fork(
          Consumer.run(queue, ({ text }) => Effect.map(gates.pass("job"), () => handled.add(+text)), { prefetch: 60 })
        )
        yield* eventually(() => gates.entered.length === 1)
        yield* stopDuring(consumer, gates.open("job"))
      }
      yield* Consumer.start(queue, ({ text }) => Effect.sync(() => handled.add(+text)))
      yield* eventually(() => handled.size === 60)
    }).pipe(connected())
  )
})

describe.concurrent("a single active consumer that stops", () => {
  for (const type of ["classic", "quorum"] as const) {
    const queues = {
      here: () => queueWith(range(40), { type, singleActiveConsumer: true }),
      elsewhere: () => foreignQueue(range(40), { "x-queue-type": type, "x-single-active-consumer": true })
    }
    for (const [where, make] of Object.entries(queues)) {
      it.scopedLive(`hands over in order, and only when it is done (${type}, declared ${where})`, () =>
        Effect.gen(function* () {
          const queue = yield* make()
          const gates = new Gates<number>()
          const steps: Array<number> = []
          const first = yield* Effect.fork(
            Consumer.run(queue, ({ text }) => Effect.map(gates.pass(+text), () => steps.push(+text)))
          )
          yield* eventually(() => gates.entered.length === 1)
          yield* Consumer.start(queue, ({ text }) => Effect.sync(() => steps.push(+text)))
          // Round trips, in which a cancel would have handed the queue over.
          yield* stopDuring(first, Effect.zipRight(Effect.orDie(Effect.repeatN(queue.status, 5)), gates.open(0)))
          yield* eventually(() => steps.length >= 40)
          expect(steps).toEqual(range(40))
        }).pipe(connected())
      )
    }
  }

  it.scopedLive.each([
    ["nack", 1],
    ["deliver", 8]
  ] as const)("hands over in order though the link stalls at a %s", ([method, nth]) =>
    proxied((proxy) =>
      Effect.gen(function* () {
        const queue = yield* foreignQueue(range(40), { "x-queue-type": "classic", "x-single-active-consumer": true })
        const gates = new Gates<number>()
        const steps: Array<number> = []
        const first = yield* Effect.fork(
          Consumer.run(queue, ({ text }) => Effect.map(gates.pass(+text), () => steps.push(+text)))
        )
        yield* eventually(() => gates.entered.length === 1)
        yield* Consumer.start(queue, ({ text }) => Effect.sync(() => steps.push(+text)))
        let isNacked = false
        let seen = 0
        proxy.intercept((frame) => {
          isNacked ||= isBasic("nack")(frame)
          if (!isNacked || !isBasic(method)(frame) || ++seen < nth) return "forward"
          proxy.intercept(undefined)
          setTimeout(() => proxy.release(frame.direction), 1000)
          return "hold"
        })
        yield* stopDuring(first, gates.open(0))
        yield* eventually(() => steps.length >= 40)
        expect(steps).toEqual(range(40))
      })
    )
  )

  it.scopedLive("takes no message out of its successor's order while it is paused", () =>
    proxied((proxy) =>
      Effect.gen(function* () {
        const queue = yield* foreignQueue(range(40), { "x-queue-type": "classic", "x-single-active-consumer": true })
        const first = yield* Consumer.start(queue, () => Effect.sleep(100))
        const successor = yield* witness()
        yield* Effect.promise(() => successor.prefetch(1).then(() => successor.consume(queue.name, () => {})))
        const frames = proxy.record()
        const sent = (classId: number, methodId: number) =>
          frames.filter((frame) => frame.classId === classId && frame.methodId === methodId).length
        yield* first.pause
        const declarations = sent(50, 10)
        // Two rounds of keeping the queue from expiring.
        yield* eventually(() => sent(50, 10) >= declarations + 2)
        expect(sent(60, 70)).toBe(0)
      })
    )
  )
})

describe.concurrent("the consumers of a scope that closes", () => {
  type Handler = (delivery: { readonly text: string }) => Effect.Effect<void>
  const forms = {
    started: (handler: Handler) => Effect.flatMap(queueWith(range(3)), (queue) => Consumer.start(queue, handler)),
    forked: (handler: Handler) =>
      Effect.flatMap(queueWith(range(3)), (queue) => Effect.forkScoped(Consumer.run(queue, handler))),
    "of streams": (handler: Handler) =>
      Effect.flatMap(queueWith(range(3), { type: "stream" }), (queue) =>
        Streams.start(queue, handler, { offset: "first" })
      )
  }
  for (const [form, start] of Object.entries(forms)) {
    it.scopedLive(`all stop taking work at once (${form})`, () =>
      Effect.gen(function* () {
        const scope = yield* Scope.make()
        const gates = new Gates<number>()
        for (const index of range(5))
          yield* Scope.extend(start(() => gates.pass(index)) as Effect.Effect<unknown>, scope)
        yield* eventually(() => gates.entered.length === 5)
        const closing = yield* Effect.fork(Scope.close(scope, Exit.void))
        // The scope is waiting for the last consumer while the jobs of the others end.
        yield* untilFewerThan(5)
        yield* gates.open(0, 1, 2, 3)
        yield* eventually(() => gates.left.length >= 4)
        yield* gates.open(4)
        yield* Fiber.join(closing)
        expect(gates.entered).toHaveLength(5)
      }).pipe(connected())
    )
  }

  it.scopedLive("do not include one whose fiber outlives the scope", () =>
    Effect.gen(function* () {
      const queue = yield* queueWith([])
      const seen: Array<string> = []
      yield* Effect.scoped(
        Effect.zipRight(
          Effect.forkDaemon(Consumer.run(queue, ({ text }) => Effect.sync(() => seen.push(text)))),
          forms.started(() => Effect.void)
        )
      )
      yield* queue.publish({ body: "after" })
      yield* eventually(() => seen.length === 1)
    }).pipe(connected())
  )
})
