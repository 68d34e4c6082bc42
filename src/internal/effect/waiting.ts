/** How fibers wait for the synchronous code that runs on socket events. */
import * as Effect from "effect/Effect"

export type Resume<A, E = never> = (result: Effect.Effect<A, E>) => void

/** Work that a fiber starts and waits for, with `awaitOperation`. */
export interface Operation<A, E> {
  /** Gives the result at once, or else gives nothing and calls `resume` later. */
  start(resume: Resume<A, E>): Effect.Effect<A, E> | undefined
  cancel(): void
}

/**
 * Like `Effect.async`, but `cancel` is in place before `start` runs. With `Effect.async` a fiber can be interrupted
 * between the two, and what it started would go on with no owner.
 */
export const awaitCallback = <A, E>(start: (resume: Resume<A, E>) => void, cancel: () => void): Effect.Effect<A, E> =>
  Effect.onInterrupt(
    Effect.async<A, E>((resume) => void start(resume)),
    () => Effect.sync(cancel)
  )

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

/** Effect 4's own latch would run its waiters inside `open`. */
export class Latch {
  private isOpen = false
  private readonly opened = new Signal()

  readonly await: Effect.Effect<void> = this.opened.until(() => this.isOpen)

  open(): void {
    this.isOpen = true
    this.opened.notify()
  }

  close(): void {
    this.isOpen = false
  }
}
