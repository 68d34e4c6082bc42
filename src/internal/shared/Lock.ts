/**
 * Lets one effect run at a time, in the order of arrival.
 * Effect's semaphore loses its permit for good if a fiber is interrupted just after it has taken it.
 */
import * as Effect from "effect/Effect"
import { Chain, type Linked } from "../state/Chain.js"
import type { Resume } from "./waiting.js"

interface Turn extends Linked<Turn> {
  /** Set once it is in the line. */
  begin: Resume<void> | undefined
}

export class Lock {
  /** The first holds the lock. */
  private readonly line = new Chain<Turn>()

  around<A, E, R>(effect: Effect.Effect<A, E, R>): Effect.Effect<A, E, R> {
    const { line } = this
    return Effect.suspend(() => {
      const turn: Turn = { begin: undefined, previous: undefined, next: undefined }
      const enter = Effect.async<void>((resume) => {
        turn.begin = resume
        line.append(turn)
        if (line.first === turn) resume(Effect.void)
      })
      const leave = Effect.sync(() => {
        const wasFirst = line.first === turn
        if (turn.begin !== undefined) line.remove(turn)
        if (wasFirst) line.first?.begin?.(Effect.void)
      })
      return Effect.ensuring(Effect.zipRight(enter, effect), leave)
    })
  }
}
