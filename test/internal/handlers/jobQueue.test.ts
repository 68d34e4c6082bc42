import { describe, expect, it } from "@effect/vitest"
import { Effect, TestClock } from "effect"
import { vi } from "vitest"
import { makeBackground } from "../../../src/internal/effect/time.js"
import { ByKey, InBatches, InOrder, type JobQueue } from "../../../src/internal/handlers/jobQueue.js"

const add = <Job>(queue: JobQueue<string, Job>, deliveries: string) =>
  deliveries.split(" ").forEach((delivery) => queue.add(delivery))

const takeReady = <Job>(queue: JobQueue<string, Job>) => {
  const jobs = Array.from({ length: queue.ready }, () => queue.take())
  expect(queue.take()).toBeUndefined()
  return jobs
}

it("InOrder gives jobs in order, and clears those that have not started", () => {
  const queue = new InOrder<string>()
  add(queue, "a b c")
  expect([queue.take(), queue.ready]).toEqual(["a", 2])
  expect(queue.clear()).toEqual(["b", "c"])
  expect(takeReady(queue)).toEqual([])
})

describe("ByKey", () => {
  const byLetter = () => new ByKey<string>((delivery) => /[a-z]/.exec(delivery)?.[0])

  it("gives one job of a key at a time, in order, and holds back none that has no key", () => {
    const queue = byLetter()
    add(queue, "a1 a2 b1 1 2 a3")
    expect(takeReady(queue)).toEqual(["a1", "b1", "1", "2"])
    for (const job of ["b1", "1", "a1"]) queue.done(job)
    expect(takeReady(queue)).toEqual(["a2"])
    queue.done("a2")
    expect(takeReady(queue)).toEqual(["a3"])
  })

  it("keeps the key of a running job through a clear, and frees the others", () => {
    const queue = byLetter()
    add(queue, "a1 a2 b1 b2")
    expect(queue.take()).toBe("a1")
    expect(queue.clear().sort()).toEqual(["a2", "b1", "b2"])
    add(queue, "a3 b3")
    expect(takeReady(queue)).toEqual(["b3"])
    queue.done("a1")
    expect(takeReady(queue)).toEqual(["a3"])
  })

  it("takes nothing if the key function throws", () => {
    const queue = new ByKey<string>((delivery) => JSON.parse(delivery))
    expect(() => queue.add("{")).toThrow(SyntaxError)
    expect(queue.clear()).toEqual([])
  })
})

describe("InBatches", () => {
  const inPairs = (waitMillis: number) =>
    Effect.map(makeBackground, (background) => {
      const queue = new InBatches<string>(2, waitMillis, background, (delivery) => delivery === "retry")
      queue.onReady = vi.fn()
      return queue
    })

  it.effect("gives full batches at once, and a delivery that goes alone ahead of them", () =>
    Effect.gen(function* () {
      const queue = yield* inPairs(Infinity)
      add(queue, "a retry b c")
      yield* TestClock.adjust("1 day")
      expect(takeReady(queue)).toEqual([["retry"], ["a", "b"]])
    })
  )

  it.effect("gives a partial batch when its own first delivery has waited long enough", () =>
    Effect.gen(function* () {
      const queue = yield* inPairs(100)
      add(queue, "a")
      yield* TestClock.adjust(30)
      add(queue, "b c")
      yield* TestClock.adjust(30)
      expect(takeReady(queue)).toEqual([["a", "b"]])
      yield* TestClock.adjust(69)
      expect(queue.ready).toBe(0)
      yield* TestClock.adjust(1)
      expect(queue.onReady).toHaveBeenCalledOnce()
      expect(takeReady(queue)).toEqual([["c"]])
    })
  )

  it.effect("stops its timer when it is cleared", () =>
    Effect.gen(function* () {
      const queue = yield* inPairs(100)
      add(queue, "a retry")
      expect(queue.clear()).toEqual(["retry", "a"])
      yield* TestClock.adjust(100)
      expect(queue.onReady).not.toHaveBeenCalled()
      expect(queue.ready).toBe(0)
    })
  )
})
