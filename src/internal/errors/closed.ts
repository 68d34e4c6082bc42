/** The errors for a channel or a connection that has closed. */
import {
  ChannelClosed,
  type ChannelCloseReason,
  ConnectionClosed,
  type Outcome,
  type PublishError
} from "../../AmqpError.js"

/** What ends one raw channel. */
export type Closed = ChannelClosed | ConnectionClosed

export const channelClosedHere = (reason: ChannelCloseReason, replyText: string): ChannelClosed =>
  new ChannelClosed({ reason, replyCode: 0, replyText })

export const closedByApplication = (): ConnectionClosed =>
  new ConnectionClosed({ closedBy: "application", replyCode: 200, replyText: "closed by the application" })

export const amendClose = (
  closed: ConnectionClosed,
  amendment: Pick<ConnectionClosed, "cause" | "outcome">
): ConnectionClosed => {
  const { cause, closedBy, method, replyCode, replyText } = closed
  return new ConnectionClosed({ closedBy, replyCode, replyText, method, cause, ...amendment })
}

/** A copy of a close that also tells what became of a message. */
export const withOutcome = (closed: Closed, outcome: Outcome): PublishError => {
  if (closed._tag === "ConnectionClosed") return amendClose(closed, { outcome }) as PublishError
  const { method, reason, replyCode, replyText } = closed
  return new ChannelClosed({ reason, replyCode, replyText, method, outcome }) as PublishError
}

const FRAME_ERROR = 501

const messageOf = (error: unknown): string => (error instanceof Error ? error.message : "the transport failed")

export const protocolBroken = (error: unknown): ConnectionClosed =>
  new ConnectionClosed({ closedBy: "protocol", replyCode: FRAME_ERROR, replyText: messageOf(error) })

export const networkLost = (error: unknown): ConnectionClosed =>
  new ConnectionClosed({
    closedBy: "network",
    replyCode: 0,
    replyText: error === undefined ? "the peer closed the socket" : messageOf(error)
  })

export const heartbeatsMissed = (seconds: number): ConnectionClosed =>
  new ConnectionClosed({
    closedBy: "heartbeat",
    replyCode: 0,
    replyText: `the broker sent nothing, not even a heartbeat, for ${seconds} s`
  })
