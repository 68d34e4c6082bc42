/**
 * The bridge from callbacks to a `Stream`. It has no limit, so its owner must bound what it pushes. Each item goes to
 * one reader.
 */
import * as Chunk from "effect/Chunk"
import * as Effect from "effect/Effect"
import * as Option from "effect/Option"
import type * as Stream from "effect/Stream"
import { repeatChunks } from "#effect/streams"
import type { Resume } from "./waiting.js"

export interface InboxOptions<A> {
  /** The most items that a reader gets at a time. By default all that are waiting. */
  readonly chunkSize?: number
  /** Runs as items leave for a reader, and returns those that the reader gets. */
  readonly onTake?: (items: Array<A>) => Array<A>
}

export class Inbox<A, E = never> {
  items: Array<A> = []
  private ending: Option.Option<E> | undefined = undefined
  private readers: Array<Resume<Chunk.Chunk<A>, Option.Option<E>>> = []

  constructor(private readonly options: InboxOptions<A> = {}) {}

  get isEnded(): boolean {
    return this.ending !== undefined
  }

  push(item: A): void {
    if (this.ending !== undefined) return
    this.items.push(item)
    this.wake()
  }

  /** Call after adding to `items` directly. */
  wake(): void {
    const { readers } = this
    if (readers.length === 0) return
    this.readers = []
    for (const reader of readers) reader(this.pull)
  }

  /** Readers still get what is waiting. Only the first call counts. */
  end(error: Option.Option<E> = Option.none()): void {
    this.ending ??= error
    this.wake()
  }

  clear(): Array<A> {
    const items = this.items
    this.items = []
    return items
  }

  // Only a running reader takes items, so one that is interrupted while it waits has taken none.
  private readonly pull: Effect.Effect<Chunk.Chunk<A>, Option.Option<E>> = Effect.suspend(() => {
    if (this.items.length === 0) return this.ending === undefined ? this.sleep : Effect.fail(this.ending)
    const { chunkSize = Infinity, onTake } = this.options
    const taken = this.items.length <= chunkSize ? this.clear() : this.items.splice(0, chunkSize)
    return Effect.succeed(Chunk.unsafeFromArray(onTake === undefined ? taken : onTake(taken)))
  })

  private readonly sleep = Effect.async<Chunk.Chunk<A>, Option.Option<E>>((resume) => {
    if (this.items.length > 0 || this.ending !== undefined) return resume(this.pull)
    this.readers.push(resume)
    return Effect.sync(() => void (this.readers = this.readers.filter((other) => other !== resume)))
  })

  get stream(): Stream.Stream<A, E> {
    return repeatChunks(this.pull)
  }
}
