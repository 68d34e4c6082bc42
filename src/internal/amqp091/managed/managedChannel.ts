/** A channel that survives closes and outages: a caller gets the open raw channel, or a new one with the same settings. */
import * as Effect from "effect/Effect"
import type { ChannelClosed, RequestError } from "../../../AmqpError.js"
import { Lock } from "../../effect/lock.js"
import { channelClosedHere } from "../../errors/closed.js"
import type { RawChannel } from "../raw/rawChannel.js"
import type { RawConnection } from "../raw/rawConnection.js"
import type { CallError } from "../raw/requests.js"
import type { ManagedConnection } from "./managedConnection.js"
import { isChannelRefusal, mayHaveCaused } from "./refusals.js"

/** Whether a request may be sent again when it is unknown whether the first one took effect. */
export type Repeat = "repeatable" | "once"

export interface ManagedChannelOptions {
  /** Runs on each raw channel before it is used. */
  readonly prepare?: (rawChannel: RawChannel) => Effect.Effect<void, CallError>
  /** A channel on a given raw connection ends with that. Default `"main"`. */
  readonly socket?: "main" | "publishing" | RawConnection
}

export class ManagedChannel {
  private rawChannel: RawChannel | undefined = undefined
  private closed: ChannelClosed | undefined = undefined
  private readonly opening = new Lock()

  constructor(
    readonly connection: ManagedConnection,
    private readonly options: ManagedChannelOptions = {}
  ) {}

  get current(): RawChannel | undefined {
    return this.rawChannel?.closed === undefined ? this.rawChannel : undefined
  }

  /** An open raw channel. It waits out an outage, with no deadline of its own. */
  readonly acquire: Effect.Effect<RawChannel, RequestError> = Effect.suspend(() =>
    this.current === undefined ? this.opening.around(this.open) : Effect.succeed(this.current)
  )

  /** Runs a request under the deadline, and again on a new raw channel if it was lost through no fault of its own. */
  call<A>(
    method: string,
    repeat: Repeat,
    request: (rawChannel: RawChannel) => Effect.Effect<A, CallError>,
    queue?: string
  ): Effect.Effect<A, RequestError> {
    const attempt: Effect.Effect<A, RequestError> = Effect.flatMap(this.acquire, (rawChannel) =>
      Effect.catchAll(request(rawChannel), (error) => {
        if (error._tag === "Discarded")
          return error.mayTakeEffect && repeat === "once" ? Effect.fail(error.closed) : attempt
        const isLost =
          error._tag === "ConnectionClosed" && repeat === "repeatable" && !mayHaveCaused(error, method, queue)
        return isLost ? attempt : Effect.fail(error)
      })
    )
    return this.connection.withDeadline(method, attempt)
  }

  get close(): Effect.Effect<void> {
    return Effect.suspend(() => {
      this.closed ??= channelClosedHere("ClosedByApplication", "The channel's scope has been closed")
      this.connection.changes.notify()
      return this.rawChannel?.closeAndWait ?? Effect.void
    })
  }

  private get open(): Effect.Effect<RawChannel, RequestError> {
    const { connection } = this
    const { socket: wanted = "main" } = this.options
    const socket = () =>
      wanted === "main"
        ? connection.rawConnection
        : wanted === "publishing"
          ? connection.sockets.forPublishing()
          : wanted
    const isDecided = () => (connection.ended ?? this.closed ?? socket()) !== undefined
    return Effect.flatMap(connection.changes.until(isDecided), () => {
      const ended = connection.ended ?? this.closed ?? (typeof wanted === "object" ? wanted.closed : undefined)
      if (ended !== undefined) return Effect.fail(ended)
      if (this.current !== undefined) return Effect.succeed(this.current)
      const rawConnection = socket()
      if (rawConnection === undefined) return this.open
      const adopt = (rawChannel: RawChannel) =>
        Effect.map(this.options.prepare?.(rawChannel) ?? Effect.void, () => {
          if (this.closed === undefined) this.rawChannel = rawChannel
          else rawChannel.close()
        })
      return Effect.matchEffect(rawConnection.openChannel(adopt), {
        onSuccess: () => this.open,
        onFailure: (error) =>
          error._tag === "Discarded" ||
          (error._tag === "ConnectionClosed" && rawConnection.closed && !isChannelRefusal(error))
            ? this.open
            : Effect.fail(error)
      })
    })
  }
}
