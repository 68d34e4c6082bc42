/** How a closing connection stops its users: consumers first, so that their handlers can still publish. */
import * as Effect from "effect/Effect"
import * as Fiber from "effect/Fiber"
import { FiberMarks } from "#effect/fibers"
import type { Background } from "../effect/time.js"

export type ShutdownPhase = "consumers" | "publishers"

export interface Registration {
  /** For a user that has stopped by itself. */
  remove(): void
}

/**
 * The connections, consumers and registrations whose shutdown waits for this fiber. If this fiber starts one of those
 * shutdowns, it must not wait for its end, or each would wait for the other.
 */
export const awaitedBy: FiberMarks<object> = new FiberMarks()

export class ShutdownRegistry {
  private readonly stops = new Map<object, { readonly phase: ShutdownPhase; readonly stop: Effect.Effect<void> }>()

  constructor(private readonly background: Background) {}

  register(phase: ShutdownPhase, stop: Effect.Effect<void>): Registration {
    const registration: Registration = { remove: () => void this.stops.delete(registration) }
    this.stops.set(registration, { phase, stop })
    return registration
  }

  has(registration: object): boolean {
    return this.stops.has(registration)
  }

  /** Every stop begins within this call, so that no handler starts after a handler has closed the connection. */
  run(phase: ShutdownPhase): Effect.Effect<void> {
    const due = [...this.stops.values()].filter((each) => each.phase === phase)
    return Effect.asVoid(Fiber.awaitAll(due.map(({ stop }) => this.background.fork(stop))))
  }
}
