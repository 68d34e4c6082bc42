/** Making and reading errors. */
import * as Cause from "effect/Cause"
import * as Predicate from "effect/Predicate"
import {
  ChannelClosed,
  type ChannelCloseReason,
  ConnectionClosed,
  type Outcome,
  type PublishError
} from "../../AmqpError.js"
import { type Arguments, methodName } from "../amqp091/wire/methods.js"

/** What ends one raw channel. */
export type Closed = ChannelClosed | ConnectionClosed

const reasons: Readonly<Record<number, ChannelCloseReason>> = {
  311: "ContentTooLarge",
  312: "NoRoute",
  313: "NoConsumers",
  403: "AccessRefused",
  404: "NotFound",
  405: "ResourceLocked",
  406: "PreconditionFailed"
}

const fromClose = ({ classId, methodId, replyCode, replyText }: Arguments<"channel.close">) => ({
  replyCode,
  replyText,
  method: methodName(classId, methodId)
})

export const channelClosedByBroker = (close: Arguments<"channel.close">): ChannelClosed =>
  new ChannelClosed({ reason: reasons[close.replyCode] ?? "Other", ...fromClose(close) })

export const connectionClosedByBroker = (close: Arguments<"connection.close">): ConnectionClosed =>
  new ConnectionClosed({ closedBy: "broker", ...fromClose(close) })

export const channelClosedHere = (reason: ChannelCloseReason, replyText: string): ChannelClosed =>
  new ChannelClosed({ reason, replyCode: 0, replyText })

export const closedByApplication = (): ConnectionClosed =>
  new ConnectionClosed({ closedBy: "application", replyCode: 200, replyText: "closed by the application" })

/** How RabbitMQ before 4.3 ends a consumer that has left a delivery unsettled for too long. */
export const isAckTimeout = (closed: Closed): boolean =>
  closed._tag === "ChannelClosed" && /delivery acknowledgement on channel \d+ timed out/.test(closed.replyText)

const CONNECTION_FORCED = 320

/** Whether the broker closed the connection over something that this client sent, and may do so again. */
export const blamesClient = (closed: Closed): boolean =>
  closed._tag === "ConnectionClosed" && closed.closedBy === "broker" && closed.replyCode !== CONNECTION_FORCED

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

/** The tag or the class of an error. */
export const errorType = (error: unknown): string => {
  if (Predicate.hasProperty(error, "_tag") && typeof error._tag === "string") return error._tag
  return error instanceof Error ? error.name : "Error"
}

const SUMMARY_LENGTH = 500

/** One short line about a handler's failure, for a header. It has no stack trace. */
export const summarize = (cause: Cause.Cause<unknown>): string => {
  const error = Cause.squash(cause)
  const message = Predicate.hasProperty(error, "message") ? error.message : error
  const text = typeof message === "string" || typeof message === "number" ? String(message) : ""
  const line = `${errorType(error)}${text === "" ? "" : `: ${text}`}`.slice(0, SUMMARY_LENGTH)
  return line.replace(/\s+/g, " ").replace(/\p{Surrogate}$/u, "")
}
