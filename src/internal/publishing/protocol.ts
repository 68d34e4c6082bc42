/** What the shared publishing code needs from a protocol. Its methods get only messages that the same protocol encoded. */
import type * as Effect from "effect/Effect"
import type { Outcome, PublishError, StreamPublishError } from "../../AmqpError.js"
import type { BlockPool } from "../bytes/blockPool.js"
import type { Table } from "../data/table.js"
import type { Completed, Envelope, Message } from "../message/message.js"
import type { Endpoint } from "../transport/pipe.js"
import type { StagedMessage } from "./messageStage.js"
import type { PendingPublish } from "./pendingPublish.js"

/** The failure of one message, in any protocol. Each publisher's own type lists only those that it can raise. */
export type MessageError = PublishError | StreamPublishError

/** An encoded message, from its call to its outcome. */
export interface Outgoing extends StagedMessage {
  readonly pending: PendingPublish
  /** Its place in its call. */
  readonly index: number
  /** What it counts towards the limit on bytes. */
  readonly size: number
  readonly exchange: string
  readonly routingKey: string
  /** Whether it has been sent before, with no answer. */
  readonly mayHaveArrived: boolean
  /** Copies the body into the publisher's own memory, if it is still the caller's. */
  takeOwnership(pool: BlockPool): void
  /** In place of `takeOwnership`, for a message that may wait behind any number of others. */
  takeSnapshot(): void
  /** It has failed after it was sent, so an answer may still come. */
  keepFrames?(): void
  /** The window is done with it. */
  unref(): void
}

/** Takes admitted messages to the broker. */
export interface WindowSender {
  accept(message: Outgoing): void
  /** Like `accept` and `dispatch`, if nothing is in flight. Returns whether it took the message. */
  takeAtOnce(message: Outgoing): boolean
  /** For a message that is `ready`. */
  withdraw(message: Outgoing): void
  /** Call after `accept`, and after messages that were sent have been completed. */
  dispatch(): void
}

/** Where a sender reports what became of each message. */
export interface Completer {
  complete(message: Outgoing, error?: MessageError): void
  /** Follows each run of `complete` calls. */
  afterCompleting(): void
}

export interface PublishProtocol {
  readonly sender: WindowSender
  /** Where the messages go, for spans. */
  readonly endpoint: Endpoint
  /** What is keeping the broker from confirming, for the message of a timeout. */
  readonly stallReason: string | undefined
  /** Runs after the last message has its outcome. */
  readonly close: Effect.Effect<void>
  /** Throws if the message is invalid. `context` has the headers of a trace. `copiesNow` allows it to take memory early. */
  encode(
    pending: PendingPublish,
    index: number,
    message: Message,
    context: Table | undefined,
    copiesNow: boolean
  ): Outgoing
  /** The message as it is now, for one that is encoded later. It does not throw. */
  snapshot(message: Message): Message
  /** A shallow copy, with every property of this protocol. All copies have one shape, which keeps reading them fast. */
  copy(message: Message, defaults?: Envelope): Completed
  /** Where a message goes. It may be invalid. */
  routeOf(message: Message | undefined): { readonly exchange?: unknown; readonly routingKey?: unknown }
  /** The error for messages that the application itself has cut short. */
  endedByApplication(why: string, outcome: Outcome): MessageError
}
