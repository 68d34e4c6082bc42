import { expect, it } from "@effect/vitest"
import { Deferred, Effect, Fiber, FiberRef } from "effect"
import { makeBackground, nextTurn } from "../../../src/internal/effect/time.js"
import { InOrder } from "../../../src/internal/handlers/jobQueue.js"
import { Workers } from "../../../src/internal/handlers/workers.js"

const until = (condition: () => boolean) => Effect.repeat(nextTurn, { until: condition })

const setUp = (concurrency: number, run: (job: number) => Effect.Effect<unknown, unknown>) =>
  Effect.gen(function* () {
    const background = yield* makeBackground
    const jobQueue = new InOrder<number>()
    const ended: Array<string> = []
    const fibers: Array<Fiber.RuntimeFiber<void>> = []
    const workers = new Workers<number>(
      {
        concurrency,
        jobQueue,
        fork: (worker) => {
          fibers.push(background.fork(Effect.zipRight(Effect.yieldNow(), worker)))
          return fibers.at(-1)!
        },
        run,
        succeeded: (job) => ended.push(`${job} succeeded`),
        failed: (job) => Effect.sync(() => void ended.push(`${job} failed`)),
        abandoned: (job) => ended.push(`${job} abandoned`)
      },
      background
    )
    yield* Effect.addFinalizer(() => Effect.suspend(() => (workers.stop(), Fiber.interruptAll(fibers))))
    const add = (...jobs: Array<number>) => {
      for (const job of jobs) jobQueue.add(job)
      workers.wake()
    }
    const running = () => workers.running.map(({ job }) => job)
    return { add, ended, fibers, jobQueue, running, workers }
  })

it.scopedLive("makes fibers as they are needed, up to the concurrency, and reuses them", () =>
  Effect.gen(function* () {
    const gate = yield* Deferred.make<void>()
    const { add, ended, fibers, running } = yield* setUp(3, () => Deferred.await(gate))
    add(1)
    yield* nextTurn
    expect(fibers).toHaveLength(1)
    add(2, 3, 4, 5)
    yield* nextTurn
    expect(running()).toEqual([1, 2, 3])
    yield* Deferred.succeed(gate, undefined)
    yield* until(() => ended.length === 5)
    expect(fibers).toHaveLength(3)
  })
)

it.scopedLive("goes on in order after a failure or a throw, and starts each job with fresh fiber refs", () =>
  Effect.gen(function* () {
    const ref = FiberRef.unsafeMake(0)
    const seen: Array<number> = []
    const { add, ended } = yield* setUp(1, (job) => {
      if (job === 3) throw new Error("thrown")
      return Effect.flatMap(FiberRef.getAndSet(ref, job), (before) => {
        seen.push(before)
        return job === 2 ? Effect.fail("no") : Effect.void
      })
    })
    add(1, 2, 3, 4)
    yield* until(() => ended.length === 4)
    expect(ended).toEqual(["1 succeeded", "2 failed", "3 failed", "4 succeeded"])
    expect(seen).toEqual([0, 0, 0])
  })
)

it.scopedLive("starts no job until every pause has ended", () =>
  Effect.gen(function* () {
    const { add, ended, workers } = yield* setUp(1, () => Effect.void)
    const [first, second] = [workers.pause(), workers.pause()]
    add(1)
    first()
    yield* nextTurn
    expect(ended).toEqual([])
    second()
    yield* until(() => ended.length === 1)
  })
)

it.scopedLive("replaces an interrupted worker, and ignores the interruption of a job that has ended", () =>
  Effect.gen(function* () {
    const { add, ended, running, workers } = yield* setUp(1, () => Effect.never)
    add(1, 2)
    yield* nextTurn
    const first = workers.running[0]!
    first.interrupt()
    yield* until(() => running().includes(2))
    first.interrupt()
    yield* nextTurn
    expect(ended).toEqual(["1 abandoned"])
  })
)

it.scopedLive("lets running jobs finish in a drain, interrupts the late ones, and starts no other", () =>
  Effect.gen(function* () {
    const gate = yield* Deferred.make<void>()
    const { add, ended, jobQueue, workers } = yield* setUp(2, (job) =>
      job === 1 ? Deferred.await(gate) : Effect.never
    )
    add(1, 2, 3)
    yield* nextTurn
    workers.stop()
    yield* Deferred.succeed(gate, undefined)
    yield* workers.drain(50, 10_000)
    expect(ended).toEqual(["1 succeeded", "2 abandoned"])
    expect(jobQueue.clear()).toEqual([3])
  })
)

it.scopedLive("ends a drain although a handler cannot be interrupted", () =>
  Effect.gen(function* () {
    const gate = yield* Deferred.make<void>()
    const { add, running, workers } = yield* setUp(1, () => Effect.uninterruptible(Deferred.await(gate)))
    add(1)
    yield* nextTurn
    workers.stop()
    yield* workers.drain(1, 1)
    const stillRunning = running()
    yield* Deferred.succeed(gate, undefined)
    expect(stillRunning).toEqual([1])
  })
)

it.scopedLive("lets the event loop run between handlers that never wait", () =>
  Effect.gen(function* () {
    const blockForAMillisecond = Effect.sync(() => Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 1))
    const { add, ended } = yield* setUp(1, () => blockForAMillisecond)
    add(...Array(50).keys())
    yield* until(() => ended.length > 0)
    expect(ended.length).toBeLessThan(50)
  })
)
