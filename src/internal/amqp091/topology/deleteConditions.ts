/**
 * Only a classic queue honours `ifEmpty` and `ifUnused`. A stream is deleted in spite of them, and over a quorum queue
 * the broker closes the connection. So the type must be known first, wherever the queue was declared.
 */
import * as Effect from "effect/Effect"
import { InvalidInput, type RequestError } from "../../../AmqpError.js"
import { channelClosedHere } from "../../errors/closed.js"
import { ManagedChannel } from "../managed/managedChannel.js"
import type { ManagedConnection } from "../managed/managedConnection.js"
import { perConnection } from "../managed/service.js"
import { type QueueRef, queueType } from "../state/topologyRecord.js"
import type { DeleteQueueOptions } from "./topologyChannel.js"

/** Each question costs the channel, so it serves nothing else. */
const probeChannel = perConnection((connection) => new ManagedChannel(connection))

const declaredType = (queue: QueueRef): string | undefined => {
  const type = queueType(queue)
  if (type === "classic" || type === "quorum" || type === "stream") return type
  const { declaration } = queue
  // With no type the virtual host's default applies, unless only a classic queue can have these flags.
  return declaration && (declaration.exclusive || declaration.autoDelete || !declaration.durable)
    ? "classic"
    : undefined
}

const typeInRefusal = (replyText: string): string | undefined =>
  /^\w+ - consumer prefetch count is not set/.test(replyText)
    ? "stream"
    : / of queue type rabbit_(\w+)_queue$/.exec(replyText)?.[1]

/**
 * No method tells a queue's type. But every type refuses a consumer that has a stream offset and no prefetch, each in
 * its own words, and before anything is delivered.
 */
const askType = (connection: ManagedConnection, queue: QueueRef): Effect.Effect<string | undefined, RequestError> =>
  probeChannel(connection)
    .call("basic.consume", "repeatable", (rawChannel) =>
      Effect.zipRight(
        rawChannel.call("basic.qos", { prefetchCount: 0 }),
        rawChannel.call("basic.consume", { queue: queue.name, arguments: { "x-stream-offset": "next" } }, () => {
          rawChannel.abandon()
          return undefined
        })
      )
    )
    .pipe(
      Effect.catchTag("ChannelClosed", (error) =>
        error.reason === "PreconditionFailed" ? Effect.succeed(typeInRefusal(error.replyText)) : Effect.fail(error)
      )
    )

/** For a user who may delete the queue but not read it. A stream's counts lag by some seconds. */
const checkCounts = (connection: ManagedConnection, queue: QueueRef, { ifEmpty, ifUnused }: DeleteQueueOptions) =>
  Effect.flatMap(
    probeChannel(connection).call("queue.declare", "repeatable", (rawChannel) =>
      rawChannel.call("queue.declare", { queue: queue.name, passive: true }, ({ args }) => {
        if (ifUnused && args.consumerCount > 0) return "in use"
        return ifEmpty && args.messageCount > 0 ? "not empty" : undefined
      })
    ),
    (problem) =>
      problem
        ? Effect.fail(channelClosedHere("PreconditionFailed", `Queue "${queue.name}" is ${problem}`))
        : Effect.void
  )

/** Fails unless the conditions can be left to the broker. */
export const checkDeleteConditions = (
  connection: ManagedConnection,
  queue: QueueRef,
  options: DeleteQueueOptions
): Effect.Effect<void, RequestError> => {
  if (!options.ifEmpty && !options.ifUnused) return Effect.void
  const field = options.ifEmpty ? "ifEmpty" : "ifUnused"
  const check = (type: string | undefined) =>
    type === undefined || type === "classic"
      ? Effect.void
      : Effect.fail(new InvalidInput({ field, problem: `is not supported by a ${type} queue` }))
  const declared = declaredType(queue)
  if (declared !== undefined || connection.latest.negotiated.serverProperties.product !== "RabbitMQ")
    return check(declared)
  const isRefusal = (error: RequestError, ...reasons: ReadonlyArray<string>) =>
    error._tag === "ChannelClosed" && reasons.includes(error.reason)
  return Effect.flatMap(askType(connection, queue), check).pipe(
    Effect.catchIf(
      (error) => isRefusal(error, "AccessRefused"),
      () => checkCounts(connection, queue, options)
    ),
    // The deletion gives its own answer to these.
    Effect.catchIf(
      (error) => isRefusal(error, "NotFound", "ResourceLocked", "AccessRefused"),
      () => Effect.void
    )
  )
}
