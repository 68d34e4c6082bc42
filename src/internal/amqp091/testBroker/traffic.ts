import * as Effect from "effect/Effect"
import { Deque } from "../../data/deque.js"
import { Signal } from "../../effect/waiting.js"

/** An endless exchange made of microtasks alone would starve all timers, a test's own timeout among them. */
const TASKS_BETWEEN_TURNS = 1024
/** The client may itself wait for a turn before it writes. */
const QUIET_TURNS = 3
/** Traffic that never stops must not hold a test up. */
const MAX_BURST_TASKS = 50_000

/** Runs the hand-overs of all pipes in order, with no timer, and can tell when they have died down. */
export class Traffic {
  private readonly tasks = new Deque<() => void>()
  private readonly turns = new Signal()
  private tasksRun = 0
  private quietTurns = QUIET_TURNS
  private isWatched = false
  /** The tasks since the last lull. */
  private burst = 0

  /** `onBusy` is called for each task and each turn of the event loop, until the traffic has settled. */
  constructor(private readonly onBusy: () => void) {}

  later(task: () => void): void {
    this.tasks.push(task)
    if (this.tasks.size === 1) this.schedule()
    this.burst++
    this.stir()
  }

  /** Ends when client and broker have nothing more to say to each other, unless time passes. */
  get settled(): Effect.Effect<void> {
    return Effect.suspend(() => {
      // A fiber that was just forked has yet to send anything.
      this.stir()
      return this.turns.until(() => !this.isBusy)
    })
  }

  private get isBusy(): boolean {
    return this.isWatched && this.burst < MAX_BURST_TASKS
  }

  private stir(): void {
    this.quietTurns = 0
    if (!this.isWatched) setImmediate(this.watch)
    this.isWatched = true
    if (this.isBusy) this.onBusy()
  }

  private readonly watch = (): void => {
    this.isWatched = this.tasks.size > 0 || this.quietTurns++ < QUIET_TURNS
    if (this.isWatched) setImmediate(this.watch)
    else this.burst = 0
    if (this.isBusy) this.onBusy()
    else this.turns.notify()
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
