import * as Duration from "effect4/Duration"
import * as Effect from "effect4/Effect"
import * as Random from "effect4/Random"
import * as Schedule from "effect4/Schedule"

/** How a user ends a schedule, for messages. */
export const LIMIT_EXAMPLE = "Schedule.upTo({ times: 5 })"

/** Effect 3's hash of "effect-rabbitmq". */
const SEED = 3477265389n

/** The numbers of Effect 3's `Random.make("effect-rabbitmq")`, a PCG32. Queues are named for the delays they give. */
const seededRandom = (): Random.Random => {
  const increment = 0x14057b7ef767814fn
  let state = increment + SEED
  const next = (): number => {
    state = BigInt.asUintN(64, state * 0x5851f42d4c957f2dn + increment)
    const bits = Number(BigInt.asUintN(32, ((state >> 18n) ^ state) >> 27n))
    const rotation = Number(state >> 59n)
    return (bits >>> rotation) | (bits << (-rotation & 31))
  }
  const nextDoubleUnsafe = (): number => ((next() & 0x03ffffff) * 2 ** 27 + (next() & 0x07ffffff)) / 2 ** 53
  const max = Number.MAX_SAFE_INTEGER
  return { nextDoubleUnsafe, nextIntUnsafe: () => Math.round(nextDoubleUnsafe() * max) % max }
}

/**
 * Runs a schedule to its end in no time, or gives undefined if it has more than `max` delays. Its jitter is seeded, so
 * every process gets the same ones.
 */
export const delaysOf = (schedule: Schedule.Schedule<unknown>, max: number): Effect.Effect<Array<number> | undefined> =>
  Effect.gen(function* () {
    const delays: Array<number> = []
    const step = yield* Schedule.toStep(schedule)
    for (let now = 0; delays.length <= max;) {
      const decision = yield* Effect.option(step(now, undefined))
      if (decision._tag === "None") return delays
      const delay = Math.max(0, Duration.toMillis(decision.value[1]))
      delays.push(delay)
      now += delay
    }
    return undefined
  }).pipe(Effect.provideServiceEffect(Random.Random, Effect.sync(seededRandom)))
