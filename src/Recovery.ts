/**
 * Policies for bringing a lost connection back. Any `Schedule` will do as `recovery.schedule`.
 *
 * @module
 */
import type * as Schedule from "effect/Schedule"
import * as internal from "./internal/reconnect/backoff.js"

export type { BackoffOptions } from "./internal/reconnect/backoff.js"
export type { Filters, RecoveryOptions as Options } from "./internal/amqp091/managed/options.js"

/**
 * Exponential backoff. Each delay is shortened at random by up to a quarter, so that clients do not come back in step.
 * Its output is the number of attempts made so far. It throws `InvalidInput` for an option that makes no sense.
 */
export const backoff: (options?: internal.BackoffOptions) => Schedule.Schedule<number> = internal.backoff
