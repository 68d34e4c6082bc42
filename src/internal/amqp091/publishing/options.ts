/** The options of a publisher. */
import type * as Duration from "effect/Duration"
import { checkChoice, checkCount, checkMillis } from "../../errors/validate.js"
import type { Envelope } from "../../message/message.js"
import { type Tracing, TRACING_CHOICES } from "../../telemetry/tracing.js"
import type { ManagedConnection } from "../managed/managedConnection.js"
import type { SenderOptions } from "./messageSender.js"

/** The limits and the policy of a publisher. */
export interface PublisherOptions {
  /** The most messages that are waiting to be sent or confirmed. Further callers wait their turn. Default 256. */
  readonly maxInFlight?: number | undefined
  /** The same limit in bytes. A larger message goes alone. Default 32 MiB. */
  readonly maxInFlightBytes?: number | undefined
  /** From the call to the confirm, including any wait for a slot or for recovery. Default 10 seconds. */
  readonly timeout?: Duration.DurationInput | undefined
  /** How long closing the scope waits for outstanding confirms. By default the connection's `closeTimeout`. */
  readonly closeTimeout?: Duration.DurationInput | undefined
  /** With `false`, success means only that the socket took the message. Default `true`. */
  readonly confirm?: boolean | undefined
  /**
   * Whether to send again what was unconfirmed when the channel or the connection was lost, which may make duplicates.
   * With `false` it fails as `"MayHaveArrived"`. Default `true`.
   */
  readonly republish?: boolean | undefined
  /** What each message gets unless it has its own. Headers are merged. */
  readonly defaults?: Envelope | undefined
  /** Gives a random UUID to each message that has no `messageId`. One that is sent again after an outage keeps it. */
  readonly generateMessageIds?: boolean | undefined
  /** Default `"auto"`. */
  readonly tracing?: Tracing | undefined
}

/** Options for one publishing call. */
export interface CallOptions {
  /** In place of the publisher's. For a batch it starts afresh with each answer from the broker. */
  readonly timeout?: Duration.DurationInput | undefined
}

export const DEFAULT_TIMEOUT_MILLIS = 10_000

export interface PublisherSettings extends SenderOptions {
  readonly maxInFlightBytes: number
  readonly timeoutMillis: number
  readonly closeTimeoutMillis: number
  readonly defaults: Envelope | undefined
  readonly generateMessageIds: boolean
  readonly tracing: Tracing
}

/** Throws `InvalidInput`. */
export const publisherSettings = (connection: ManagedConnection, options: PublisherOptions): PublisherSettings => ({
  maxInFlight: checkCount("maxInFlight", options.maxInFlight ?? 256),
  maxInFlightBytes: checkCount("maxInFlightBytes", options.maxInFlightBytes ?? 32 * 1024 * 1024),
  timeoutMillis: checkMillis("timeout", options.timeout ?? DEFAULT_TIMEOUT_MILLIS, 1),
  closeTimeoutMillis: checkMillis("closeTimeout", options.closeTimeout ?? connection.settings.closeTimeoutMillis),
  confirm: checkChoice("confirm", options.confirm ?? true, [true, false]),
  republish: checkChoice("republish", options.republish ?? true, [true, false]),
  defaults: options.defaults ?? undefined,
  generateMessageIds: checkChoice("generateMessageIds", options.generateMessageIds ?? false, [true, false]),
  tracing: checkChoice("tracing", options.tracing ?? "auto", TRACING_CHOICES)
})
