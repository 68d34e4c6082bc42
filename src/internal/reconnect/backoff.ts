import type * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import * as Random from "effect/Random"
import * as Schedule from "effect/Schedule"
import { checkMillis, refuse } from "../errors/validate.js"

/** The shape of an exponential backoff. */
export interface BackoffOptions {
  /** The first delay. Default 100 milliseconds. */
  readonly initial?: Duration.DurationInput | undefined
  /** What each delay is multiplied by, at least 1. Default 2. */
  readonly factor?: number | undefined
  /** The longest delay. Default 30 seconds. */
  readonly max?: Duration.DurationInput | undefined
  /** How many attempts to make before giving up. By default there is no end. */
  readonly attempts?: number | undefined
}

/** Jitter only shortens a delay, so `max` holds. */
const LEAST_SHARE = 0.75

export const backoff = (options: BackoffOptions = {}): Schedule.Schedule<number> => {
  const { attempts = Infinity, factor = 2 } = options
  const initial = checkMillis("initial", options.initial ?? 100)
  const max = checkMillis("max", options.max ?? 30_000)
  if (!(factor >= 1)) refuse("factor", "must be at least 1, or the delays would shrink to nothing")
  if (!(attempts >= 0)) refuse("attempts", "must be 0 or more")
  return Schedule.forever.pipe(
    Schedule.whileOutput((made) => made < attempts),
    Schedule.addDelayEffect((made) =>
      Effect.map(Random.nextRange(LEAST_SHARE, 1), (share) => Math.min(initial * factor ** made, max) * share)
    )
  )
}

/** The pause before the next try of something that the broker has refused so many times in a row. */
export const pauseAfter = (failures: number, maxMillis = 2000): Effect.Effect<void> =>
  failures === 0 ? Effect.void : Effect.sleep(Math.min(100 * 2 ** (failures - 1), maxMillis))
