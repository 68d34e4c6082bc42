/** A call that lists, replays or discards: as many passes over the parking queue as outages make necessary. */
import { randomUUID } from "node:crypto"
import * as Effect from "effect/Effect"
import type { PublishError, RequestError } from "../../../AmqpError.js"
import { checkCount, checkGivenName, refuse, validate } from "../../errors/validate.js"
import { pauseAfter } from "../../reconnect/backoff.js"
import { type Named, nameOf } from "../../topology/named.js"
import { parkingQueueOf } from "../consuming/retryFormat.js"
import type { ManagedConnection } from "../managed/managedConnection.js"
import { isMissing, kindOf } from "../managed/refusals.js"
import { type Connection, currentConnection } from "../managed/service.js"
import { sharedTopologyChannel } from "../topology/topologyChannel.js"
import type { ParkedMessage } from "./parkedMessage.js"
import { Pass, type Task } from "./pass.js"

/** Which parked messages to take. */
export interface ParkedOptions {
  /** By default all. After an outage it may be asked about a message again. */
  readonly where?: ((message: ParkedMessage) => boolean) | undefined
  /** The most messages to take. Default 100 for `list`, and no limit otherwise. */
  readonly limit?: number | undefined
}

/** Passes in a row that may fail with nothing done, while the connection itself holds. */
const MAX_FRUITLESS_PASSES = 5

/** There is no count if the parking queue does not exist. */
const findParked = (connection: ManagedConnection, queue: Named): Effect.Effect<number | undefined, RequestError> =>
  validate(() => parkingQueueOf(checkGivenName("queue", nameOf(queue)))).pipe(
    Effect.flatMap((name) => sharedTopologyChannel(connection).checkQueue({ name, declaration: undefined })),
    Effect.map(({ messageCount }) => messageCount),
    Effect.catchIf(isMissing, () => Effect.succeed(undefined))
  )

export const countParked = (connection: ManagedConnection, queue: Named): Effect.Effect<number, RequestError> =>
  Effect.map(findParked(connection, queue), (count) => count ?? 0)

/** The broker gives back what a lost pass held only once it notices the loss. Somebody else may take it first. */
const countAfterLoss = ({ connection, queue }: Task, expected: number): Effect.Effect<number, RequestError> =>
  Effect.gen(function* () {
    yield* connection.awaitRawConnection
    const deadline = connection.background.now() + connection.settings.requestTimeoutMillis
    for (let tries = 1; ; tries++) {
      const count = yield* countParked(connection, queue)
      if (count >= expected || connection.background.now() >= deadline) return count
      yield* pauseAfter(tries)
    }
  })

const mayPass = (error: RequestError | PublishError): boolean =>
  error._tag !== "PublishNacked" &&
  error._tag !== "PublishReturned" &&
  error._tag !== "PublishTimeout" &&
  kindOf(error) === "transient"

const runPasses = (task: Task): Effect.Effect<void, RequestError | PublishError> =>
  Effect.gen(function* () {
    const { connection } = task
    const firstCount = yield* findParked(connection, task.queue)
    if (firstCount === undefined) return
    let count = firstCount
    let fruitless = 0
    for (let isFirst = true; ; isFirst = false) {
      const main = connection.latest
      const doneBefore = task.done
      const pass = Effect.flatMap(isFirst ? Effect.succeed(count) : countAfterLoss(task, count), (found) =>
        Pass.run(task, (count = found))
      )
      const result = yield* Effect.either(pass)
      if (result._tag === "Right") return
      const error = result.left._tag === "Discarded" ? result.left.closed : result.left
      if (error._tag === "ChannelClosed" && isMissing(error)) return
      if (connection.ended !== undefined) return yield* Effect.fail(connection.ended)
      if (task.action === "list") task.done = task.listed.length = 0
      count -= task.done - doneBefore
      if (main.closed !== undefined) continue
      fruitless = task.done > doneBefore ? 0 : fruitless + 1
      if (!mayPass(error) || fruitless > MAX_FRUITLESS_PASSES) return yield* Effect.fail(error)
      yield* pauseAfter(fruitless + 1)
    }
  })

export const runTask = (
  action: Task["action"],
  queue: Named,
  { limit = action === "list" ? 100 : Infinity, where = () => true }: ParkedOptions
): Effect.Effect<Task, RequestError | PublishError, Connection> =>
  Effect.flatMap(currentConnection, (connection) =>
    validate((): Task => ({
      connection,
      action,
      queue: nameOf(queue),
      where: typeof where === "function" ? where : refuse("where", "must be a function of a parked message"),
      limit: limit === Infinity ? limit : checkCount("limit", limit),
      runId: randomUUID(),
      startedAt: connection.background.date(),
      done: 0,
      listed: []
    })).pipe(Effect.tap(runPasses))
  )
