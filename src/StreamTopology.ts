/**
 * Streams and super streams, over the stream protocol. What is declared here is declared again if an outage loses it.
 *
 * @module
 */
import * as Effect from "effect/Effect"
import type { StreamRequestError } from "./AmqpError.js"
import type { ManagedConnection } from "./internal/stream/managed/managedConnection.js"
import { currentConnection, type StreamConnection } from "./internal/stream/managed/service.js"
import {
  checkedName,
  declareStream,
  declareSuperStream,
  partitionsOf,
  removeStream,
  removeSuperStream,
  type Stats,
  statsOf,
  type StreamHandle,
  type SuperStreamHandle
} from "./internal/stream/topology/operations.js"
import type { StreamOptions } from "./internal/stream/topology/settings.js"
import type { Named } from "./internal/topology/named.js"
import type { Partitioning } from "./internal/topology/streams.js"

export type { Partitioning } from "./internal/topology/streams.js"
export type { Stats, StreamHandle, SuperStreamHandle } from "./internal/stream/topology/operations.js"
export type { StreamOptions as Options } from "./internal/stream/topology/settings.js"

type Result<A> = Effect.Effect<A, StreamRequestError, StreamConnection>

const byName =
  <A>(operation: (connection: ManagedConnection, name: string) => Effect.Effect<A, StreamRequestError>) =>
  (named: Named): Result<A> =>
    Effect.flatMap(Effect.zip(currentConnection, checkedName(named)), ([connection, name]) =>
      operation(connection, name)
    )

/** Declares a stream. It is no error if one exists with the same settings. */
export const stream = (name: string, options: StreamOptions = {}): Result<StreamHandle> =>
  Effect.flatMap(currentConnection, (connection) => declareStream(connection, name, options))

/** Declares a super stream, whose partitions get these settings. Before RabbitMQ 3.13 it must exist already. */
export const superStream = (name: string, options: Partitioning & StreamOptions): Result<SuperStreamHandle> =>
  Effect.flatMap(currentConnection, (connection) => declareSuperStream(connection, name, options))

/** Asks the broker for the partitions of a super stream, in order. */
export const partitions: (superStream: Named) => Result<ReadonlyArray<string>> = byName(partitionsOf)

/** How far a stream reaches. It needs RabbitMQ 3.11. */
export const stats: (stream: Named) => Result<Stats> = byName(statsOf)

/** Deletes a stream with its messages and offsets. It is no error if there is none. */
export const deleteStream: (stream: Named) => Result<void> = byName(removeStream)

/** Deletes a super stream with its partitions. It is no error if there is none. It needs RabbitMQ 3.13. */
export const deleteSuperStream: (superStream: Named) => Result<void> = byName(removeSuperStream)
