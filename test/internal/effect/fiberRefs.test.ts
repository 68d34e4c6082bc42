import { expect, it } from "@effect/vitest"
import { Effect, FiberRef } from "effect"
import { refsRestorer } from "#effect/fibers"

it.effect("refsRestorer undoes changed and added refs, each time that it is called", () =>
  Effect.gen(function* () {
    const [changed, added] = [FiberRef.unsafeMake("initial"), FiberRef.unsafeMake("initial")]
    yield* FiberRef.set(changed, "before")
    const restore = yield* Effect.withFiberRuntime<() => void>((fiber) => Effect.succeed(refsRestorer(fiber)))
    for (const value of ["first", "second"]) {
      yield* FiberRef.set(changed, value)
      yield* FiberRef.set(added, value)
      restore()
      expect([yield* FiberRef.get(changed), yield* FiberRef.get(added)]).toEqual(["before", "initial"])
    }
  })
)
