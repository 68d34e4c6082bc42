/** A channel that outlives its lives: whoever needs one gets the open one, or a new one with the same settings. */
import * as Effect from "effect/Effect"
import type { ChannelClosed, ConnectionClosed, RequestError } from "../../AmqpError.js"
import type { ChannelLife } from "../link/ChannelLife.js"
import type { CallError } from "../link/Requests.js"
import { channelClosedHere, isBrokerComplaint } from "../shared/errors.js"
import { Lock } from "../shared/Lock.js"
import type { Session } from "./Session.js"

/** Whether a request may be sent again when it is unknown whether the first one took effect. */
export type Repeat = "repeatable" | "once"

/** Sending such a request again would take the next connection down too. */
export const mayHaveCaused = (closed: ConnectionClosed, method: string): boolean =>
  isBrokerComplaint(closed) && (closed.method === undefined || closed.method === method)

const NOT_ALLOWED = 530

/** The broker closes the connection of a user who is over its limit of channels. */
const isChannelRefusal = ({ method, replyCode }: ConnectionClosed): boolean =>
  method === "channel.open" && replyCode === NOT_ALLOWED

export class ManagedChannel {
  private life: ChannelLife | undefined = undefined
  private closed: ChannelClosed | undefined = undefined
  private readonly opening = new Lock()

  constructor(
    readonly session: Session,
    private readonly prepare: (life: ChannelLife) => Effect.Effect<void, CallError> = () => Effect.void
  ) {}

  get current(): ChannelLife | undefined {
    return this.life?.closed === undefined ? this.life : undefined
  }

  /** An open life. It waits out an outage, with no deadline of its own. */
  readonly acquire: Effect.Effect<ChannelLife, RequestError> = Effect.suspend(() =>
    this.current === undefined ? this.opening.around(this.open) : Effect.succeed(this.current)
  )

  /** Runs a request under the deadline, and again on a new life if it was lost through no fault of its own. */
  call<A>(
    method: string,
    repeat: Repeat,
    request: (life: ChannelLife) => Effect.Effect<A, CallError>
  ): Effect.Effect<A, RequestError> {
    const attempt: Effect.Effect<A, RequestError> = Effect.flatMap(this.acquire, (life) =>
      Effect.catchAll(request(life), (error) => {
        if (error._tag === "Discarded")
          return error.mayTakeEffect && repeat === "once" ? Effect.fail(error.closed) : attempt
        const isLost = error._tag === "ConnectionClosed" && repeat === "repeatable" && !mayHaveCaused(error, method)
        return isLost ? attempt : Effect.fail(error)
      })
    )
    return this.session.withDeadline(method, attempt)
  }

  get close(): Effect.Effect<void> {
    return Effect.suspend(() => {
      this.closed ??= channelClosedHere("ClosedByApplication", "The channel's scope has been closed")
      this.session.changes.notify()
      return this.life?.closeAndWait ?? Effect.void
    })
  }

  private get open(): Effect.Effect<ChannelLife, RequestError> {
    const { session } = this
    const isDecided = () => (session.ended ?? this.closed ?? session.link) !== undefined
    return Effect.flatMap(session.changes.until(isDecided), () => {
      const { link } = session
      const ended = session.ended ?? this.closed
      if (ended !== undefined) return Effect.fail(ended)
      if (this.current !== undefined) return Effect.succeed(this.current)
      if (link === undefined) return this.open
      const adopt = (life: ChannelLife) =>
        Effect.map(this.prepare(life), () => {
          if (this.closed === undefined) this.life = life
          else life.close()
        })
      return Effect.matchEffect(link.openChannel(adopt), {
        onSuccess: () => this.open,
        onFailure: (error) =>
          error._tag === "Discarded" || (error._tag === "ConnectionClosed" && link.closed && !isChannelRefusal(error))
            ? this.open
            : Effect.fail(error)
      })
    })
  }
}
