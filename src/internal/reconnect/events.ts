/** What a connection tells about itself. */
import * as Effect from "effect/Effect"
import * as Stream from "effect/Stream"
import type { ConnectError, ConnectionClosed, ConsumeError, ConsumerCancelled } from "../../AmqpError.js"
import { Inbox } from "../effect/inbox.js"

/** Where a connection stands. It is fully at work only when `Connected`. */
export type State =
  | { readonly _tag: "Connected"; readonly endpoint: string }
  /** The broker is holding publishes back. */
  | { readonly _tag: "Blocked"; readonly endpoint: string; readonly reason: string }
  /** From the loss of the connection until its topology and its consumers are back. */
  | { readonly _tag: "Recovering"; readonly cause: ConnectionClosed; readonly attempt: number }
  /** For good: by the application, or because recovery is off or has given up. */
  | { readonly _tag: "Closed"; readonly cause: ConnectionClosed }

/** Something that happened to a connection. */
export type Event<Failure = ConsumeError> =
  /** The handshake is done. After a loss, `Recovered` follows. */
  | { readonly _tag: "Connected"; readonly endpoint: string }
  | { readonly _tag: "Blocked"; readonly reason: string }
  | { readonly _tag: "Unblocked" }
  /** `queues` and `streams` are those that this connection declared or was consuming. */
  | {
      readonly _tag: "Disconnected"
      readonly cause: ConnectionClosed
      readonly queues: ReadonlyArray<string>
      readonly streams: ReadonlyArray<string>
    }
  /** An attempt begins. They count from 1, and `cause` is the latest failure. */
  | { readonly _tag: "Reconnecting"; readonly attempt: number; readonly cause: ConnectionClosed | ConnectError }
  | { readonly _tag: "QueueRenamed"; readonly from: string; readonly to: string }
  /** One entity could not be brought back. For a binding `name` is its destination, for a consumer its queue. */
  | {
      readonly _tag: "RecoveryFailed"
      readonly entity: "exchange" | "queue" | "binding" | "consumer"
      readonly name: string
      readonly cause: Failure
    }
  /** The broker ended a consumer, which then resumes or fails by its own policy. */
  | { readonly _tag: "ConsumerCancelled"; readonly cause: ConsumerCancelled }
  | { readonly _tag: "Recovered"; readonly downtimeMillis: number }
  /** The last event. */
  | { readonly _tag: "Closed"; readonly cause: ConnectionClosed }

const BACKLOG = 1024

const logOf = (event: Event<Error>): Effect.Effect<void> => {
  switch (event._tag) {
    case "Connected":
      return Effect.logDebug(`Connected to ${event.endpoint}`)
    case "Blocked":
      return Effect.logWarning(`The broker is holding publishes back: ${event.reason}`)
    case "Unblocked":
      return Effect.logInfo("The broker is taking publishes again")
    case "Disconnected":
    case "ConsumerCancelled":
      return Effect.logWarning(event.cause.message)
    case "Reconnecting":
      return event.cause._tag === "ConnectionClosed"
        ? Effect.logDebug(`Reconnecting, attempt ${event.attempt}`)
        : Effect.logWarning(`Reconnecting, attempt ${event.attempt}. ${event.cause.message}`)
    case "QueueRenamed":
      return Effect.logDebug(`Queue "${event.from}" is now "${event.to}"`)
    case "RecoveryFailed":
      return Effect.logError(`Could not recover the ${event.entity} "${event.name}". ${event.cause.message}`)
    case "Recovered":
      return Effect.logInfo(`The connection has recovered after ${event.downtimeMillis} ms`)
    case "Closed":
      return event.cause.closedBy === "application"
        ? Effect.logDebug("The connection is closed")
        : Effect.logError(`The connection is closed for good. ${event.cause.message}`)
  }
}

/** Logs each event and hands it to the subscribers. One that falls behind loses its oldest, and stalls nobody. */
export class EventHub<Failure extends Error> {
  private readonly subscribers = new Set<Inbox<Event<Failure>>>()

  constructor(private readonly run: (log: Effect.Effect<void>) => void) {}

  emit(event: Event<Failure>): void {
    for (const inbox of this.subscribers) offer(inbox, event)
    this.run(logOf(event))
  }

  /** `opening` tells a new subscriber where things stand. */
  stream(opening: () => ReadonlyArray<Event<Failure>>): Stream.Stream<Event<Failure>> {
    const subscribe = Effect.acquireRelease(
      Effect.sync(() => {
        const inbox = new Inbox<Event<Failure>>()
        for (const event of opening()) offer(inbox, event)
        this.subscribers.add(inbox)
        return inbox
      }),
      (inbox) => Effect.sync(() => this.subscribers.delete(inbox))
    )
    return Stream.unwrapScoped(Effect.map(subscribe, (inbox) => inbox.stream))
  }
}

const offer = <Failure>(inbox: Inbox<Event<Failure>>, event: Event<Failure>): void => {
  if (inbox.items.length >= BACKLOG) inbox.items.shift()
  inbox.push(event)
  if (event._tag === "Closed") inbox.end()
}
