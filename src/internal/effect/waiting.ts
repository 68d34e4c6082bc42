/** How fibers wait for the synchronous code that runs on socket events. */
import * as Channel from "effect/Channel"
import * as Chunk from "effect/Chunk"
import * as Effect from "effect/Effect"
import * as Option from "effect/Option"
import * as Stream from "effect/Stream"

export type Resume<A, E = never> = (result: Effect.Effect<A, E>) => void

/**
 * Like `Effect.async`, but `cancel` is in place before `start` runs. With `Effect.async` a fiber can be interrupted
 * between the two, and what it started would go on with no owner.
 */
export const awaitCallback = <A, E>(start: (resume: Resume<A, E>) => void, cancel: () => void): Effect.Effect<A, E> =>
  Effect.onInterrupt(Effect.async<A, E>(start), () => Effect.sync(cancel))

/** Lets fibers wait for a condition on plain mutable state, whose owner calls `notify` after each change. */
export class Signal {
  private readonly checks = new Set<() => void>()

  notify(): void {
    if (this.checks.size > 0) for (const check of [...this.checks]) check()
  }

  /** The condition holds at the moment at which this returns. */
  until(condition: () => boolean): Effect.Effect<void> {
    return Effect.suspend(() => {
      if (condition()) return Effect.void
      let wake: Resume<void>
      const check = (): void => {
        if (condition() && this.checks.delete(check)) wake(this.until(condition))
      }
      return awaitCallback<void, never>(
        (resume) => {
          wake = resume
          this.checks.add(check)
          check()
        },
        () => this.checks.delete(check)
      )
    })
  }
}

/** Hands items from synchronous code to one reading fiber, in chunks. Its owner bounds it. */
export class Inbox<A, E = never> {
  items: Array<A> = []
  private ending: Option.Option<E> | undefined = undefined
  private reader: Resume<Chunk.Chunk<A>, Option.Option<E>> | undefined = undefined

  push(item: A): void {
    if (this.ending !== undefined) return
    this.items.push(item)
    this.wake()
  }

  /** Call after adding to `items` directly. */
  wake(): void {
    const reader = this.reader
    this.reader = undefined
    reader?.(this.pull)
  }

  /** The reader still gets what is waiting. Only the first call counts. */
  end(error: Option.Option<E> = Option.none()): void {
    this.ending ??= error
    this.wake()
  }

  clear(): Array<A> {
    const items = this.items
    this.items = []
    return items
  }

  private readonly pull: Effect.Effect<Chunk.Chunk<A>, Option.Option<E>> = Effect.suspend(() => {
    if (this.items.length > 0) return Effect.succeed(Chunk.unsafeFromArray(this.clear()))
    return this.ending === undefined ? this.sleep : Effect.fail(this.ending)
  })

  // Items are taken only by a running reader, so one that is interrupted here leaves nothing to undo.
  private readonly sleep = Effect.async<Chunk.Chunk<A>, Option.Option<E>>((resume) => {
    if (this.items.length > 0 || this.ending !== undefined) resume(this.pull)
    else this.reader = resume
  })

  get stream(): Stream.Stream<A, E> {
    // `Stream.repeatEffectChunkOption` does the same with twice the steps for each chunk.
    const next = Channel.fromEffect(this.pull)
    const loop: Channel.Channel<Chunk.Chunk<A>, unknown, Option.Option<E>, unknown, never> = Channel.flatMap(
      next,
      (chunk) => Channel.flatMap(Channel.write(chunk), () => loop)
    )
    return Stream.fromChannel(
      Channel.catchAll(loop, Option.match({ onNone: () => Channel.void, onSome: Channel.fail }))
    )
  }
}
