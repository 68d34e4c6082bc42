/** The errors for the broker's `channel.close` and `connection.close`. */
import { ChannelClosed, type ChannelCloseReason, ConnectionClosed } from "../../../AmqpError.js"
import type { Closed } from "../../errors/closed.js"
import { type Arguments, methodName } from "../wire/methods.js"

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

/** How RabbitMQ before 4.3 ends a consumer that has left a delivery unsettled for too long. */
export const isAckTimeout = (closed: Closed): boolean =>
  closed._tag === "ChannelClosed" && /delivery acknowledgement on channel \d+ timed out/.test(closed.replyText)

const CONNECTION_FORCED = 320

/** Whether the broker closed the connection over something that this client sent, and may do so again. */
export const blamesClient = (closed: Closed): boolean =>
  closed._tag === "ConnectionClosed" && closed.closedBy === "broker" && closed.replyCode !== CONNECTION_FORCED
