/**
 * Typed calls, on both sides. A reply that reports a failure has the header `x-rpc-error`, which is all that a caller
 * without the contract needs. With `x-rpc-error-encoded` too, its body is the error in the contract's format.
 */
import * as Cause from "effect/Cause"
import * as Effect from "effect/Effect"
import * as Option from "effect/Option"
import { type DecodeFailed, type InvalidInput, RpcFailed } from "../../../AmqpError.js"
import { headline } from "../../errors/summary.js"
import { decodeMessage, encodeMessage, type Format } from "../../message/codec.js"
import type { Message } from "../../message/message.js"
import type { Received } from "../../message/received.js"
import type { Delivery } from "../consuming/delivery.js"

const RPC_ERROR = "x-rpc-error"
const RPC_ERROR_ENCODED = "x-rpc-error-encoded"

/** The formats of a typed call: each a `Schema`, for JSON, or a codec. */
export interface Contract<Request, Response, RequestI, ResponseI, R, Failure = never, FailureI = never> {
  readonly request: Format<Request, RequestI, R>
  readonly response: Format<Response, ResponseI, R>
  /** The handler's errors that the caller gets as they are. Any other reaches it as `RpcFailed`. */
  readonly error?: Format<Failure, FailureI, R> | undefined
}

/** The handler still fails with a declared error, so that what wraps it, such as a transaction, sees a failure. */
const declared = new WeakMap<Delivery, { readonly error: unknown; readonly reply: Message }>()

/** The reply for a failure, if that is an error of the contract and nothing else went wrong. */
export const declaredErrorReply = (request: Delivery, cause: Cause.Cause<unknown>): Message | undefined => {
  const noted = declared.get(request)
  const isNoted = Option.exists(Cause.failureOption(cause), (error) => error === noted?.error)
  return isNoted && !Cause.isDie(cause) ? noted?.reply : undefined
}

/** Nobody chose a defect's text for the caller's eyes. */
export const failureReply = (cause: Cause.Cause<unknown>): Message => {
  const error = Cause.failureOption(cause)
  const detail = Option.isSome(error) ? headline(Cause.fail(error.value)) : "An unexpected error. See the server's log"
  return { body: "", headers: { [RPC_ERROR]: detail } }
}

export const typedHandler =
  <Request, Response, RequestI, ResponseI, FormatR, Failure, FailureI, E, R>(
    contract: Contract<Request, Response, RequestI, ResponseI, FormatR, Failure, FailureI>,
    handler: (request: Request, delivery: Delivery) => Effect.Effect<Response, E, R>
  ) =>
  (delivery: Delivery): Effect.Effect<Message, E | DecodeFailed | InvalidInput, R | FormatR> => {
    const note = (error: E) =>
      contract.error === undefined
        ? Effect.void
        : encodeMessage(contract.error, {
            body: error as unknown as Failure,
            headers: { ...failureReply(Cause.fail(error)).headers, [RPC_ERROR_ENCODED]: true }
          }).pipe(
            Effect.map((reply) => void declared.set(delivery, { error, reply })),
            // The format does not cover this error.
            Effect.catchAll(() => Effect.void)
          )
    return decodeMessage(contract.request, delivery).pipe(
      Effect.flatMap((request) => Effect.tapError(handler(request, delivery), note)),
      Effect.flatMap((body) => encodeMessage(contract.response, { body }))
    )
  }

export const checkReply = (queue: string, reply: Received): Effect.Effect<Received, RpcFailed> => {
  const detail = reply.headers[RPC_ERROR]
  return typeof detail === "string" ? Effect.fail(new RpcFailed({ queue, detail })) : Effect.succeed(reply)
}

/** An error that the caller's format cannot read, as from a newer server, stays `RpcFailed`. */
export const decodeReply = <Request, Response, RequestI, ResponseI, R, Failure, FailureI>(
  { error, response }: Contract<Request, Response, RequestI, ResponseI, R, Failure, FailureI>,
  queue: string,
  reply: Received
): Effect.Effect<Response, Failure | RpcFailed | DecodeFailed, R> =>
  Effect.matchEffect(checkReply(queue, reply), {
    onSuccess: () => decodeMessage(response, reply),
    onFailure: (failed): Effect.Effect<never, Failure | RpcFailed, R> =>
      error === undefined || reply.headers[RPC_ERROR_ENCODED] !== true
        ? Effect.fail(failed)
        : Effect.flatMap(
            Effect.mapError(decodeMessage(error, reply), () => failed),
            Effect.fail
          )
  })
