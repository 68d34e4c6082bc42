/** Declaring, finding and deleting streams and super streams. */
import * as Effect from "effect/Effect"
import type { InvalidInput, StreamRequestError } from "../../../AmqpError.js"
import { checkGivenName, checkText, validate } from "../../errors/validate.js"
import { type Named, nameOf } from "../../topology/named.js"
import { bindingKeysOf, type Partitioning } from "../../topology/streams.js"
import type { ManagedConnection } from "../managed/managedConnection.js"
import { failedHere, hasReason, requireFeature, supports, unsupported } from "../raw/failures.js"
import {
  createStream,
  createSuperStream,
  deleteStream,
  deleteSuperStream,
  queryMetadata,
  queryPartitions,
  type Request,
  streamStats
} from "../wire/commands.js"
import { CODE } from "../wire/protocol.js"
import { argumentsOf, checkNewName, type StreamOptions } from "./settings.js"

/** How far a stream reaches. The broker does not count its messages. Each is unset while the stream is empty. */
export interface Stats {
  /** The oldest offset that retention has left. */
  readonly firstOffset: number | undefined
  /** Where the latest chunk starts that a quorum has written. */
  readonly committedChunkOffset: number | undefined
  /** Where that chunk ends. It needs RabbitMQ 4.3. */
  readonly committedOffset: number | undefined
}

/** A stream that has been declared. */
export interface StreamHandle {
  readonly name: string
  /** It needs RabbitMQ 3.11. */
  readonly stats: Effect.Effect<Stats, StreamRequestError>
  /** Deletes it with its messages and offsets. It is no error if it is gone already. */
  readonly delete: () => Effect.Effect<void, StreamRequestError>
}

/** A stream that is split into partitions. */
export interface SuperStreamHandle {
  readonly name: string
  /** The names of its streams, in order. */
  readonly partitions: ReadonlyArray<string>
  /** For each partition. */
  readonly stats: Effect.Effect<Readonly<Record<string, Stats>>, StreamRequestError>
  /** Deletes it with its partitions. It needs RabbitMQ 3.13. */
  readonly delete: () => Effect.Effect<void, StreamRequestError>
}

/** A stream or a super stream, as publishers and consumers see it. */
export interface Streams {
  readonly name: string
  readonly isSuper: boolean
  readonly partitions: ReadonlyArray<string>
}

type Result<A> = Effect.Effect<A, StreamRequestError>

const SUPER_STREAMS = "declaring or deleting a super stream"

export const checkedName = (stream: Named): Effect.Effect<string, InvalidInput> =>
  validate(() => checkGivenName("stream", nameOf(stream)))

const call = <A>(
  connection: ManagedConnection,
  request: Request<A>,
  ...harmlessCodes: ReadonlyArray<number>
): Result<A> => connection.request(request.name, (main) => main.call(request, ...harmlessCodes))

export const statsOf = (connection: ManagedConnection, stream: string): Result<Stats> =>
  Effect.gen(function* () {
    yield* requireFeature(connection.main.version, "statistics", stream)
    const found = yield* call(connection, streamStats(stream))
    const offset = (name: string) => ((found[name] ?? -1) < 0 ? undefined : found[name])
    return {
      firstOffset: offset("first_chunk_id"),
      committedChunkOffset: offset("committed_chunk_id"),
      committedOffset: offset("committed_offset")
    }
  })

export const partitionsOf = (connection: ManagedConnection, name: string): Result<ReadonlyArray<string>> =>
  call(connection, queryPartitions(name))

/** It leaves the record first, so that no recovery brings it back meanwhile. */
const remove = (connection: ManagedConnection, request: Request<void>): Result<void> =>
  Effect.suspend(() => {
    connection.record.delete(request.stream)
    return call(connection, request, CODE.StreamDoesNotExist)
  })

export const removeStream = (connection: ManagedConnection, name: string): Result<void> =>
  remove(connection, deleteStream(name))

export const removeSuperStream = (connection: ManagedConnection, name: string): Result<void> =>
  Effect.suspend(() =>
    Effect.zipRight(
      requireFeature(connection.main.version, SUPER_STREAMS, name),
      remove(connection, deleteSuperStream(name))
    )
  )

export const declareStream = (
  connection: ManagedConnection,
  name: string,
  options: StreamOptions
): Result<StreamHandle> =>
  Effect.gen(function* () {
    const request = yield* validate(() =>
      createStream(checkNewName("name", name, connection.main.target.vhost), argumentsOf(options))
    )
    yield* call(connection, request, CODE.StreamAlreadyExists)
    connection.record.set(name, request)
    return { name, stats: statsOf(connection, name), delete: () => removeStream(connection, name) }
  })

export const findSuperStream = (connection: ManagedConnection, name: string): Result<SuperStreamHandle> =>
  Effect.map(partitionsOf(connection, name), (partitions) => ({
    name,
    partitions,
    stats: Effect.map(
      Effect.forEach(partitions, (each) => Effect.map(statsOf(connection, each), (stats) => [each, stats] as const)),
      Object.fromEntries
    ),
    delete: () => removeSuperStream(connection, name)
  }))

export const declareSuperStream = (
  connection: ManagedConnection,
  name: string,
  options: Partitioning & StreamOptions
): Result<SuperStreamHandle> =>
  Effect.gen(function* () {
    const { target, version } = connection.main
    const { partitions: _, ...settings } = options
    const keys = yield* validate(() => bindingKeysOf(options))
    const wanted = keys.map((key) => `${name}-${key}`)
    const request = yield* validate(() => {
      checkNewName("name", name, target.vhost)
      for (const partition of wanted) checkNewName("partitions", partition, target.vhost)
      return createSuperStream(
        name,
        wanted,
        keys.map((key) => checkText("partitions", key)),
        argumentsOf(settings)
      )
    })
    const canDeclare = supports(version, SUPER_STREAMS)
    if (canDeclare) yield* call(connection, request, CODE.StreamAlreadyExists)
    // The broker says that it exists if anything of these names does, whatever its partitions.
    const found = yield* Effect.mapError(findSuperStream(connection, name), (error) => {
      if (!hasReason(error, "NotFound")) return error
      return canDeclare
        ? failedHere(name, "PreconditionFailed", "a queue has the name of one of its partitions")
        : unsupported(version, SUPER_STREAMS, name)
    })
    if (found.partitions.join("\n") !== wanted.join("\n")) {
      return yield* failedHere(
        name,
        "PreconditionFailed",
        `it exists with other partitions: ${found.partitions.join(", ") || "none"}`
      )
    }
    if (canDeclare) connection.record.set(name, request)
    return found
  })

/** A name may be that of a stream or of a super stream, and the broker is asked which. */
export const resolveStreams = (connection: ManagedConnection, given: Named): Result<Streams> =>
  Effect.gen(function* () {
    const name = yield* checkedName(given)
    if (typeof given === "object" && "partitions" in given && Array.isArray(given.partitions)) {
      return { name, isSuper: true, partitions: given.partitions as ReadonlyArray<string> }
    }
    const lookUp = yield* Effect.either(call(connection, queryMetadata(name), CODE.StreamNotAvailable))
    if (lookUp._tag === "Right") return { name, isSuper: false, partitions: [name] }
    if (lookUp.left._tag !== "StreamFailed") return yield* lookUp.left
    const partitions = yield* Effect.catchTag(partitionsOf(connection, name), "StreamFailed", () => Effect.succeed([]))
    return partitions.length === 0 ? yield* lookUp.left : { name, isSuper: true, partitions }
  })
