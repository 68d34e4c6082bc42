import { expect, it } from "@effect/vitest"
import { Deferred, Effect, Fiber } from "effect"
import { isRunning } from "#effect/fibers"
import { makeBackground, nextTurn } from "../../../src/internal/effect/time.js"
import { ShutdownRegistry } from "../../../src/internal/reconnect/shutdown.js"

const setUp = Effect.map(makeBackground, (background) => {
  const stopped: Array<string> = []
  const stop = (name: string) => Effect.sync(() => void stopped.push(name))
  return { registry: new ShutdownRegistry(background), stop, stopped }
})

it.live("begins every stop of one phase within the call, and waits for all of them", () =>
  Effect.gen(function* () {
    const { registry, stop, stopped } = yield* setUp
    const gate = yield* Deferred.make<void>()
    registry.register("publishers", stop("publisher"))
    registry.register("consumers", Effect.zipRight(stop("slow"), Deferred.await(gate)))
    registry.register("consumers", stop("quick"))
    const done = registry.run("consumers")
    expect(stopped).toEqual(["slow", "quick"])
    const waiter = yield* Effect.fork(done)
    yield* nextTurn
    expect(isRunning(waiter)).toBe(true)
    yield* Deferred.succeed(gate, undefined)
    yield* Fiber.join(waiter)
  })
)

it.live("tells two registrations of the same effect apart", () =>
  Effect.gen(function* () {
    const { registry, stop, stopped } = yield* setUp
    const same = stop("same")
    const [removed, kept] = [registry.register("publishers", same), registry.register("publishers", same)]
    removed.remove()
    expect([registry.has(removed), registry.has(kept)]).toEqual([false, true])
    yield* registry.run("publishers")
    expect(stopped).toEqual(["same"])
  })
)

it.live("goes on after a stop that dies", () =>
  Effect.gen(function* () {
    const { registry, stop, stopped } = yield* setUp
    registry.register("consumers", Effect.die("broken"))
    registry.register("consumers", Effect.zipRight(nextTurn, stop("sound")))
    yield* registry.run("consumers")
    expect(stopped).toEqual(["sound"])
  })
)
