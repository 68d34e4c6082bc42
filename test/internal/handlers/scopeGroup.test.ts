import { expect, it } from "@effect/vitest"
import { Effect, Exit, Scope } from "effect"
import { ScopeGroup } from "../../../src/internal/handlers/scopeGroup.js"

const setUp = Effect.gen(function* () {
  const scope = yield* Scope.make()
  const group = ScopeGroup.of(scope)
  const calls: Array<string> = []
  const join = (name: string, kind: "started" | "running") => {
    const member = {
      early: {
        stop: () => void calls.push(`${name} stops early`),
        pause: () => {
          calls.push(`${name} pauses`)
          return () => void calls.push(`${name} resumes`)
        }
      },
      stop: () => Effect.sync(() => void calls.push(`${name} stops`))
    }
    group[kind].add(member)
    return group.stop(member, Exit.void)
  }
  return { calls, group, join, scope }
})

it.live("each scope has one group, and there is none outside a scope", () =>
  Effect.gen(function* () {
    const { group, scope } = yield* setUp
    expect(yield* Scope.extend(ScopeGroup.current, scope)).toBe(group)
    expect(yield* Effect.scoped(ScopeGroup.current)).not.toBe(group)
    expect(yield* ScopeGroup.current).toBeUndefined()
  })
)

it.live("a member that stops while the scope is open leaves the others alone", () =>
  Effect.gen(function* () {
    const { calls, group, join } = yield* setUp
    const [stop] = [join("a", "started"), join("b", "started"), join("c", "running")]
    yield* stop
    expect(calls).toEqual(["a stops"])
    expect([group.started.size, group.running.size]).toEqual([1, 1])
  })
)

it.live("the first member that a closing scope stops begins the shutdown of the others", () =>
  Effect.gen(function* () {
    const { calls, join, scope } = yield* setUp
    for (const name of ["a", "b"]) yield* Scope.addFinalizer(scope, join(name, "started"))
    yield* Scope.close(scope, Exit.void)
    expect(calls).toEqual(["a stops early", "b stops", "a stops"])
  })
)

it.live("a member whose fiber may outlive the scope is only paused", () =>
  Effect.gen(function* () {
    const { calls, join, scope } = yield* setUp
    const [stop] = [join("a", "started"), join("b", "running")]
    yield* Scope.addFinalizer(scope, stop)
    yield* Scope.close(scope, Exit.void)
    expect(calls).toEqual(["b pauses", "a stops"])
    yield* Effect.promise(() => expect.poll(() => calls.at(-1), { timeout: 10_000 }).toBe("b resumes"))
  })
)
