/** The options that the publishers of all protocols have. */
import type * as Duration from "effect/Duration"
import { checkChoice, checkCount, checkMillis } from "../errors/validate.js"
import { type Tracing, TRACING_CHOICES } from "../telemetry/tracing.js"

/** Options for one publishing call. */
export interface CallOptions {
  /** In place of the publisher's. For a batch it starts afresh with each answer from the broker. */
  readonly timeout?: Duration.DurationInput | undefined
}

export interface WindowOptions {
  readonly maxInFlight?: number | undefined
  /** The same limit in bytes. A larger message goes alone. Default 32 MiB. */
  readonly maxInFlightBytes?: number | undefined
  /** From the call to the confirm, including any wait for a slot or for recovery. Default 10 seconds. */
  readonly timeout?: Duration.DurationInput | undefined
  /** How long closing the scope waits for outstanding confirms. By default the connection's `closeTimeout`. */
  readonly closeTimeout?: Duration.DurationInput | undefined
  readonly republish?: boolean | undefined
  /** Gives a random UUID to each message that has no `messageId`. One that is sent again after an outage keeps it. */
  readonly generateMessageIds?: boolean | undefined
  /** Default `"auto"`. */
  readonly tracing?: Tracing | undefined
}

export interface WindowSettings {
  readonly maxInFlight: number
  readonly maxInFlightBytes: number
  readonly timeoutMillis: number
  readonly closeTimeoutMillis: number
  readonly confirm: boolean
  readonly republish: boolean
  readonly generateMessageIds: boolean
  readonly tracing: Tracing
  /** For the copies of failed deliveries, whose confirms are no successes of the application. */
  readonly omitsSuccessMetric?: boolean
}

/** Throws `InvalidInput`. */
export const windowSettings = (
  options: WindowOptions,
  usual: Pick<WindowSettings, "closeTimeoutMillis" | "confirm" | "maxInFlight">
): WindowSettings => ({
  maxInFlight: checkCount("maxInFlight", options.maxInFlight ?? usual.maxInFlight),
  maxInFlightBytes: checkCount("maxInFlightBytes", options.maxInFlightBytes ?? 32 * 1024 * 1024),
  timeoutMillis: checkMillis("timeout", options.timeout ?? 10_000, 1),
  closeTimeoutMillis: checkMillis("closeTimeout", options.closeTimeout ?? usual.closeTimeoutMillis),
  confirm: usual.confirm,
  republish: checkChoice("republish", options.republish ?? true, [true, false]),
  generateMessageIds: checkChoice("generateMessageIds", options.generateMessageIds ?? false, [true, false]),
  tracing: checkChoice("tracing", options.tracing ?? "auto", TRACING_CHOICES)
})
