/**
 * The errors of this library. Each is tagged, so `Effect.catchTag` picks it, and none holds a secret.
 *
 * @module
 */
import * as Data from "effect/Data"

/**
 * What became of a message whose publish failed.
 *
 * - `"NotSent"`: it never reached a queue, and never will. Sending it again makes no duplicate.
 * - `"Refused"`: the broker answered that it did not take it.
 * - `"MayHaveArrived"`: it was sent and no answer came. Sending it again may make a duplicate.
 */
export type Outcome = "NotSent" | "Refused" | "MayHaveArrived"

const outcomeText: Readonly<Record<Outcome, string>> = {
  NotSent: "The message was not sent.",
  Refused: "The message was refused.",
  MayHaveArrived: "The message may have arrived."
}

const sentences = (...parts: ReadonlyArray<string | undefined>): string =>
  parts
    .filter((part) => part !== undefined && part !== "")
    .map((part) => (part!.endsWith(".") ? part : `${part}.`))
    .join(" ")

const route = (exchange: string, routingKey: string): string =>
  exchange === "" ? `queue "${routingKey}"` : `exchange "${exchange}" with routing key "${routingKey}"`

/** An argument or an option that cannot be used. Nothing was sent, and the connection goes on working. */
export class InvalidInput extends Data.TaggedError("InvalidInput")<{
  /** The path of the offending value, such as `headers.price`. */
  readonly field: string
  /** The rule or limit that it breaks. */
  readonly problem: string
}> {
  readonly outcome = "NotSent" as const

  override get message(): string {
    return `${this.field} ${this.problem}`
  }
}

/** Which part of TLS failed. */
export type TlsProblem = "UnknownCa" | "WrongName" | "Expired" | "ClientCertificateRequired" | "PlainPort" | "Other"

/** No connection could be opened. */
export class ConnectionFailed extends Data.TaggedError("ConnectionFailed")<{
  /** Scheme, host and port. */
  readonly endpoint: string
  readonly reason: "Refused" | "Unreachable" | "Timeout" | "Tls" | "NotAmqp" | "VirtualHost" | "Closed"
  readonly detail: string
  /** Set when the reason is `"Tls"`. */
  readonly tls?: TlsProblem | undefined
  /** Set when the broker itself turned the connection down. */
  readonly replyCode?: number | undefined
  readonly replyText?: string | undefined
  readonly cause?: unknown
}> {
  override get message(): string {
    return `Could not connect to ${this.endpoint}: ${this.detail}`
  }
}

/** The broker did not accept the login. */
export class AuthenticationFailed extends Data.TaggedError("AuthenticationFailed")<{
  readonly endpoint: string
  readonly detail: string
  /** The SASL mechanisms that the broker offers. */
  readonly offered: ReadonlyArray<string>
  readonly replyCode?: number | undefined
  readonly replyText?: string | undefined
}> {
  override get message(): string {
    return `Could not log in to ${this.endpoint}: ${this.detail}`
  }
}

/** A credentials provider could not supply a secret. */
export class CredentialsFailed extends Data.TaggedError("CredentialsFailed")<{
  readonly detail: string
  /** The HTTP status of the token server's answer. */
  readonly status?: number | undefined
  /** The OAuth 2 `error` code, such as `invalid_client`. */
  readonly error?: string | undefined
  /** The OAuth 2 `error_description`. */
  readonly errorDescription?: string | undefined
  readonly cause?: unknown
}> {
  override get message(): string {
    return `Could not get credentials: ${this.detail}`
  }
}

/** Why a connection could not be opened. */
export type ConnectError = ConnectionFailed | AuthenticationFailed | CredentialsFailed | InvalidInput

/** The connection ended, and the operation could not be carried over to a new one. */
export class ConnectionClosed extends Data.TaggedError("ConnectionClosed")<{
  /** `"protocol"` means that this client hung up on a peer that broke the protocol. */
  readonly closedBy: "application" | "broker" | "network" | "heartbeat" | "protocol"
  /** 0 if the connection ended without a close frame. */
  readonly replyCode: number
  readonly replyText: string
  /** The method that the broker blamed, such as `queue.declare`. */
  readonly method?: string | undefined
  /** Set once recovery has given up: why its last attempt failed. */
  readonly cause?: ConnectError | undefined
  /** Set when a publish or a commit failed. */
  readonly outcome?: Outcome | undefined
}> {
  override get message(): string {
    const what = {
      application: "The application closed the connection",
      broker: `The broker closed the connection with ${this.replyCode} ${this.replyText}`,
      network: `The connection was lost: ${this.replyText}`,
      heartbeat: `The connection was lost: ${this.replyText}`,
      protocol: `The connection was closed because the peer broke the protocol: ${this.replyText}`
    }[this.closedBy]
    return sentences(
      what,
      this.cause && `Recovery gave up. ${this.cause.message}`,
      this.outcome && outcomeText[this.outcome]
    )
  }
}

/**
 * Why a channel closed. The last three come from this client: the owner's scope was closed, the broker left a
 * request unanswered, or every channel number is in use. So does an `"Other"` with reply code 0.
 */
export type ChannelCloseReason =
  | "NotFound"
  | "AccessRefused"
  | "ResourceLocked"
  | "PreconditionFailed"
  | "ContentTooLarge"
  | "NoRoute"
  | "NoConsumers"
  | "Other"
  | "ClosedByApplication"
  | "Unresponsive"
  | "ChannelLimit"

const channelAdvice: Partial<Record<ChannelCloseReason, string>> = {
  NotFound: "Declare it first, or check its name and the virtual host",
  AccessRefused: "Check the user's permissions, and that the name is neither reserved nor in exclusive use",
  ResourceLocked: "Another connection holds this exclusive queue",
  ChannelLimit: "Close publishers, consumers or channels that are no longer needed, or open another connection"
}

/** The broker refused an operation by closing its channel. The connection is fine, and the next call gets a new one. */
export class ChannelClosed extends Data.TaggedError("ChannelClosed")<{
  readonly reason: ChannelCloseReason
  /** 0 if this client closed the channel. */
  readonly replyCode: number
  readonly replyText: string
  /** The method that failed, such as `queue.declare`. */
  readonly method?: string | undefined
  /** Set when a publish failed. */
  readonly outcome?: Outcome | undefined
}> {
  override get message(): string {
    const what =
      this.replyCode === 0
        ? this.replyText
        : `The broker closed the channel${this.method ? ` on ${this.method}` : ""}: ${this.replyCode} ${this.replyText}`
    return sentences(what, channelAdvice[this.reason], this.outcome && outcomeText[this.outcome])
  }
}

/** No answer came in time, to a request to the broker or to an RPC call. It may still take effect. */
export class RequestTimeout extends Data.TaggedError("RequestTimeout")<{
  /** The AMQP method, or the RPC call. */
  readonly operation: string
  readonly timeoutMillis: number
  /** What held it up, if that is known. */
  readonly detail?: string | undefined
}> {
  override get message(): string {
    return sentences(`No answer to ${this.operation} came within ${this.timeoutMillis} ms`, this.detail)
  }
}

/** Why a request to the broker, such as a declaration, can fail. */
export type RequestError = ChannelClosed | ConnectionClosed | RequestTimeout | InvalidInput

interface PublishFailure {
  readonly exchange: string
  readonly routingKey: string
  readonly outcome: Outcome
}

/** A queue refused the message. If it was routed to several queues, the others may have stored it. */
export class PublishNacked extends Data.TaggedError("PublishNacked")<PublishFailure> {
  override get message(): string {
    return sentences(
      `The broker nacked a message for ${route(this.exchange, this.routingKey)}: a queue is full or has failed`,
      outcomeText[this.outcome]
    )
  }
}

/** A mandatory message was routed to no queue. */
export class PublishReturned extends Data.TaggedError("PublishReturned")<
  PublishFailure & { readonly replyCode: number; readonly replyText: string }
> {
  override get message(): string {
    return sentences(
      `The broker returned a message for ${route(this.exchange, this.routingKey)}: ${this.replyCode} ${this.replyText}`,
      this.exchange === "" ? "Declare the queue first" : "Bind a queue to the exchange, or check the routing key",
      outcomeText[this.outcome]
    )
  }
}

/** A message was not confirmed in time. `outcome` tells whether it had been sent; if not, it never will be. */
export class PublishTimeout extends Data.TaggedError("PublishTimeout")<
  PublishFailure & {
    readonly timeoutMillis: number
    /** What held it up, if that is known. */
    readonly detail?: string | undefined
  }
> {
  override get message(): string {
    return sentences(
      `A message for ${route(this.exchange, this.routingKey)} was not confirmed within ${this.timeoutMillis} ms`,
      this.detail,
      outcomeText[this.outcome]
    )
  }
}

/** Why one message can fail. Each of these has an `outcome`. */
export type PublishError =
  | PublishNacked
  | PublishReturned
  | PublishTimeout
  | InvalidInput
  | (ChannelClosed & { readonly outcome: Outcome })
  | (ConnectionClosed & { readonly outcome: Outcome })

/**
 * Why an operation on a stream failed. `"Unavailable"` can pass, and is reported only if it lasts. `"Unsupported"` means
 * that the broker is too old for it.
 */
export type StreamFailureReason =
  | "NotFound"
  | "AccessRefused"
  | "PreconditionFailed"
  | "NoRoute"
  | "Unavailable"
  | "Unsupported"
  | "ClosedByApplication"

/** An operation of the stream protocol failed. The connection is fine. */
export class StreamFailed extends Data.TaggedError("StreamFailed")<{
  /** The stream, the partition or the super stream. Empty if the operation has none. */
  readonly stream: string
  readonly reason: StreamFailureReason
  /** The broker's response code, or 0 if the failure comes from this client. */
  readonly responseCode: number
  readonly detail: string
  /** Set when a publish failed. */
  readonly outcome?: Outcome | undefined
}> {
  override get message(): string {
    const what = this.stream === "" ? this.detail : `Stream "${this.stream}": ${this.detail}`
    return sentences(what, this.outcome && outcomeText[this.outcome])
  }
}

/** Why a request of the stream protocol can fail. */
export type StreamRequestError = StreamFailed | ConnectionClosed | RequestTimeout | InvalidInput

/** Why one message of a stream publisher can fail. Each of these has an `outcome`. */
export type StreamPublishError =
  | PublishTimeout
  | InvalidInput
  | (StreamFailed & { readonly outcome: Outcome })
  | (ConnectionClosed & { readonly outcome: Outcome })

/** Some of several messages failed. Those that are not listed were confirmed. */
export class BatchFailed<E extends { readonly message: string } = PublishError> extends Data.TaggedError(
  "BatchFailed"
)<{
  /** In ascending order of `index`, which counts from 0 in the batch, in the stream, or among the `send` calls. */
  readonly failures: ReadonlyArray<{ readonly index: number; readonly error: E }>
  /** From `flush` only: further failures that were logged, but too many to keep. */
  readonly omitted?: number | undefined
}> {
  override get message(): string {
    const count = this.failures.length + (this.omitted ?? 0)
    const first = this.failures[0]
    return sentences(
      `${count} ${count === 1 ? "message" : "messages"} failed`,
      first && `At index ${first.index}: ${first.error.message}`
    )
  }
}

/** The broker ended a consumer, and it was not resumed. */
export class ConsumerCancelled extends Data.TaggedError("ConsumerCancelled")<{
  readonly queue: string
  readonly consumerTag: string
  /**
   * `"Cancelled"` is the broker's `basic.cancel`, which gives no reason: the queue was deleted or, from RabbitMQ 4.3
   * on, a delivery was not settled in time. `"NotRecovered"` follows a lost connection.
   */
  readonly reason: "Cancelled" | "AckTimeout" | "NotRecovered"
  /** The close that ended the consumer, or kept it from resuming. */
  readonly cause?: ChannelClosed | ConnectionClosed | undefined
}> {
  override get message(): string {
    const why = {
      Cancelled: "was cancelled by the broker: the queue was deleted, or a delivery was not settled in time",
      AckTimeout: "was stopped by the broker, because a delivery was not settled in time",
      NotRecovered: "was not resumed after the connection was lost"
    }[this.reason]
    return sentences(`The consumer of queue "${this.queue}" ${why}`, this.cause?.message)
  }
}

/** Why a consumer can fail to start, or end by itself. */
export type ConsumeError = RequestError | ConsumerCancelled

/** A body could not be turned into the expected value, or is over the connection's `maxMessageSize`. */
export class DecodeFailed extends Data.TaggedError("DecodeFailed")<{
  readonly detail: string
  readonly messageId?: string | undefined
  /** Where the message is, if a `StreamConsumer` read it. */
  readonly stream?: string | undefined
  readonly offset?: number | undefined
  readonly cause?: unknown
}> {
  override get message(): string {
    const what = this.messageId === undefined ? "a message" : `message "${this.messageId}"`
    const where = this.offset === undefined ? "" : ` at offset ${this.offset} of stream "${this.stream}"`
    return `Could not decode ${what}${where}: ${this.detail}`
  }
}

/** Nobody serves the queue of an RPC call. The request reached no server. */
export class RpcUnserved extends Data.TaggedError("RpcUnserved")<{
  readonly queue: string
  readonly reason: "NoQueue" | "NoConsumer"
}> {
  override get message(): string {
    const why = this.reason === "NoQueue" ? "it does not exist" : "it has no consumer"
    return `Nobody serves queue "${this.queue}": ${why}. Start the server, or check the name.`
  }
}

/** The server's handler failed on an RPC call. */
export class RpcFailed extends Data.TaggedError("RpcFailed")<{
  readonly queue: string
  /** The server's summary of its error. */
  readonly detail: string
}> {
  override get message(): string {
    return `The server of queue "${this.queue}" failed: ${this.detail}`
  }
}

/** The saved offset of a stream consumer could not be read. */
export class OffsetStoreFailed extends Data.TaggedError("OffsetStoreFailed")<{
  readonly key: string
  readonly detail: string
  readonly cause?: unknown
}> {
  override get message(): string {
    return `Could not read the stream offset under "${this.key}": ${this.detail}`
  }
}
