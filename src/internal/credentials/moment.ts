/**
 * A point in time on both clocks. The wall clock can be set back, and the monotonic one stands still while a machine
 * is suspended. A secret ages in either case, so a moment has come as soon as one of the clocks says so.
 */
import * as Effect from "effect/Effect"
import { millisOf, monotonicNanosOf } from "#effect/fibers"

export interface Moment {
  readonly wallMillis: number
  readonly monotonicMillis: number
}

export const NEVER: Moment = { wallMillis: Infinity, monotonicMillis: Infinity }

export const currentMoment: Effect.Effect<Moment> = Effect.map(Effect.clock, (clock) => ({
  wallMillis: millisOf(clock),
  monotonicMillis: Number(monotonicNanosOf(clock) / 1000n) / 1000
}))

export const addMillis = (moment: Moment, millis: number): Moment => ({
  wallMillis: moment.wallMillis + millis,
  monotonicMillis: moment.monotonicMillis + millis
})

/** Not positive once the moment has come. */
export const millisUntil = (moment: Moment, now: Moment): number =>
  Math.min(moment.wallMillis - now.wallMillis, moment.monotonicMillis - now.monotonicMillis)
