import type * as Duration from "effect4/Duration"
import * as Effect from "effect4/Effect"
import * as Schedule from "effect4/Schedule"

export * from "effect4/Schedule"

export const stop: Schedule.Schedule<unknown> = Schedule.recurs(0)

export const whileOutput =
  <Out>(holds: (output: Out) => boolean) =>
  <In>(self: Schedule.Schedule<Out, In>): Schedule.Schedule<Out, In> =>
    Schedule.while(self, ({ output }) => Effect.sync(() => holds(output)))

export const addDelayEffect =
  <Out>(delay: (output: Out) => Effect.Effect<Duration.Input>) =>
  <In>(self: Schedule.Schedule<Out, In>): Schedule.Schedule<Out, In> =>
    Schedule.addDelay(self, ({ output }) => delay(output))

export interface ScheduleDriver<Out, In> {
  /** Waits out the next delay, or fails if the schedule has ended. */
  readonly next: (input: In) => Effect.Effect<Out, unknown>
  readonly reset: Effect.Effect<void>
}

export const driver = <Out, In>(self: Schedule.Schedule<Out, In>): Effect.Effect<ScheduleDriver<Out, In>> =>
  Effect.map(Schedule.toStepWithSleep(self), (step) => ({
    next: (input) => Effect.suspend(() => step(input)),
    reset: Effect.map(Schedule.toStepWithSleep(self), (fresh) => void (step = fresh))
  }))
