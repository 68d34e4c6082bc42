/**
 * Lets one effect run at a time, in the order of arrival.
 * Effect's semaphore loses its permit for good if a fiber is interrupted just after it has taken it.
 */
import * as Effect from "effect/Effect"
import { type Linked, LinkedList } from "../data/linkedList.js"
import type { Resume } from "./waiting.js"

interface Waiter extends Linked<Waiter> {
  /** Set once the waiter is in `waiters`. */
  begin: Resume<void> | undefined
}

export class Lock {
  /** The first waiter holds the lock. */
  private readonly waiters = new LinkedList<Waiter>()

  around<A, E, R>(effect: Effect.Effect<A, E, R>): Effect.Effect<A, E, R> {
    const { waiters } = this
    return Effect.suspend(() => {
      const waiter: Waiter = { begin: undefined, previous: undefined, next: undefined }
      const enter = Effect.async<void>((resume) => {
        waiter.begin = resume
        waiters.append(waiter)
        if (waiters.first === waiter) resume(Effect.void)
      })
      const leave = Effect.sync(() => {
        const wasFirst = waiters.first === waiter
        if (waiter.begin !== undefined) waiters.remove(waiter)
        if (wasFirst) waiters.first?.begin?.(Effect.void)
      })
      return Effect.ensuring(Effect.zipRight(enter, effect), leave)
    })
  }
}
