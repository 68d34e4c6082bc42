import { expect, it } from "@effect/vitest"
import { Deferred, Effect, Fiber } from "effect"
import { Lock } from "../../../src/internal/effect/lock.js"
import { nextTurn } from "../../../src/internal/effect/time.js"

/** A lock that is held until `release`, and two fibers that wait for it. */
const contended = Effect.gen(function* () {
  const lock = new Lock()
  const gate = yield* Deferred.make<void>()
  const ran: Array<string> = []
  const holder = yield* Effect.fork(lock.around(Deferred.await(gate)))
  const wait = (name: string) => Effect.fork(lock.around(Effect.sync(() => ran.push(name))))
  const [second, third] = [yield* wait("second"), yield* wait("third")]
  yield* nextTurn
  return { holder, ran, release: Deferred.succeed(gate, undefined), second, third }
})

it.live("runs one effect at a time, in the order of arrival", () =>
  Effect.gen(function* () {
    const { ran, release, third } = yield* contended
    expect(ran).toEqual([])
    yield* release
    yield* Fiber.join(third)
    expect(ran).toEqual(["second", "third"])
  })
)

it.live("skips an interrupted waiter, and lets nobody in early for it", () =>
  Effect.gen(function* () {
    const { ran, release, second, third } = yield* contended
    yield* Fiber.interrupt(second)
    yield* nextTurn
    expect(ran).toEqual([])
    yield* release
    yield* Fiber.join(third)
    expect(ran).toEqual(["third"])
  })
)

it.live("passes on when its holder is interrupted", () =>
  Effect.gen(function* () {
    const { holder, ran, third } = yield* contended
    yield* Fiber.interrupt(holder)
    yield* Fiber.join(third)
    expect(ran).toEqual(["second", "third"])
  })
)

it.live("is free after a failure, and one effect can be run many times at once", () =>
  Effect.gen(function* () {
    const lock = new Lock()
    expect(yield* Effect.flip(lock.around(Effect.fail("no")))).toBe("no")
    let inside = 0
    const visit = lock.around(Effect.suspend(() => (inside++, Effect.map(nextTurn, () => inside--))))
    expect(yield* Effect.all([visit, visit, visit], { concurrency: "unbounded" })).toEqual([1, 1, 1])
  })
)
