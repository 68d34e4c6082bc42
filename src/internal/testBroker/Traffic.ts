import * as Effect from "effect/Effect"
import { Deque } from "../state/Deque.js"

/** An endless exchange made of microtasks alone would starve all timers, a test's own timeout among them. */
const TASKS_BETWEEN_TURNS = 1024
/** The client may itself wait for a turn before it writes. */
const QUIET_TURNS = 2
/** Traffic that never stops must not hold a test up. */
const MAX_TURNS = 50

const nextTurn: Effect.Effect<void> = Effect.async((resume) => {
  const immediate = setImmediate(() => resume(Effect.void))
  return Effect.sync(() => clearImmediate(immediate))
})

/** Runs the hand-overs of all pipes in order, with no timer, and can tell when they have died down. */
export class Traffic {
  private readonly tasks = new Deque<() => void>()
  private tasksRun = 0

  later(task: () => void): void {
    this.tasks.push(task)
    if (this.tasks.size === 1) this.schedule()
  }

  /** Ends when client and broker have nothing more to say to each other, unless time passes. */
  get settled(): Effect.Effect<void> {
    return Effect.gen(this, function* () {
      for (let turn = 0, quiet = 0; turn < MAX_TURNS && quiet < QUIET_TURNS; turn++) {
        const before = this.tasksRun
        yield* nextTurn
        quiet = this.tasksRun === before && this.tasks.size === 0 ? quiet + 1 : 0
      }
    })
  }

  private schedule(): void {
    const defer = (this.tasksRun + 1) % TASKS_BETWEEN_TURNS === 0 ? setImmediate : queueMicrotask
    defer(() => {
      // The task stays queued while it runs, so that those which it adds schedule no second run.
      try {
        this.tasks.peek()?.()
      } finally {
        this.tasks.shift()
        this.tasksRun++
        if (this.tasks.size > 0) this.schedule()
      }
    })
  }
}
