/** The two ends of a stream on the per-message path, in as few steps as Effect allows. */
import { isReadonlyArrayNonEmpty, type NonEmptyReadonlyArray } from "effect4/Array"
import * as Cause from "effect4/Cause"
import * as Channel from "effect4/Channel"
import * as Effect from "effect4/Effect"
import type * as Option from "effect4/Option"
import * as Pull from "effect4/Pull"
import type * as Scope from "effect4/Scope"
import * as Stream from "effect4/Stream"

/** Ends when `pull` fails with none. Effect 4 allows no empty chunk, so it pulls again after one. */
export const repeatChunks = <A, E>(pull: Effect.Effect<ReadonlyArray<A>, Option.Option<E>>): Stream.Stream<A, E> => {
  const next: Pull.Pull<NonEmptyReadonlyArray<A>, E> = Effect.matchEffect(pull, {
    onSuccess: (items) => (isReadonlyArrayNonEmpty(items) ? Effect.succeed(items) : next),
    onFailure: (error): Pull.Pull<never, E> => (error._tag === "Some" ? Effect.fail(error.value) : Cause.done())
  })
  return Stream.fromPull(Effect.succeed(next)) as Stream.Stream<A, E>
}

/** Reads while `isOpen` holds, which `onEnd` must make false. `Stream.toPull` would take a lock for each read. */
export const readWhile = <A, E>(
  stream: Stream.Stream<A, E>,
  isOpen: () => boolean,
  onItems: (items: ReadonlyArray<A>) => void,
  onEnd: () => void
): Effect.Effect<void, E, Scope.Scope> =>
  Effect.flatMap(
    Effect.flatMap(Effect.scope, (scope) => Channel.toPullScoped(Stream.toChannel(stream), scope)),
    (pull) =>
      Pull.catchDone(Effect.whileLoop({ while: isOpen, body: () => pull, step: onItems }), () => Effect.sync(onEnd))
  ) as Effect.Effect<void, E, Scope.Scope>
