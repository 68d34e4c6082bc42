/**
 * When a reader's progress is saved: at its start, at intervals, and at its end. A store that hangs does not stall the
 * reader.
 */
import * as Effect from "effect/Effect"
import type * as Fiber from "effect/Fiber"
import { interruptLater } from "#effect/fibers"
import { type Background, waitAtMost } from "../effect/time.js"
import { Latch } from "../effect/waiting.js"
import type { Progress } from "./progress.js"

const FIRST_SAVE_MILLIS = 1000

export interface OffsetKeeper {
  /** For logs. */
  readonly key: string
  /** Waits for the saves that are under way. */
  readonly idle: Effect.Effect<void>
  save(current: () => Progress | undefined): Effect.Effect<void>
}

export class OffsetSaver<Keeper extends OffsetKeeper = OffsetKeeper> {
  private readonly save: Effect.Effect<void>
  private fiber: Fiber.RuntimeFiber<never> | undefined = undefined
  private isStopped = false

  constructor(
    readonly saved: Keeper,
    current: () => Progress | undefined,
    private readonly everyMillis: number,
    private readonly background: Background
  ) {
    this.save = saved.save(current)
  }

  /** Waits a moment for the first save, without which a restart would skip what comes in between. */
  get start(): Effect.Effect<void> {
    return Effect.suspend(() => {
      if (this.isStopped) return Effect.void
      const tried = new Latch()
      const later = Effect.forever(Effect.delay(this.save, this.everyMillis))
      this.fiber = this.background.fork(
        this.save.pipe(
          Effect.map(() => tried.open()),
          Effect.zipRight(later)
        )
      )
      return Effect.asVoid(waitAtMost(tried.await, FIRST_SAVE_MILLIS))
    })
  }

  stop(timeoutMillis: number): Effect.Effect<void> {
    return Effect.gen(this, function* () {
      this.isStopped = true
      // Let a running save finish, so that two writes do not overlap. If it hangs, go on, so that the final save is
      // tried.
      yield* waitAtMost(this.saved.idle, timeoutMillis / 2)
      interruptLater(this.fiber)
      if (yield* waitAtMost(this.save, timeoutMillis)) return
      yield* Effect.logError(`Could not save the stream offset under "${this.saved.key}": the store did not answer`)
    })
  }
}
