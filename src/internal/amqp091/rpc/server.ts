/** Turns a function from requests to replies into a consumer's handler. */
import * as Cause from "effect/Cause"
import * as Effect from "effect/Effect"
import type { PublishError } from "../../../AmqpError.js"
import type { Properties } from "../../data/properties.js"
import { failureMetricsOf, type MetricOptions } from "../../handlers/options.js"
import type { Body, Message } from "../../message/message.js"
import type { Delivery } from "../consuming/delivery.js"
import { logFailure } from "../consuming/failureHandler.js"
import type { ManagedConnection } from "../managed/managedConnection.js"
import { type Connection, currentConnection } from "../managed/service.js"
import { DIRECT_REPLY_TO } from "../publishing/brokerRules.js"
import { publishAside, publishShared } from "../publishing/publisher.js"
import { snapshotMessage } from "../publishing/snapshots.js"
import { declaredErrorReply, failureReply } from "./contract.js"

/** A request or a reply. The library sets `replyTo` and `correlationId`. */
export interface RpcMessage extends Omit<Properties, "correlationId" | "replyTo"> {
  readonly body: Body
}

/** Answers a request, with a body alone or with properties too. */
export type RpcHandler<E, R> = (request: Delivery) => Effect.Effect<Body | RpcMessage, E, R>

const messageOf = (reply: Body | RpcMessage): RpcMessage =>
  typeof reply === "object" && reply !== null && "body" in reply ? reply : { body: reply }

/** The broker refuses a reply that is too large or names another user. The caller can still be told so. */
const isUnsendable = (error: PublishError): boolean =>
  error._tag === "InvalidInput" ||
  (error._tag === "ChannelClosed" && error.reason === "PreconditionFailed" && error.outcome === "Refused")

/** Erlang's external form of a process id: its tag, its node's name as an atom, and numbers of a fixed size. */
const isProcessId = (term: Buffer): boolean => {
  if (term.length < 5 || term[0] !== 131) return false
  const numbers = term[1] === 88 ? 12 : term[1] === 103 ? 9 : NaN
  const atom = term[2] === 100 || term[2] === 118 ? 3 + term.readUInt16BE(3) : term[2] === 119 ? 2 + term[3]! : NaN
  return term.length === 2 + atom + numbers
}

/** RabbitMQ's own direct-reply addresses hold an encoded Erlang term. It closes the connection over a malformed one. */
const isOddDirectAddress = (connection: ManagedConnection, address: string): boolean =>
  address.startsWith(`${DIRECT_REPLY_TO}.`) &&
  connection.latest.negotiated.serverProperties.product === "RabbitMQ" &&
  !isProcessId(Buffer.from(/^\.([A-Za-z\d+/]+=*)\../.exec(address.slice(DIRECT_REPLY_TO.length))?.[1] ?? "", "base64"))

/** While the request is outstanding, a reply that the broker has not been given yet is worth waiting for. */
const sendReply = (
  connection: ManagedConnection,
  request: Delivery,
  message: Message
): Effect.Effect<void, PublishError> =>
  isOddDirectAddress(connection, message.routingKey!)
    ? publishAside(connection, message)
    : Effect.retry(
        Effect.suspend(() => publishShared(connection, message, undefined)),
        {
          while: (error) =>
            error._tag === "PublishTimeout" &&
            error.outcome === "NotSent" &&
            request.status === "Unsettled" &&
            !connection.isClosing
        }
      )

/** A request runs once: whether its handler fails or its reply is refused, that is logged, and it is acked. */
export const replying =
  <E, R>(
    handler: RpcHandler<E, R>,
    options: MetricOptions
  ): ((request: Delivery) => Effect.Effect<void, PublishError, R | Connection>) =>
  (request) => {
    const { correlationId, replyTo } = request
    const send = (reply: RpcMessage) =>
      replyTo === undefined || replyTo === ""
        ? Effect.void
        : Effect.flatMap(currentConnection, (connection) =>
            // Not mandatory: a caller that has gone is no failure of the server.
            sendReply(connection, request, {
              persistent: false,
              ...reply,
              exchange: "",
              routingKey: replyTo,
              correlationId,
              mandatory: false
            })
          )
    const report = (cause: Cause.Cause<unknown>) =>
      Effect.flatMap(currentConnection, ({ background }) => {
        failureMetricsOf(background, request.queue, options).count("handlerFailures")
        return Effect.zipRight(logFailure([request], "The caller is told.", cause), send(failureReply(cause)))
      })
    const answer = (reply: Body | RpcMessage) =>
      Effect.catchIf(send(snapshotMessage(messageOf(reply))), isUnsendable, (error) => report(Cause.fail(error)))
    return Effect.matchCauseEffect(
      Effect.suspend(() => handler(request)),
      {
        onFailure: (cause) => {
          const reply = declaredErrorReply(request, cause)
          return reply === undefined ? report(cause) : answer(reply)
        },
        onSuccess: answer
      }
    ).pipe(
      // A reply that was cut off by a shutdown is left to the next server.
      Effect.catchIf(
        (error) =>
          request.status === "Unsettled" && !(error._tag === "ConnectionClosed" && error.closedBy === "application"),
        (error) =>
          logFailure(
            [request],
            `Its reply to "${replyTo}" was not confirmed, and it is not run again.`,
            Cause.fail(error)
          )
      )
    )
  }
