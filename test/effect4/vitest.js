// What the tests use of `@effect/vitest`, whose release for Effect 4 needs a later Vitest and Node.
import { Cause, Effect } from "effect4"
import { TestClock } from "effect4/testing"
import { it as plain } from "vitest"

export * from "vitest"

const run = async (effect, signal) => {
  const exit = await Effect.runPromiseExit(effect, { signal })
  if (exit._tag === "Failure") throw Cause.squash(exit.cause)
}

const tester = (prepare) => {
  const on = (register) => (name, body, options) =>
    register(name, typeof options === "number" ? { timeout: options } : (options ?? {}), (context) =>
      run(prepare(Effect.suspend(() => body(context))), context.signal)
    )
  const each = (cases) => (name, body, options) =>
    plain.for(cases)(name, typeof options === "number" ? { timeout: options } : (options ?? {}), (each, context) =>
      run(prepare(Effect.suspend(() => body(each, context))), context.signal)
    )
  return Object.assign(on(plain), {
    each,
    only: on(plain.only),
    skip: on(plain.skip),
    runIf: (condition) => on(plain.runIf(condition)),
    skipIf: (condition) => on(plain.skipIf(condition))
  })
}

const onTestClock = (test) => Effect.provide(test, TestClock.layer())

const testers = {
  live: tester((test) => test),
  scopedLive: tester(Effect.scoped),
  effect: tester(onTestClock),
  scoped: tester((test) => onTestClock(Effect.scoped(test)))
}

export const it = new Proxy(plain, { get: (target, key) => testers[key] ?? Reflect.get(target, key) })
