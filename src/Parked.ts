/**
 * The messages that a queue's consumers have given up on. Each function takes that queue, not its `.parked` queue.
 *
 * @module
 */
import * as Effect from "effect/Effect"
import type { PublishError, RequestError } from "./AmqpError.js"
import { type Connection, currentConnection } from "./internal/amqp091/managed/service.js"
import type { ParkedMessage } from "./internal/amqp091/parked/parkedMessage.js"
import { countParked, type ParkedOptions, runTask } from "./internal/amqp091/parked/task.js"
import type { Named } from "./internal/topology/named.js"

export type { ParkedMessage as Message } from "./internal/amqp091/parked/parkedMessage.js"
export type { ParkedOptions as Options } from "./internal/amqp091/parked/task.js"

/** Only a replay fails over a publish. */
type Request<A> = Effect.Effect<A, RequestError, Connection>

/** How many messages are parked, which is 0 if none ever was. Those that another call is looking at do not count. */
export const count = (queue: Named): Request<number> =>
  Effect.flatMap(currentConnection, (connection) => countParked(connection, queue))

/** Up to `limit` parked messages, which stay parked. */
export const list = (queue: Named, options: ParkedOptions = {}): Request<ReadonlyArray<ParkedMessage>> =>
  Effect.map(runTask("list", queue, options), ({ listed }) => listed) as Request<ReadonlyArray<ParkedMessage>>

/**
 * Puts parked messages back into their queue alone, to start again at attempt 1, and gives their number. Each stays parked
 * until its copy is confirmed. It waits out an outage, and takes no message that fails and is parked again meanwhile.
 */
export const replay = (
  queue: Named,
  options: ParkedOptions = {}
): Effect.Effect<number, RequestError | PublishError, Connection> =>
  Effect.map(runTask("replay", queue, options), ({ done }) => done)

/** Deletes parked messages for good, and gives their number. */
export const discard = (queue: Named, options: ParkedOptions = {}): Request<number> =>
  Effect.map(runTask("discard", queue, options), ({ done }) => done) as Request<number>
