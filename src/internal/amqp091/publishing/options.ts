/** The options of a publisher. */
import { checkChoice } from "../../errors/validate.js"
import type { Envelope } from "../../message/message.js"
import { type WindowOptions, type WindowSettings, windowSettings } from "../../publishing/options.js"
import type { ManagedConnection } from "../managed/managedConnection.js"
import type { SenderOptions } from "./messageSender.js"

/** The limits and the policy of a publisher. */
export interface PublisherOptions extends WindowOptions {
  /** The most messages that are waiting to be sent or confirmed. Further callers wait their turn. Default 256. */
  readonly maxInFlight?: number | undefined
  /** With `false`, success means only that the socket took the message. Default `true`. */
  readonly confirm?: boolean | undefined
  /**
   * Whether to send again what was unconfirmed when the channel or the connection was lost, which may make duplicates.
   * With `false` it fails as `"MayHaveArrived"`. Default `true`.
   */
  readonly republish?: boolean | undefined
  /** What each message gets unless it has its own. Headers are merged. */
  readonly defaults?: Envelope | undefined
}

export interface PublisherSettings extends SenderOptions, WindowSettings {
  readonly defaults: Envelope | undefined
}

/** Throws `InvalidInput`. */
export const publisherSettings = (connection: ManagedConnection, options: PublisherOptions): PublisherSettings => ({
  ...windowSettings(options, {
    maxInFlight: 256,
    closeTimeoutMillis: connection.settings.closeTimeoutMillis,
    confirm: checkChoice("confirm", options.confirm ?? true, [true, false])
  }),
  defaults: options.defaults ?? undefined
})
