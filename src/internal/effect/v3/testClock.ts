import * as Chunk from "effect/Chunk"
import * as Effect from "effect/Effect"
import * as Either from "effect/Either"
import * as Fiber from "effect/Fiber"
import * as MutableRef from "effect/MutableRef"
import * as SortedSet from "effect/SortedSet"
import * as TestAnnotation from "effect/TestAnnotation"
import * as TestAnnotations from "effect/TestAnnotations"

/**
 * Gives a function that delays a `TestClock`'s next step, so that no timeout fires while frames are still in transit.
 * The clock steps once its set of supervised fibers has stopped changing, so each call puts a new fiber in that set.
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
