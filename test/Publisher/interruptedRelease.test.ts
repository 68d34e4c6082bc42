import { expect, it } from "@effect/vitest"
import { Effect, Fiber, Scheduler } from "effect"
import { Channel, type Message, Topology } from "effect-rabbitmq"
import { interruptLater } from "#effect/fibers"
import { eventually } from "../support/loopback.js"
import { range, rig } from "./rig.js"

type Publish = (message: Message.Message) => Effect.Effect<unknown, unknown>

/**
 * Interrupts the effect at the automatic yield after `steps` of its steps. The scheduler is asked before each step, and
 * counts from the first one of the effect itself.
 */
const interruptAfter = (steps: number, effect: Effect.Effect<unknown, unknown>) =>
  Effect.suspend(() => {
    let left = Infinity
    const scheduler = Scheduler.make(
      (task, priority) => Scheduler.defaultScheduler.scheduleTask(task, priority),
      (fiber) => {
        if (left-- !== 0) return false
        interruptLater(fiber)
        return 0
      }
    )
    const counted = Effect.suspend(() => ((left = steps), effect))
    return Effect.flatMap(Effect.fork(Effect.withScheduler(counted, scheduler)), Fiber.await)
  })

/** Effect takes these to enter `uninterruptibleMask` or `awaitOperation`. Until then the publish has not begun. */
const STEPS_TO_START = 2
/** It first asks whether it is traced, and only then enters the mask. */
const STEPS_TO_START_TRACED = 3

const paths = Effect.gen(function* () {
  const context = yield* rig()
  const { open, provide } = context
  const queue = yield* provide(Topology.temporaryQueue())
  const exchange = yield* provide(Topology.checkExchange("amq.direct"))
  const [plain, transactional] = yield* provide(Effect.all([Channel.make(), Channel.make()]))
  yield* transactional.transaction(Effect.void)
  const [publisher, traced] = yield* Effect.all([open(), open({ tracing: "always" })])
  const all = {
    publish: publisher.publish,
    "a traced publish": traced.publish,
    send: publisher.send,
    publishBatch: (message) => publisher.publishBatch([message]),
    "a traced batch": (message) => traced.publishBatch(new Set([message])),
    "queue.publish": queue.publish,
    "exchange.publish": exchange.publish,
    "channel.publish": plain.publish,
    "channel.publish after a transaction": transactional.publish
  } satisfies Record<string, Publish>
  return { ...context, all }
})

const releasesAtEachStep = (publish: Publish, routingKey: string, steps: number, first = STEPS_TO_START) =>
  Effect.gen(function* () {
    const releases = range(steps).map(() => 0)
    for (const index of range(steps)) {
      yield* interruptAfter(first + index, publish({ routingKey, body: "x", release: () => void releases[index]!++ }))
    }
    yield* Effect.ignore(
      Effect.timeout(
        eventually(() => !releases.includes(0)),
        "15 seconds"
      )
    )
    return releases
  })

it.scopedLive("release runs once, at whichever step a publish is interrupted", () =>
  Effect.gen(function* () {
    const { all, queue } = yield* paths
    for (const [name, publish] of Object.entries(all)) {
      const first = name === "a traced publish" ? STEPS_TO_START_TRACED : STEPS_TO_START
      expect.soft(yield* releasesAtEachStep(publish, queue.name, 80, first), name).toEqual(range(80).map(() => 1))
    }
  })
)

it.scopedLive("release runs once, at whichever step the wait for a queue's new name is interrupted", () =>
  Effect.gen(function* () {
    const { all, outage } = yield* paths
    yield* outage
    const publish: Publish = (message) => all["queue.publish"](message, { timeout: 20 })
    expect(yield* releasesAtEachStep(publish, "", 40)).toEqual(range(40).map(() => 1))
  })
)
