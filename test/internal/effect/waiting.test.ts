import { describe, expect, it } from "@effect/vitest"
import { Effect, Fiber } from "effect"
import { vi } from "vitest"
import { nextTurn } from "../../../src/internal/effect/time.js"
import { awaitCallback, Signal } from "../../../src/internal/effect/waiting.js"

describe("awaitCallback", () => {
  it.live("gives the callback's success or failure, and cancels nothing", () =>
    Effect.gen(function* () {
      const cancel = vi.fn()
      const later = (result: Effect.Effect<number, string>) =>
        awaitCallback<number, string>((resume) => void setImmediate(() => resume(result)), cancel)
      expect(yield* later(Effect.succeed(1))).toBe(1)
      expect(yield* Effect.flip(later(Effect.fail("no")))).toBe("no")
      expect(cancel).not.toHaveBeenCalled()
    })
  )

  it.live("cancels once when it is interrupted", () =>
    Effect.gen(function* () {
      const cancel = vi.fn()
      const fiber = yield* Effect.fork(awaitCallback(() => {}, cancel))
      yield* nextTurn
      yield* Fiber.interrupt(fiber)
      expect(cancel).toHaveBeenCalledOnce()
    })
  )
})

describe("Signal", () => {
  it.live("needs no notification for a condition that holds already", () => new Signal().until(() => true))

  it.live("wakes only the waiters whose condition holds", () =>
    Effect.gen(function* () {
      const signal = new Signal()
      const woken: Array<number> = []
      let level = 0
      for (const wanted of [1, 2]) {
        const reached = signal.until(() => level >= wanted)
        yield* Effect.fork(Effect.map(reached, () => woken.push(wanted)))
      }
      yield* nextTurn
      level = 1
      signal.notify()
      yield* nextTurn
      expect(woken).toEqual([1])
    })
  )

  it.live("goes on waiting if the condition has ended by the time the waiter runs", () =>
    Effect.gen(function* () {
      const signal = new Signal()
      let isOpen = false
      const opened = signal.until(() => isOpen)
      const waiter = yield* Effect.fork(Effect.map(opened, () => isOpen))
      yield* nextTurn
      isOpen = true
      signal.notify()
      isOpen = false
      yield* nextTurn
      isOpen = true
      signal.notify()
      expect(yield* Fiber.join(waiter)).toBe(true)
    })
  )

  it.live("forgets an interrupted waiter", () =>
    Effect.gen(function* () {
      const signal = new Signal()
      const condition = vi.fn(() => false)
      const waiter = yield* Effect.fork(signal.until(condition))
      yield* nextTurn
      yield* Fiber.interrupt(waiter)
      condition.mockClear()
      signal.notify()
      expect(condition).not.toHaveBeenCalled()
    })
  )
})
