import * as Chunk from "effect/Chunk"
import * as Effect from "effect/Effect"
import * as Either from "effect/Either"
import * as Fiber from "effect/Fiber"
import * as MutableRef from "effect/MutableRef"
import * as SortedSet from "effect/SortedSet"
import * as TestAnnotation from "effect/TestAnnotation"
import * as TestAnnotations from "effect/TestAnnotations"

/**
 * Gives a function that keeps a `TestClock` from moving for a moment. Before each step the clock waits only until its
 * supervised fibers look the same for a few turns, and it knows nothing of messages that are under way. So each call
 * shows it another fiber.
 */
export const holdTestClock: Effect.Effect<() => void> = Effect.gen(function* () {
  const clock = yield* Effect.clock
  // The clock has annotations of its own, which are not those of the test's services.
  if (!("annotations" in clock) || !TestAnnotations.isTestAnnotations(clock.annotations)) return () => {}
  const none = SortedSet.empty(Fiber.Order)
  const supervised = MutableRef.make(none)
  yield* clock.annotations.annotate(TestAnnotation.fibers, Either.right(Chunk.of(supervised)))
  return () => void MutableRef.set(supervised, SortedSet.add(none, Effect.runFork(Effect.void)))
})
