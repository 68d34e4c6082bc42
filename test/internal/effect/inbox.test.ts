import { expect, it } from "@effect/vitest"
import { Chunk, Effect, Either, Fiber, Option, Stream } from "effect"
import { Inbox, type InboxOptions } from "../../../src/internal/effect/inbox.js"
import { nextTurn } from "../../../src/internal/effect/time.js"

const inboxOf = (items: Array<number>, options?: InboxOptions<number>) => {
  const inbox = new Inbox<number, string>(options)
  for (const item of items) inbox.push(item)
  return inbox
}

const readAll = <A, E>(stream: Stream.Stream<A, E>) => Effect.map(Stream.runCollect(stream), Chunk.toArray)
const readChunks = (inbox: Inbox<number, string>) => readAll(Stream.map(Stream.chunks(inbox.stream), Chunk.toArray))

it.live("gives all that is waiting as one chunk, or at most chunkSize items", () =>
  Effect.gen(function* () {
    const inboxes = [inboxOf([1, 2, 3]), inboxOf([1, 2, 3], { chunkSize: 2 })]
    for (const inbox of inboxes) inbox.end()
    expect(yield* Effect.forEach(inboxes, readChunks)).toEqual([[[1, 2, 3]], [[1, 2], [3]]])
  })
)

it.live("fails after what was waiting, with the first error, and takes nothing after its end", () =>
  Effect.gen(function* () {
    const inbox = inboxOf([1])
    inbox.end(Option.some("first"))
    inbox.end(Option.some("second"))
    inbox.push(2)
    expect(inbox.isEnded).toBe(true)
    expect(yield* readAll(Stream.either(inbox.stream))).toEqual([Either.right(1), Either.left("first")])
  })
)

it.live("gives each item to one reader, and ends all of them", () =>
  Effect.gen(function* () {
    const inbox = inboxOf([], { chunkSize: 1 })
    const readers = yield* Effect.fork(Effect.all([readAll(inbox.stream), readAll(inbox.stream)], { concurrency: 2 }))
    yield* nextTurn
    inbox.items.push(1, 2, 3)
    inbox.wake()
    yield* nextTurn
    expect(inbox.items).toEqual([])
    inbox.end()
    expect((yield* Fiber.join(readers)).flat().sort()).toEqual([1, 2, 3])
  })
)

it.live("loses nothing to a reader that was interrupted while it waited", () =>
  Effect.gen(function* () {
    const inbox = inboxOf([])
    const reader = yield* Effect.fork(readAll(inbox.stream))
    yield* nextTurn
    yield* Fiber.interrupt(reader)
    inbox.push(1)
    yield* nextTurn
    expect(inbox.clear()).toEqual([1])
    expect(inbox.items).toEqual([])
  })
)

it.live("lets onTake choose what the reader gets, and leaves the rest when the reader stops early", () =>
  Effect.gen(function* () {
    const inbox = inboxOf([1, 2, 3], { chunkSize: 1, onTake: (items) => items.filter((item) => item !== 1) })
    expect(yield* Stream.runHead(inbox.stream)).toEqual(Option.some(2))
    expect(inbox.items).toEqual([3])
  })
)
