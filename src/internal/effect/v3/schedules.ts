import * as effect from "effect"
import * as Effect from "effect/Effect"
import * as Random from "effect/Random"
import type * as Schedule from "effect/Schedule"

/** How a user ends a schedule, for messages. */
export const LIMIT_EXAMPLE = "Schedule.intersect(Schedule.recurs(5))"

/**
 * Runs a schedule to its end in no time, or gives undefined if it has more than `max` delays. Its jitter is seeded, so
 * every process gets the same ones.
 */
export const delaysOf = (schedule: Schedule.Schedule<unknown>, max: number): Effect.Effect<Array<number> | undefined> =>
  Effect.gen(function* () {
    const delays: Array<number> = []
    for (let state: unknown = schedule.initial, now = 0; delays.length <= max;) {
      const [next, , decision] = yield* schedule.step(now, undefined, state)
      if (decision._tag === "Done") return delays
      const delay = Math.max(0, effect.ScheduleIntervals.start(decision.intervals) - now)
      delays.push(delay)
      now += delay
      state = next
    }
    return undefined
  }).pipe(Effect.withRandom(Random.make("effect-rabbitmq")))
