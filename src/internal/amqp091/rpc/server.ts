/** Turns a function from requests to replies into a consumer's handler. */
import * as Cause from "effect/Cause"
import * as Effect from "effect/Effect"
import type { PublishError } from "../../../AmqpError.js"
import type { Properties } from "../../data/properties.js"
import { summarize } from "../../errors/summary.js"
import type { Format } from "../../message/codec.js"
import type { Body } from "../../message/message.js"
import type { Delivery } from "../consuming/delivery.js"
import { logFailure } from "../consuming/failureHandler.js"
import { type Connection, currentConnection } from "../managed/service.js"
import { publishShared } from "../publishing/publisher.js"
import { snapshotMessage } from "../publishing/snapshots.js"
import { blamesClient } from "../raw/closeErrors.js"

/** The header in which a server reports that its handler failed. */
export const RPC_ERROR = "x-rpc-error"

/** A request or a reply. The library sets `replyTo` and `correlationId`. */
export interface RpcMessage extends Omit<Properties, "correlationId" | "replyTo"> {
  readonly body: Body
}

/** The formats of a typed call: each a `Schema`, for JSON, or a codec. */
export interface Contract<Request, Response, RequestI, ResponseI, R> {
  readonly request: Format<Request, RequestI, R>
  readonly response: Format<Response, ResponseI, R>
}

/** Answers a request, with a body alone or with properties too. */
export type RpcHandler<E, R> = (request: Delivery) => Effect.Effect<Body | RpcMessage, E, R>

const messageOf = (reply: Body | RpcMessage): RpcMessage =>
  typeof reply === "object" && reply !== null && "body" in reply ? reply : { body: reply }

/** The broker refuses a reply that is too large or names another user, and would do so each time. */
const isUnsendable = (error: PublishError): boolean =>
  error._tag === "InvalidInput" ||
  (error._tag === "ChannelClosed" && error.reason === "PreconditionFailed" && error.outcome === "Refused")

const answer = <E, R>(
  handler: RpcHandler<E, R>,
  request: Delivery
): Effect.Effect<void, PublishError, R | Connection> => {
  const { correlationId, replyTo } = request
  const send = (reply: RpcMessage) =>
    replyTo === undefined || replyTo === ""
      ? Effect.void
      : Effect.flatMap(currentConnection, (connection) => {
          // Not mandatory: a caller that has gone is no failure of the server.
          const message = {
            persistent: false,
            ...reply,
            exchange: "",
            routingKey: replyTo,
            correlationId,
            mandatory: false
          }
          return Effect.uninterruptibleMask((restore) => publishShared(connection, message, undefined, restore))
        })
  const report = (cause: Cause.Cause<unknown>) =>
    Effect.zipRight(
      logFailure([request], "The caller is told.", cause),
      Effect.catchTag(send({ body: "", headers: { [RPC_ERROR]: summarize(cause) } }), "InvalidInput", () => Effect.void)
    )
  return Effect.matchCauseEffect(
    Effect.suspend(() => handler(request)),
    {
      onFailure: report,
      onSuccess: (reply) =>
        Effect.catchIf(send(snapshotMessage(messageOf(reply))), isUnsendable, (error) => report(Cause.fail(error)))
    }
  )
}

const MAX_UNANSWERABLE = 1024

const keyOf = ({ correlationId, replyTo }: Delivery): string => `${replyTo}\n${correlationId}`

/**
 * The requests over whose reply the broker has closed the connection, as it does for a malformed direct-reply address.
 * That leaves no way to ack them, so they are recognised when they come again.
 */
class Unanswerable {
  private readonly keys = new Set<string>()

  has(request: Delivery): boolean {
    return this.keys.has(keyOf(request))
  }

  review(request: Delivery, error: PublishError): void {
    if (error._tag !== "ConnectionClosed" || !blamesClient(error)) return
    this.keys.add(keyOf(request))
    if (this.keys.size > MAX_UNANSWERABLE) this.keys.delete(this.keys.values().next().value!)
  }
}

/** A failed handler is answered and acked. Only a reply that cannot be sent for now has the request handled again. */
export const replying = <E, R>(
  handler: RpcHandler<E, R>
): ((request: Delivery) => Effect.Effect<void, PublishError, R | Connection>) => {
  const unanswerable = new Unanswerable()
  return (request) => {
    if (request.redelivered && unanswerable.has(request)) {
      const why = Cause.fail(`A reply to "${request.replyTo}" makes the broker close the connection`)
      return logFailure([request], "It is dropped.", why)
    }
    return Effect.tapError(answer(handler, request), (error) => Effect.sync(() => unanswerable.review(request, error)))
  }
}
