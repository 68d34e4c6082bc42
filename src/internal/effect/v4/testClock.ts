import * as Clock from "effect4/Clock"
import * as Duration from "effect4/Duration"
import * as Effect from "effect4/Effect"
import type { TestClock } from "effect4/testing/TestClock"

const isTestClock = (clock: Clock.Clock): clock is TestClock => "setTime" in clock && "stateUnsafe" in clock

const nextTurn = Effect.promise(() => new Promise((resolve) => setImmediate(resolve)))

/**
 * Gives a function that delays a `TestClock`'s next step, so that no timeout fires while frames are still in transit.
 * The clock has no hook for that, so its `adjust` and `setTime` are replaced by ones that go from sleep to sleep, and
 * before each step wait until the function is no longer being called.
 */
export const holdTestClock: Effect.Effect<() => void> = Effect.map(Clock.Clock, (clock) => {
  if (!isTestClock(clock)) return () => {}
  const { setTime } = clock
  let isHeld = false
  const stepTo = (end: number): Effect.Effect<void> =>
    Effect.gen(function* () {
      for (let next = -Infinity; ; yield* setTime(next)) {
        do {
          isHeld = false
          yield* Effect.andThen(nextTurn, nextTurn)
        } while (isHeld)
        const due = clock.stateUnsafe().sleeps[0]?.[0] ?? Infinity
        if (next === end && (due > end || end === Infinity)) return
        next = Math.min(due, end)
      }
    })
  const adjust = (duration: Duration.Input): Effect.Effect<void> =>
    Effect.flatMap(clock.currentTimeMillis, (now) =>
      stepTo(now + Duration.toMillis(Duration.fromInputUnsafe(duration)))
    )
  Object.assign(clock, { adjust, setTime: stepTo })
  return () => void (isHeld = true)
})
