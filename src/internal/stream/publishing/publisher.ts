/** Opens a publisher for a stream or a super stream. */
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Scope from "effect/Scope"
import { forkScope } from "#effect/fibers"
import { InvalidInput, type StreamPublishError, type StreamRequestError } from "../../../AmqpError.js"
import { refuse, validate } from "../../errors/validate.js"
import { type PublisherOperations, publisherOperations } from "../../publishing/operations.js"
import { PublishWindow } from "../../publishing/publishWindow.js"
import type { Named } from "../../topology/named.js"
import type { ManagedConnection } from "../managed/managedConnection.js"
import type { StreamMessage } from "../message/streamMessage.js"
import { failedHere } from "../raw/failures.js"
import { resolveStreams, type Streams } from "../topology/operations.js"
import { queryMetadata, queryPublisherSequence } from "../wire/commands.js"
import { type StreamPublisherOptions, streamPublisherSettings } from "./options.js"
import { StreamProtocol } from "./streamProtocol.js"

/** The outcome of a message that `send` has taken. It can be read any number of times. */
export type Receipt = Effect.Effect<void, StreamPublishError>

export interface StreamPublisher extends PublisherOperations<StreamMessage, StreamPublishError> {
  /**
   * For a publisher with a name: the highest publishing id that each stream or partition has stored, or 0. Partitions
   * advance apart, so after a restart go on from the lowest.
   */
  readonly lastPublishingIds: Effect.Effect<Readonly<Record<string, number>>, StreamRequestError>
}

const ATTACHING_AT_ONCE = 16

/** The broker tells two publishers of one name apart only on one socket, and otherwise drops the messages of one. */
const namesInUse = new WeakMap<ManagedConnection, Set<string>>()

const reserveName = (
  connection: ManagedConnection,
  { partitions }: Streams,
  name: string
): Effect.Effect<unknown, InvalidInput, Scope.Scope> =>
  Effect.acquireRelease(
    validate(() => {
      const inUse = namesInUse.get(connection) ?? new Set<string>()
      const keys = partitions.map((stream) => `${stream}\n${name}`)
      if (keys.some((key) => inUse.has(key)))
        refuse("name", "is that of another publisher of this stream. Give each its own")
      namesInUse.set(connection, inUse)
      for (const key of keys) inUse.add(key)
      return () => keys.forEach((key) => inUse.delete(key))
    }),
    (release) => Effect.sync(release)
  )

const lastPublishingIds = (
  connection: ManagedConnection,
  { partitions }: Streams,
  name: string | undefined
): StreamPublisher["lastPublishingIds"] => {
  if (name === undefined)
    return Effect.fail(new InvalidInput({ field: "name", problem: "is needed for lastPublishingIds" }))
  const ask = (stream: string) =>
    connection.request("QueryPublisherSequence", (main) =>
      Effect.gen(function* () {
        // The broker closes the socket over this request if the stream has no leader.
        if ((yield* main.call(queryMetadata(stream))).leader === undefined)
          return yield* failedHere(stream, "Unavailable", "it has no leader")
        return [stream, yield* main.call(queryPublisherSequence(name, stream))] as const
      })
    )
  return Effect.map(Effect.forEach(partitions, ask), Object.fromEntries)
}

export const openPublisher = (
  connection: ManagedConnection,
  stream: Named,
  options: StreamPublisherOptions
): Effect.Effect<StreamPublisher, StreamRequestError, Scope.Scope> =>
  Effect.gen(function* () {
    const streams = yield* resolveStreams(connection, stream)
    const settings = yield* validate(() => streamPublisherSettings(connection, streams, options))
    const scope = yield* forkScope(yield* Effect.scope)
    const open = Effect.gen(function* () {
      if (settings.name !== undefined) yield* reserveName(connection, streams, settings.name)
      let protocol!: StreamProtocol
      const window = yield* Effect.acquireRelease(
        Effect.sync(
          () =>
            new PublishWindow(
              connection,
              settings,
              (completer) => (protocol = new StreamProtocol(connection, streams, settings, completer))
            )
        ),
        (opened) => opened.close
      )
      const attached = Effect.forEach(protocol.sender.senders.values(), (sender) => sender.attach, {
        concurrency: ATTACHING_AT_ONCE,
        discard: true
      })
      yield* connection.withDeadline("DeclarePublisher", attached, () => protocol.stallReason)
      return window
    })
    const window = yield* Effect.onError(Scope.extend(open, scope), () => Scope.close(scope, Exit.void))
    return {
      ...publisherOperations<StreamMessage, StreamPublishError>(window),
      lastPublishingIds: lastPublishingIds(connection, streams, settings.name)
    }
  })
