import { Data, Effect } from "effect"

export const PATIENCE_SECONDS = 120

export class Stalled extends Data.TaggedError("Stalled")<{ readonly message: string }> {}

/** Every wait of the soak goes through here, so a run always ends. */
export const inTime = <A, E, R>(what: string, effect: Effect.Effect<A, E, R>): Effect.Effect<A, E | Stalled, R> =>
  Effect.timeoutFail(effect, {
    duration: PATIENCE_SECONDS * 1000,
    onTimeout: () => new Stalled({ message: `Waited ${PATIENCE_SECONDS} s for ${what}` })
  })

export const waitFor = (what: string, condition: () => boolean): Effect.Effect<void, Stalled> =>
  inTime(
    what,
    Effect.gen(function* () {
      while (!condition()) yield* Effect.sleep(5)
    })
  )
