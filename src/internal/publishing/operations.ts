/** The operations of a publisher, on top of its window. */
import type * as Chunk from "effect/Chunk"
import * as Effect from "effect/Effect"
import * as Predicate from "effect/Predicate"
import * as Sink from "effect/Sink"
import { type BatchFailed, InvalidInput, type PublishNacked, type PublishReturned } from "../../AmqpError.js"
import { Signal } from "../effect/waiting.js"
import { withEncoded, type EncodingFormat } from "../message/codec.js"
import { type Message, withBody } from "../message/message.js"
import type { CallOptions } from "./options.js"
import { batchFailed, PendingPublish } from "./pendingPublish.js"
import type { MessageError } from "./protocol.js"
import type { PublishWindow } from "./publishWindow.js"

/** What a publisher does with messages `M`, each of which can fail with `E`. */
export interface PublisherOperations<M, E extends Error> {
  /**
   * Succeeds once the broker has confirmed the message. Concurrent calls share socket writes.
   * If it is interrupted before the message has been sent, the message never is.
   */
  readonly publish: (message: M, options?: CallOptions) => Effect.Effect<void, E>
  /** Like `publish`, for a value that a `Schema` encodes as JSON, or a codec in its own way. */
  readonly publishAs: <A, I, R>(
    format: EncodingFormat<A, I, R>,
    message: Omit<M, "body" | "release"> & { readonly body: NoInfer<A> },
    options?: CallOptions
  ) => Effect.Effect<void, E, R>
  /** Waits only for a slot. A failure whose receipt is not read is reported by `flush`, and is logged. */
  readonly send: (
    message: M,
    options?: CallOptions
  ) => Effect.Effect<Effect.Effect<void, E>, Exclude<E, PublishNacked | PublishReturned>>
  /** Checks every message, then sends them as fast as the limits allow, and waits for all their confirms. */
  readonly publishBatch: (
    messages: Iterable<M>,
    options?: CallOptions
  ) => Effect.Effect<void, BatchFailed<E> | InvalidInput>
  /**
   * Publishes a stream chunk by chunk, and ends when all is confirmed.
   * It looks for failures after each chunk. Then it takes no more, waits for what is under way, and fails.
   */
  readonly sink: Sink.Sink<void, M, never, BatchFailed<E> | InvalidInput>
  /** Waits for the outcome of everything so far, and fails with the failures whose receipts nobody has read. */
  readonly flush: Effect.Effect<void, BatchFailed<E>>
}

type AnyPublisher = PublisherOperations<Message, MessageError>

const sinkOf = (window: PublishWindow): AnyPublisher["sink"] =>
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
      Effect.uninterruptibleMask((restore): Effect.Effect<void, BatchFailed<MessageError> | InvalidInput> => {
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

/**
 * Call it anew for each run, on the fiber that runs the result. A call for one message never fails with `BatchFailed`,
 * and one for a batch only with that or `InvalidInput`.
 */
export const publishOne = (
  window: PublishWindow,
  message: Message,
  options: CallOptions | undefined
): Effect.Effect<void, MessageError> =>
  new PendingPublish(window, {
    messages: [message],
    waitFor: "completed",
    timeout: options?.timeout
  }).runAlone() as Effect.Effect<void, MessageError>

const operationsOf = (window: PublishWindow): AnyPublisher => {
  let sends = 0
  return {
    publish: (message, options) => Effect.suspend(() => publishOne(window, message, options)),
    publishAs: (format, message, options) =>
      withEncoded(format, message.body, message, (body, contentType) => {
        // As its own defaults, a message keeps a property that is `null`, for the encoder to refuse.
        const copy = window.protocol.copy(message as Message, message)
        return publishOne(window, withBody(copy, body, contentType), options)
      }),
    send: (message, options) =>
      Effect.uninterruptibleMask((restore) => {
        const call = new PendingPublish(window, {
          messages: [message],
          waitFor: "admitted",
          timeout: options?.timeout,
          firstIndex: sends++
        })
        return Effect.map(call.run(restore), () => call.receipt) as ReturnType<AnyPublisher["send"]>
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
        return call.run(restore) as ReturnType<AnyPublisher["publishBatch"]>
      })
    },
    sink: sinkOf(window),
    flush: window.flush
  }
}

/** The window's protocol decides which messages it takes, and which errors it raises. */
export const publisherOperations = <M extends Message, E extends MessageError>(
  window: PublishWindow
): PublisherOperations<M, E> => operationsOf(window) as unknown as PublisherOperations<M, E>
