/** The operations of a publisher, on top of its window. */
import type * as Chunk from "effect/Chunk"
import * as Effect from "effect/Effect"
import * as Predicate from "effect/Predicate"
import * as Queue from "effect/Queue"
import type * as Scope from "effect/Scope"
import * as Sink from "effect/Sink"
import {
  type BatchFailed,
  InvalidInput,
  type PublishError,
  type PublishNacked,
  type PublishReturned,
  type RequestError
} from "../../../AmqpError.js"
import { Signal } from "../../effect/waiting.js"
import { encodeMessage, type EncodingFormat, type TypedMessage } from "../../message/codec.js"
import type { Message } from "../../message/message.js"
import { ManagedChannel, type ManagedChannelOptions } from "../managed/managedChannel.js"
import type { ManagedConnection } from "../managed/managedConnection.js"
import { perConnection } from "../managed/service.js"
import { type CallOptions, type PublisherSettings, publisherSettings } from "./options.js"
import { batchFailed, PendingPublish, type Restore } from "./pendingPublish.js"
import { PublishWindow } from "./publishWindow.js"

/** The outcome of a message that `send` has taken. It can be read any number of times. */
export type Receipt = Effect.Effect<void, PublishError>

/** Publishes on a channel of its own. Its messages reach the wire in the order of the calls. */
export interface Publisher {
  /**
   * Succeeds once the broker has confirmed the message. Concurrent calls share socket writes.
   * If it is interrupted before the message has been sent, the message never is.
   */
  readonly publish: (message: Message, options?: CallOptions) => Effect.Effect<void, PublishError>
  /** Like `publish`, for a value that a `Schema` encodes as JSON, or a codec in its own way. */
  readonly publishAs: <A, I, R>(
    format: EncodingFormat<A, I, R>,
    message: TypedMessage<NoInfer<A>>,
    options?: CallOptions
  ) => Effect.Effect<void, PublishError, R>
  /** Waits only for a slot. A failure whose receipt is not read is reported by `flush`, and is logged. */
  readonly send: (
    message: Message,
    options?: CallOptions
  ) => Effect.Effect<Receipt, Exclude<PublishError, PublishNacked | PublishReturned>>
  /** Checks every message, then sends them as fast as the limits allow, and waits for all their confirms. */
  readonly publishBatch: (
    messages: Iterable<Message>,
    options?: CallOptions
  ) => Effect.Effect<void, BatchFailed | InvalidInput>
  /**
   * Publishes a stream chunk by chunk, and ends when all is confirmed.
   * It looks for failures after each chunk. Then it takes no more, waits for what is under way, and fails.
   */
  readonly sink: Sink.Sink<void, Message, never, BatchFailed | InvalidInput>
  /** Waits for the outcome of everything so far, and fails with the failures whose receipts nobody has read. */
  readonly flush: Effect.Effect<void, BatchFailed>
}

export interface Publishing {
  readonly channel: ManagedChannel
  readonly window: PublishWindow
}

const newPublishing = (
  connection: ManagedConnection,
  settings: PublisherSettings,
  { prepare, socket = "publishing" }: ManagedChannelOptions = {}
): Publishing => {
  const channel = new ManagedChannel(connection, {
    socket,
    prepare: (rawChannel) =>
      (settings.confirm ? rawChannel.call("confirm.select", {}) : Effect.void).pipe(
        Effect.flatMap(() => prepare?.(rawChannel) ?? Effect.void),
        Effect.map(() => window.sender.attach(rawChannel))
      )
  })
  const window: PublishWindow = new PublishWindow(
    channel,
    settings,
    Effect.runSync(Queue.bounded(settings.maxInFlight))
  )
  return { channel, window }
}

/** A channel that can publish, open until the scope closes. By default it is on the socket for publishing. */
export const openPublishing = (
  connection: ManagedConnection,
  settings: PublisherSettings,
  options?: ManagedChannelOptions
): Effect.Effect<Publishing, RequestError, Scope.Scope> =>
  Effect.acquireRelease(
    Effect.sync(() => newPublishing(connection, settings, options)),
    ({ window }) => window.close
  ).pipe(
    Effect.tap(({ channel, window }) =>
      Effect.onError(connection.withDeadline("channel.open", channel.acquire), () => window.close)
    )
  )

const sinkOf = (window: PublishWindow): Publisher["sink"] =>
  Sink.suspend(() => {
    const progress = new Signal()
    const failed: Array<PendingPublish> = []
    let taken = 0
    let incomplete = 0
    const onComplete = (pending: PendingPublish): void => {
      if (pending.failures !== undefined) failed.push(pending)
      if (--incomplete === 0) progress.notify()
    }
    const outcome = Effect.flatMap(
      progress.until(() => incomplete === 0),
      () => {
        for (const pending of failed) pending.isRead = true
        return failed.length === 0 ? Effect.void : Effect.fail(batchFailed(failed.flatMap((each) => each.failures!)))
      }
    )
    const take = (chunk: Chunk.Chunk<Message>) =>
      Effect.uninterruptibleMask((restore): Effect.Effect<void, BatchFailed | InvalidInput> => {
        const call = new PendingPublish(window, {
          messages: chunk,
          isBatch: true,
          waitFor: "admitted",
          firstIndex: taken,
          onComplete
        })
        taken += chunk.length
        incomplete++
        return Effect.matchEffect(call.run(restore), {
          onSuccess: () => (failed.length === 0 ? Effect.void : restore(outcome)),
          onFailure: (error) => {
            if (error._tag !== "InvalidInput") return restore(outcome)
            incomplete--
            return Effect.zipRight(restore(outcome), Effect.fail(error))
          }
        })
      })
    return Sink.mapEffect(Sink.forEachChunk(take), () => outcome)
  })

const USED_UP = "is an iterator that an earlier run has used up. Give an array, or make it within Effect.suspend"

/** A call for one message never fails with `BatchFailed`, and one for a batch only with that or `InvalidInput`. */
const publishOne = (
  window: PublishWindow,
  message: Message,
  options: CallOptions | undefined,
  restore: Restore
): Receipt =>
  new PendingPublish(window, { messages: [message], waitFor: "completed", timeout: options?.timeout }).run(
    restore
  ) as Receipt

export const publisherOf = (window: PublishWindow): Publisher => {
  let sends = 0
  const publish: Publisher["publish"] = (message, options) =>
    Effect.uninterruptibleMask((restore) => publishOne(window, message, options, restore))
  return {
    publish,
    publishAs: (format, message, options) =>
      Effect.flatMap(encodeMessage(format, message), (encoded) => publish(encoded, options)),
    send: (message, options) =>
      Effect.uninterruptibleMask((restore) => {
        const call = new PendingPublish(window, {
          messages: [message],
          waitFor: "admitted",
          timeout: options?.timeout,
          firstIndex: sends++
        })
        return Effect.map(call.run(restore), () => call.receipt) as ReturnType<Publisher["send"]>
      }),
    publishBatch: (messages, options) => {
      let isUsedUp = false
      return Effect.uninterruptibleMask((restore) => {
        // A retry would otherwise find the iterator empty, and succeed with nothing sent.
        if (isUsedUp) return new InvalidInput({ field: "messages", problem: USED_UP })
        isUsedUp = Predicate.hasProperty(messages, "next") && typeof messages.next === "function"
        const call = new PendingPublish(window, {
          messages,
          isBatch: true,
          waitFor: "completed",
          timeout: options?.timeout
        })
        return call.run(restore) as ReturnType<Publisher["publishBatch"]>
      })
    },
    sink: sinkOf(window),
    flush: window.flush
  }
}

/** The window of the publisher that a connection's handles share. It opens at first use, and closes with the connection. */
const sharedWindow = perConnection((connection) => newPublishing(connection, publisherSettings(connection, {})).window)

/** Call only within `Effect.uninterruptibleMask`, or an interruption could skip the message's `release`. */
export const publishShared = (
  connection: ManagedConnection,
  message: Message,
  options: CallOptions | undefined,
  restore: Restore
): Effect.Effect<void, PublishError> => publishOne(sharedWindow(connection), message, options, restore)

/** Publishes on a temporary socket, for a message that may make the broker close the connection. It is sent once. */
export const publishAside = (connection: ManagedConnection, message: Message): Effect.Effect<void, PublishError> =>
  Effect.gen(function* () {
    const main = connection.rawConnection
    const socket = main && (yield* connection.sockets.temporary(main))
    const { window } = newPublishing(connection, publisherSettings(connection, { republish: false }), {
      socket: socket ?? "publishing"
    })
    yield* Effect.addFinalizer(() => window.close)
    yield* publisherOf(window).publish(message)
  }).pipe(Effect.scoped)
