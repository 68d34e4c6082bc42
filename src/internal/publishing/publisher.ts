/** The operations of a publisher, on top of its outbox. */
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
} from "../../AmqpError.js"
import type { ChannelLife } from "../link/ChannelLife.js"
import type { CallError } from "../link/Requests.js"
import { ManagedChannel } from "../recovery/ManagedChannel.js"
import type { Session } from "../recovery/Session.js"
import { Signal } from "../shared/waiting.js"
import { Call, type Restore } from "./Call.js"
import { encodeMessage, type Format, type TypedMessage } from "./codec.js"
import type { Message } from "./message.js"
import { type CallOptions, type PublisherSettings, publisherSettings } from "./options.js"
import { Outbox } from "./Outbox.js"
import type { Outgoing } from "./Outgoing.js"
import { batchFailed, type Submission } from "./Submission.js"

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
    format: Format<A, I, R>,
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
  readonly outbox: Outbox
}

const newPublishing = (
  session: Session,
  settings: PublisherSettings,
  queue: Queue.Queue<Outgoing>,
  prepare: (life: ChannelLife) => Effect.Effect<void, CallError> = () => Effect.void
): Publishing => {
  const channel = new ManagedChannel(session, (life) =>
    (settings.confirm ? life.call("confirm.select", {}) : Effect.void).pipe(
      Effect.flatMap(() => prepare(life)),
      Effect.map(() => outbox.courier.attach(life))
    )
  )
  const outbox: Outbox = new Outbox(channel, settings, queue)
  return { channel, outbox }
}

/** A channel that can publish, open for the life of the scope. `prepare` runs on each life, before any message. */
export const openPublishing = (
  session: Session,
  settings: PublisherSettings,
  prepare?: (life: ChannelLife) => Effect.Effect<void, CallError>
): Effect.Effect<Publishing, RequestError, Scope.Scope> =>
  Effect.acquireRelease(
    Effect.map(Queue.bounded<Outgoing>(settings.maxInFlight), (queue) =>
      newPublishing(session, settings, queue, prepare)
    ),
    ({ outbox }) => outbox.close
  ).pipe(
    Effect.tap(({ channel, outbox }) =>
      Effect.onError(session.withDeadline("channel.open", channel.acquire), () => outbox.close)
    )
  )

const sinkOf = (outbox: Outbox, settings: PublisherSettings): Publisher["sink"] =>
  Sink.suspend(() => {
    const progress = new Signal()
    const failed: Array<Submission> = []
    let taken = 0
    let unsettled = 0
    const onSettled = (submission: Submission): void => {
      if (submission.failures !== undefined) failed.push(submission)
      if (--unsettled === 0) progress.notify()
    }
    const outcome = Effect.flatMap(
      progress.until(() => unsettled === 0),
      () => {
        for (const submission of failed) submission.isRead = true
        return failed.length === 0 ? Effect.void : Effect.fail(batchFailed(failed.flatMap((each) => each.failures!)))
      }
    )
    const take = (chunk: Chunk.Chunk<Message>) =>
      Effect.uninterruptibleMask((restore): Effect.Effect<void, BatchFailed | InvalidInput> => {
        const call = new Call(outbox, settings, chunk, true, "admitted", undefined)
        call.firstIndex = taken
        call.onSettled = onSettled
        taken += chunk.length
        unsettled++
        return Effect.matchEffect(call.run(restore), {
          onSuccess: () => (failed.length === 0 ? Effect.void : restore(outcome)),
          onFailure: (error) => {
            if (error._tag !== "InvalidInput") return restore(outcome)
            unsettled--
            return Effect.zipRight(restore(outcome), Effect.fail(error))
          }
        })
      })
    return Sink.mapEffect(Sink.forEachChunk(take), () => outcome)
  })

const USED_UP = "is an iterator that an earlier run has used up. Give an array, or make it within Effect.suspend"

export const publisherOf = (outbox: Outbox, settings: PublisherSettings): Publisher => {
  let sends = 0
  // A call for one message never fails with `BatchFailed`, and one for a batch with nothing else but `InvalidInput`.
  const publish: Publisher["publish"] = (message, options) =>
    Effect.uninterruptibleMask(
      (restore) => new Call(outbox, settings, [message], false, "settled", options).run(restore) as Receipt
    )
  return {
    publish,
    publishAs: (format, message, options) =>
      Effect.flatMap(encodeMessage(format, message), (encoded) => publish(encoded, options)),
    send: (message, options) =>
      Effect.uninterruptibleMask((restore) => {
        const call = new Call(outbox, settings, [message], false, "admitted", options)
        call.firstIndex = sends++
        return Effect.map(call.run(restore), () => call.submission!.receipt) as ReturnType<Publisher["send"]>
      }),
    publishBatch: (messages, options) => {
      let isUsedUp = false
      return Effect.uninterruptibleMask((restore) => {
        // A retry would otherwise succeed, with nothing sent.
        if (isUsedUp) return new InvalidInput({ field: "messages", problem: USED_UP })
        isUsedUp = Predicate.hasProperty(messages, "next") && typeof messages.next === "function"
        const call = new Call(outbox, settings, messages, true, "settled", options)
        return call.run(restore) as ReturnType<Publisher["publishBatch"]>
      })
    },
    sink: sinkOf(outbox, settings),
    flush: outbox.flush
  }
}

interface Shared {
  readonly outbox: Outbox
  readonly settings: PublisherSettings
  readonly publisher: Publisher
}

const shared = new WeakMap<Session, Shared>()

const sharedOf = (session: Session): Effect.Effect<Shared> =>
  Effect.suspend(() => {
    if (shared.has(session)) return Effect.succeed(shared.get(session)!)
    const settings = publisherSettings(session, {})
    return Effect.map(Queue.bounded<Outgoing>(settings.maxInFlight), (queue) => {
      if (!shared.has(session)) {
        const { outbox } = newPublishing(session, settings, queue)
        shared.set(session, { outbox, settings, publisher: publisherOf(outbox, settings) })
      }
      return shared.get(session)!
    })
  })

/** The publisher that a connection's handles share. It opens at first use, and closes with the connection. */
export const sharedPublisher = (session: Session): Effect.Effect<Publisher> =>
  Effect.map(sharedOf(session), ({ publisher }) => publisher)

/**
 * `publish` on the shared publisher, within the caller's `Effect.uninterruptibleMask`. An interruption on the way to
 * the publisher would skip the message's `release`.
 */
export const publishShared = (
  session: Session,
  message: () => Message,
  options: CallOptions | undefined,
  restore: Restore
): Effect.Effect<void, PublishError> => {
  const publish = ({ outbox, settings }: Shared) =>
    new Call(outbox, settings, [message()], false, "settled", options).run(restore) as Receipt
  const opened = shared.get(session)
  return opened === undefined ? Effect.flatMap(sharedOf(session), publish) : publish(opened)
}
