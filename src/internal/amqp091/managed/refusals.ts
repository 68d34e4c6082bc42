/** Tells the refusals that pass by themselves from those that are final. The broker's text is often the only sign. */
import type { ConnectionClosed, RequestError } from "../../../AmqpError.js"
import type { RawConnection } from "../raw/rawConnection.js"

const INTERNAL_ERROR = 541
const LEAST_RETRY_WINDOW_MILLIS = 60_000

export const isNotFound = (error: RequestError): boolean =>
  error._tag === "ChannelClosed" && error.reason === "NotFound"

/** The queue exists, but the node that holds it is away, or this node's replica of a stream has yet to start. */
export const isQueueDown = (error: RequestError): boolean =>
  error._tag === "ChannelClosed" &&
  /down or inaccessible|due to timeout|process is stopped|has crashed|replica on the local node/.test(error.replyText)

/** Until the broker notices that the old connection is dead, that still holds its exclusive queues and consumers. */
export const isHeldByAnother = (error: RequestError): boolean =>
  error._tag === "ChannelClosed" && (error.reason === "ResourceLocked" || /in exclusive use/.test(error.replyText))

export const isTransient = (error: RequestError): boolean =>
  error._tag === "RequestTimeout" || isHeldByAnother(error) || isQueueDown(error)

/** How long the broker may take to notice a dead connection: three heartbeat intervals, and some. */
export const retryWindowMillis = (rawConnection: RawConnection): number =>
  Math.max(3000 * rawConnection.negotiated.heartbeatSeconds + 10_000, LEAST_RETRY_WINDOW_MILLIS)

/**
 * Decides whether to give up an entity over which the broker has closed the whole connection, lest it take every later
 * one down too. A cluster that is electing a leader does that with an internal error, so those get time to pass.
 */
export class CloseLoopGuard {
  private since: number | undefined = undefined

  isFinal({ replyCode, replyText }: ConnectionClosed, now: number): boolean {
    if (replyCode !== INTERNAL_ERROR || /deprecated/.test(replyText)) return true
    if (now - (this.since ??= now) < LEAST_RETRY_WINDOW_MILLIS) return false
    this.clear()
    return true
  }

  clear(): void {
    this.since = undefined
  }
}

const NOT_ALLOWED = 530

/** The broker closes the connection of a user who is over its limit of channels. */
export const isChannelRefusal = ({ method, replyCode }: ConnectionClosed): boolean =>
  method === "channel.open" && replyCode === NOT_ALLOWED
