/** Opens a publisher on a channel. */
import * as Effect from "effect/Effect"
import type * as Scope from "effect/Scope"
import type { PublishError, RequestError } from "../../../AmqpError.js"
import type { Message } from "../../message/message.js"
import { type PublisherOperations, publisherOperations, publishOne } from "../../publishing/operations.js"
import type { CallOptions } from "../../publishing/options.js"
import { PublishWindow } from "../../publishing/publishWindow.js"
import { ManagedChannel, type ManagedChannelOptions } from "../managed/managedChannel.js"
import type { ManagedConnection } from "../managed/managedConnection.js"
import { perConnection } from "../managed/service.js"
import { ChannelProtocol } from "./channelProtocol.js"
import { type PublisherSettings, publisherSettings } from "./options.js"

/** The outcome of a message that `send` has taken. It can be read any number of times. */
export type Receipt = Effect.Effect<void, PublishError>

/** Publishes on a channel of its own. Its messages reach the wire in the order of the calls. */
export interface Publisher extends PublisherOperations<Message, PublishError> {}

export const publisherOf = (window: PublishWindow): Publisher => publisherOperations(window)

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
        Effect.map(() => protocol.sender.attach(rawChannel))
      )
  })
  let protocol: ChannelProtocol
  const window = new PublishWindow(
    connection,
    settings,
    (completer) => (protocol = new ChannelProtocol(channel, settings, completer))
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

/** The window of the publisher that a connection's handles share. It opens at first use, and closes with the connection. */
const sharedWindow = perConnection((connection) => newPublishing(connection, publisherSettings(connection, {})).window)

/** Call only within `Effect.uninterruptibleMask`, or an interruption could skip the message's `release`. */
export const publishShared = (
  connection: ManagedConnection,
  message: Message,
  options: CallOptions | undefined
): Effect.Effect<void, PublishError> => publishOne(sharedWindow(connection), message, options) as Receipt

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
