/** The two ends of a stream on the per-message path, in as few steps as Effect allows. */
import * as Channel from "effect/Channel"
import * as Chunk from "effect/Chunk"
import * as Effect from "effect/Effect"
import * as Option from "effect/Option"
import type * as Scope from "effect/Scope"
import * as Stream from "effect/Stream"

/** Ends when `pull` fails with none. `Stream.repeatEffectChunkOption` takes twice the steps for each chunk. */
export const repeatChunks = <A, E>(pull: Effect.Effect<Chunk.Chunk<A>, Option.Option<E>>): Stream.Stream<A, E> => {
  const next = Channel.fromEffect(pull)
  const loop: Channel.Channel<Chunk.Chunk<A>, unknown, Option.Option<E>, unknown, never> = Channel.flatMap(
    next,
    (chunk) => Channel.flatMap(Channel.write(chunk), () => loop)
  )
  return Stream.fromChannel(Channel.catchAll(loop, Option.match({ onNone: () => Channel.void, onSome: Channel.fail })))
}

/** Reads while `isOpen` holds, which `onEnd` must make false. It takes fewer steps than running into a sink. */
export const readWhile = <A, E>(
  stream: Stream.Stream<A, E>,
  isOpen: () => boolean,
  onItems: (items: ReadonlyArray<A>) => void,
  onEnd: () => void
): Effect.Effect<void, E, Scope.Scope> =>
  Effect.flatMap(Channel.toPull(Stream.toChannel(stream)), (pull) =>
    Effect.whileLoop({
      while: isOpen,
      body: () => pull,
      step: (read) => (read._tag === "Left" ? onEnd() : onItems(Chunk.toReadonlyArray(read.right)))
    })
  )
