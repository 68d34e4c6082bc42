import { Data, Effect } from "effect"

const PATIENCE_SECONDS = 120

export class Stalled extends Data.TaggedError("Stalled")<{ readonly message: string }> {}

/** Every wait of the soak goes through here, so a run always ends. */
export const waitFor = (what: string, condition: () => boolean): Effect.Effect<void, Stalled> =>
  Effect.gen(function* () {
    const deadline = performance.now() + PATIENCE_SECONDS * 1000
    while (!condition()) {
      if (performance.now() > deadline) yield* new Stalled({ message: `Waited ${PATIENCE_SECONDS} s for ${what}` })
      yield* Effect.sleep(2)
    }
  })
