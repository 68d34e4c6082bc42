/** Turns each kind of start into an offset, so that a subscription that is lost before its first message skips nothing. */
import * as Effect from "effect/Effect"
import { checkInteger } from "../../bytes/codecErrors.js"
import { waitAtMost } from "../../effect/time.js"
import { Latch } from "../../effect/waiting.js"
import { checkChoice, checkMillis, refuse } from "../../errors/validate.js"
import type { Offset } from "../../handlers/streamOptions.js"
import { failedHere, supports } from "../raw/failures.js"
import type { CallError } from "../raw/rawConnection.js"
import type { Slot } from "../raw/slot.js"
import type { Chunk } from "../wire/chunk.js"
import { type OffsetSpec, streamStats, subscribe, unsubscribe } from "../wire/commands.js"

export interface Start {
  readonly spec: OffsetSpec | "next"
  /** Whether it would be a later place after a restart. */
  readonly moves: boolean
}

/** Throws `InvalidInput`. */
export const startOf = (offset: Offset, now: Date): Start => {
  if (typeof offset === "number")
    return { spec: checkInteger("offset", offset, 0, Number.MAX_SAFE_INTEGER), moves: false }
  if (offset instanceof Date) {
    return offset.getTime() >= 0
      ? { spec: { timeMillis: offset.getTime() }, moves: false }
      : refuse("offset", "must be a date from 1970 on")
  }
  if (typeof offset === "object" && offset !== null) {
    return {
      spec: { timeMillis: Math.max(0, Math.floor(now.getTime() - checkMillis("offset.age", offset.age))) },
      moves: true
    }
  }
  return { spec: checkChoice("offset", offset, ["first", "last", "next"]), moves: offset !== "first" }
}

/** How long the latest chunk may take to be committed. */
const COMMIT_MILLIS = 2000

/**
 * The chunk that a subscription would start with, if there is one. The broker sends what it has before it reads the next
 * request, so the answer to Unsubscribe tells that there is none. The slot must have no subscription yet.
 */
export const peek = (slot: Slot, from: OffsetSpec, waitMillis = 0): Effect.Effect<Chunk | undefined, CallError> =>
  Effect.gen(function* () {
    const { id, raw, stream } = slot
    const arrived = new Latch()
    let found: Chunk | undefined
    slot.onFrame = (frame) => {
      if (frame.name === "Deliver") found ??= { ...frame.chunk, entries: undefined }
      arrived.open()
    }
    yield* raw.call(subscribe(id, stream, from, {}))
    if (waitMillis > 0) yield* waitAtMost(arrived.await, waitMillis)
    yield* Effect.mapError(raw.call(unsubscribe(id)), (error) => slot.lost ?? error)
    return slot.lost === undefined ? found : yield* slot.lost
  })

/**
 * Gives nothing only if the stream has no message. A member that has just started, as after a change of leader, sends
 * none either until it has learned what is committed. Only its statistics tell the two apart.
 */
export const peekOldest = (slot: Slot): Effect.Effect<Chunk | undefined, CallError> =>
  Effect.gen(function* () {
    const { raw, stream } = slot
    const oldest = yield* peek(slot, "first")
    if (oldest !== undefined || !supports(raw.version, "statistics")) return oldest
    const { committed_chunk_id: committed = -1, first_chunk_id: first = -1 } = yield* raw.call(streamStats(stream))
    if (first < 0) return undefined
    if (committed < 0) return yield* failedHere(stream, "Unavailable", "none of its chunks is committed yet")
    return yield* peek(slot, "first")
  })

/** The first offset that retention has left. Saved offsets take offsets too, so it may lie before the oldest message. */
export const floorOf = ({ raw, stream }: Slot, oldest: Chunk | undefined): Effect.Effect<number, CallError> =>
  oldest?.firstOffset === 0 || !supports(raw.version, "statistics")
    ? Effect.succeed(oldest?.firstOffset ?? 0)
    : Effect.map(raw.call(streamStats(stream)), ({ first_chunk_id: first = -1 }) =>
        first < 0 ? (oldest?.firstOffset ?? 0) : Math.min(first, oldest?.firstOffset ?? first)
      )

/** For a stream that has messages. */
export const peekLatest = (slot: Slot): Effect.Effect<Chunk, CallError> =>
  Effect.flatMap(peek(slot, "last", COMMIT_MILLIS), (chunk) =>
    chunk === undefined
      ? Effect.fail(failedHere(slot.stream, "Unavailable", "its latest chunk is not committed"))
      : Effect.succeed(chunk)
  )

export const endOf = (chunk: Chunk): number => chunk.firstOffset + chunk.records

export interface Located {
  /** The first offset to read. */
  readonly offset: number
  /** A chunk of the stream, by which to know it again. */
  readonly seen: Chunk | undefined
}

export const locateStart = (
  slot: Slot,
  { spec }: Start,
  oldest: Chunk | undefined
): Effect.Effect<Located, CallError> =>
  Effect.gen(function* () {
    if (typeof spec === "number") return { offset: spec, seen: oldest }
    if (oldest === undefined || spec === "first") return { offset: oldest?.firstOffset ?? 0, seen: oldest }
    const latest = yield* peekLatest(slot)
    const first = spec === "next" ? undefined : spec === "last" ? latest : yield* peek(slot, spec)
    return { offset: first?.firstOffset ?? endOf(latest), seen: latest }
  })
