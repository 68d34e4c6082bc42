/** Calls over direct reply-to. A reply comes to the raw channel that sent its request, or not at all. */
import { randomUUID } from "node:crypto"
import * as Deferred from "effect/Deferred"
import type * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Fiber from "effect/Fiber"
import type * as Scope from "effect/Scope"
import { makeDeferred } from "#effect/fibers"
import {
  type DecodeFailed,
  InvalidInput,
  type PublishError,
  type PublishNacked,
  type RequestError,
  RequestTimeout,
  type RpcFailed,
  RpcUnserved
} from "../../../AmqpError.js"
import type { Table } from "../../data/table.js"
import { Lock } from "../../effect/lock.js"
import { withTimeout } from "../../effect/time.js"
import { withOutcome } from "../../errors/closed.js"
import { checkMillis, validate } from "../../errors/validate.js"
import { encodeMessage } from "../../message/codec.js"
import { bytesOf, withTraceContext } from "../../message/message.js"
import type { Received } from "../../message/received.js"
import { PendingPublish } from "../../publishing/pendingPublish.js"
import type { PublishWindow } from "../../publishing/publishWindow.js"
import { type Named, nameOf } from "../../topology/named.js"
import { oversizeOf, ReceivedMessage } from "../consuming/delivery.js"
import type { ManagedConnection } from "../managed/managedConnection.js"
import { DIRECT_REPLY_TO } from "../publishing/brokerRules.js"
import { type PublisherOptions, publisherSettings, type PublisherSettings } from "../publishing/options.js"
import { openPublishing } from "../publishing/publisher.js"
import { snapshotMessage } from "../publishing/snapshots.js"
import type { RawChannel } from "../raw/rawChannel.js"
import type { QueueRef } from "../state/topologyRecord.js"
import { queueRef } from "../topology/queueRef.js"
import type { Frame } from "../wire/methodCodec.js"
import { MAX_TTL_MILLIS } from "../wire/protocol.js"
import { traceCall } from "./callSpan.js"
import { ConsumerProbe } from "./consumerProbe.js"
import { checkReply, type Contract, decodeReply } from "./contract.js"
import type { RpcMessage } from "./server.js"

/** Options for one call. */
export interface RpcCallOptions {
  /** From the call to its reply. A request that no server has taken by then expires. Default 30 seconds. */
  readonly timeout?: Duration.DurationInput | undefined
}

/** The options of an RPC client. */
export interface ClientOptions
  extends RpcCallOptions, Pick<PublisherOptions, "maxInFlight" | "maxInFlightBytes" | "tracing"> {
  /**
   * Whether a call fails with `RpcUnserved` once its queue has had no consumer for a second. With `false` the request
   * waits in the queue until its timeout. Default `true`.
   */
  readonly requireConsumer?: boolean | undefined
}

/** Why a call can fail. After `RequestTimeout` or a close, the server may have handled the request all the same. */
export type RpcError = RequestError | RpcUnserved | RpcFailed | PublishNacked | DecodeFailed

/** Makes any number of calls at a time. A request is never sent twice. */
export interface Client {
  /** Sends a request to a queue, and waits for the reply. */
  readonly call: (queue: Named, request: RpcMessage, options?: RpcCallOptions) => Effect.Effect<Received, RpcError>
  /** Like `call`, with the request encoded and the reply decoded. It also fails with the errors of the contract. */
  readonly callAs: <Request, Response, RequestI, ResponseI, R, Failure = never, FailureI = never>(
    contract: Contract<Request, Response, RequestI, ResponseI, R, Failure, FailureI>,
    queue: Named,
    request: NoInfer<Request>,
    options?: RpcCallOptions
  ) => Effect.Effect<Response, RpcError | NoInfer<Failure>, R>
}

interface Pending {
  readonly window: PublishWindow
  readonly queue: string
  readonly reply: Deferred.Deferred<Received, RpcError>
  /** Until then its publish learns of a lost channel, and knows better whether it was sent. */
  isConfirmed: boolean
}

/** Long enough for a server that is starting, or recovering from the same outage. */
const GRACE_PAUSES_MILLIS = [20, 40, 80, 160, 300, 400]

/** No broker is set to refuse a body of this size. */
const SAFE_BODY_SIZE = 1024

/**
 * A request that the broker refuses closes its channel, and with that the reply address of every call that is under way.
 * So a request that is larger than any before it, or names a user, goes on a channel of its own.
 */
class Caller {
  private window!: PublishWindow
  private readonly pending = new Map<string, Pending>()
  private readonly consumerProbe: ConsumerProbe
  private largestConfirmed = SAFE_BODY_SIZE
  private readonly confirmedUsers = new Set<string | undefined>([undefined])
  /** Held until an untried request is confirmed, as that may vouch for the next. */
  private readonly trying = new Lock()

  constructor(
    private readonly connection: ManagedConnection,
    private readonly settings: PublisherSettings,
    private readonly options: ClientOptions
  ) {
    this.consumerProbe = new ConsumerProbe(connection)
  }

  get open(): Effect.Effect<void, RequestError, Scope.Scope> {
    return Effect.map(this.openChannel, (window) => void (this.window = window))
  }

  /** Gives the reply, also one that reports a failure. */
  call(
    named: Named,
    given: RpcMessage,
    options: RpcCallOptions | undefined,
    context: Table | undefined
  ): Effect.Effect<Received, RpcError> {
    return Effect.gen(this, function* () {
      // It is published only after the wait for a consumer, and the caller may reuse its buffer meanwhile.
      const request = snapshotMessage(given)
      const queue = yield* validate(() => queueRef(this.connection, named))
      if (typeof request !== "object" || request === null) {
        return yield* new InvalidInput({ field: "request", problem: "must be an object with a body" })
      }
      const timeoutMillis = yield* validate(() => timeoutOf(options?.timeout ?? this.options.timeout))
      const deadline = this.connection.background.now() + timeoutMillis
      const unserved = () => new RpcUnserved({ queue: queue.name, reason: "NoConsumer" })
      let isUnserved = false
      const served = Effect.gen(this, function* () {
        for (const pause of GRACE_PAUSES_MILLIS) {
          isUnserved = !(yield* this.consumerProbe.mayBeServed(queue))
          if (!isUnserved) return
          yield* Effect.sleep(pause)
        }
        return yield* unserved()
      })
      const traced = context ? { ...request, headers: withTraceContext(request.headers, context) } : request
      const exchange = Effect.suspend(() => this.route(queue, traced, deadline))
      const whole = this.options.requireConsumer === false ? exchange : Effect.zipRight(served, exchange)
      const operation = `the call to queue "${queue.name}"`
      return yield* withTimeout(whole, timeoutMillis, () =>
        isUnserved ? unserved() : new RequestTimeout({ operation, timeoutMillis, detail: this.connection.stallReason })
      )
    })
  }

  private get openChannel(): Effect.Effect<PublishWindow, RequestError, Scope.Scope> {
    return Effect.suspend(() => {
      let opened: PublishWindow | undefined
      const listen = (rawChannel: RawChannel) =>
        rawChannel.call("basic.consume", { queue: DIRECT_REPLY_TO, noAck: true }, ({ args }) => {
          const receiver = { noAck: true, deliver: this.receive, cancelledByBroker: () => rawChannel.close() }
          rawChannel.deliveries.receivers.set(args.consumerTag, receiver)
          rawChannel.onClosed((closed) => {
            const failure = Exit.fail(withOutcome(closed, "MayHaveArrived") as RpcError)
            for (const each of this.pending.values())
              if (each.isConfirmed && each.window === opened) Deferred.unsafeDone(each.reply, failure)
          })
        })
      return Effect.map(
        openPublishing(this.connection, this.settings, { prepare: listen }),
        ({ window }) => (opened = window)
      )
    })
  }

  private route(queue: QueueRef, request: RpcMessage, deadline: number): Effect.Effect<Received, RpcError> {
    const { body, userId } = request
    const size =
      typeof body === "string"
        ? Buffer.byteLength(body)
        : (bytesOf(body) ?? []).reduce((sum, each) => sum + each.length, 0)
    const isSafe = () =>
      (size <= this.largestConfirmed && this.confirmedUsers.has(userId)) ||
      this.connection.isShortOfChannels ||
      this.window.isClosed
    const onShared = Effect.suspend(() => this.exchange(this.window, queue, request, deadline))
    if (isSafe()) return onShared
    return Effect.gen(this, function* () {
      const answered = yield* Deferred.make<void>()
      const onAnswer = (isConfirmed: boolean): void => {
        if (isConfirmed) {
          this.largestConfirmed = Math.max(this.largestConfirmed, size)
          this.confirmedUsers.add(userId)
        }
        Deferred.unsafeDone(answered, Exit.void)
      }
      const onOwn = Effect.flatMap(this.openChannel, (window) =>
        this.exchange(window, queue, request, deadline, onAnswer)
      ).pipe(Effect.scoped, Effect.ensuring(Deferred.succeed(answered, undefined)), Effect.exit)
      const tried = yield* this.trying.around(
        Effect.suspend(() =>
          isSafe() ? Effect.succeed(undefined) : Effect.zipLeft(Effect.fork(onOwn), Deferred.await(answered))
        )
      )
      return yield* tried === undefined ? onShared : Effect.flatten(Fiber.join(tried))
    })
  }

  private exchange(
    window: PublishWindow,
    queue: QueueRef,
    request: RpcMessage,
    deadline: number,
    onAnswer?: (isConfirmed: boolean) => void
  ): Effect.Effect<Received, RpcError> {
    const correlationId = randomUUID()
    const left = Math.max(1, Math.ceil(deadline - this.connection.background.now()))
    const message = {
      ...request,
      persistent: request.persistent ?? false,
      expiration: request.expiration ?? (left <= MAX_TTL_MILLIS ? left : undefined),
      exchange: "",
      routingKey: queue.name,
      mandatory: true,
      replyTo: DIRECT_REPLY_TO,
      correlationId
    }
    return Effect.suspend((): Effect.Effect<Received, RpcError> => {
      const pending: Pending = { window, queue: queue.name, reply: makeDeferred(), isConfirmed: false }
      const onComplete = (published: PendingPublish): void => {
        const error = published.error as PublishError | undefined
        published.isRead = true
        pending.isConfirmed = error === undefined
        onAnswer?.(pending.isConfirmed)
        if (error !== undefined) Deferred.unsafeDone(pending.reply, Exit.fail(asRpcError(error, queue.name)))
      }
      const call = new PendingPublish(window, { messages: [message], waitFor: "admitted", onComplete })
      const sent = Effect.mapError(
        Effect.uninterruptibleMask((restore) => call.run(restore)),
        (error) => asRpcError(error as PublishError, queue.name)
      )
      return Effect.acquireUseRelease(
        Effect.sync(() => this.pending.set(correlationId, pending)),
        () => Effect.zipRight(sent, Deferred.await(pending.reply)),
        () =>
          Effect.sync(() => {
            this.pending.delete(correlationId)
            if (!pending.isConfirmed) call.cancel()
          })
      )
    })
  }

  /** A reply that comes after its call has ended is dropped. */
  private readonly receive = (frame: Frame<"basic.deliver">): void => {
    const pending = this.pending.get(frame.properties.correlationId ?? "")
    if (pending === undefined) return
    const { queue, reply } = pending
    this.consumerProbe.seen(queue)
    const error = oversizeOf(frame)
    Deferred.unsafeDone(reply, error === undefined ? Exit.succeed(new ReceivedMessage(frame)) : Exit.fail(error))
  }
}

const timeoutOf = (timeout: Duration.DurationInput | undefined): number => checkMillis("timeout", timeout ?? 30_000, 1)

/** The publish has no deadline of its own, so it never times out. */
const asRpcError = (error: PublishError, queue: string): RpcError =>
  error._tag === "PublishReturned" ? new RpcUnserved({ queue, reason: "NoQueue" }) : (error as RpcError)

export const openClient = (
  connection: ManagedConnection,
  options: ClientOptions
): Effect.Effect<Client, RequestError, Scope.Scope> =>
  Effect.gen(function* () {
    yield* validate(() => timeoutOf(options.timeout))
    const settings = yield* validate(() =>
      publisherSettings(connection, { ...options, timeout: Infinity, republish: false })
    )
    // The call's span covers its publish.
    const caller = new Caller(connection, { ...settings, tracing: "never" }, options)
    yield* caller.open
    return {
      call: (queue, request, callOptions) =>
        traceCall(connection, settings.tracing, queue, (context) =>
          Effect.flatMap(caller.call(queue, request, callOptions, context), (reply) => checkReply(nameOf(queue), reply))
        ),
      callAs: (contract, queue, body, callOptions) =>
        traceCall(connection, settings.tracing, queue, (context) =>
          encodeMessage(contract.request, { body }).pipe(
            Effect.flatMap((request) => caller.call(queue, request, callOptions, context)),
            Effect.flatMap((reply) => decodeReply(contract, nameOf(queue), reply))
          )
        )
    }
  })
