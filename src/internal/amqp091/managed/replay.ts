/**
 * Puts the recorded topology on a raw connection: exchanges, then queues, then bindings, each kind pipelined.
 * A refusal stops nothing else. One that can pass is tried again in later rounds, for as long as the connection lasts.
 */
import * as Effect from "effect/Effect"
import type { ChannelClosed, RequestError } from "../../../AmqpError.js"
import { pauseAfter } from "../../reconnect/backoff.js"
import { blamesClient } from "../raw/closeErrors.js"
import type { RawConnection } from "../raw/rawConnection.js"
import type { RecordedQueue } from "../state/topologyRecord.js"
import type { ManagedConnection } from "./managedConnection.js"
import { PipelinedChannel } from "./pipelinedChannel.js"
import { isClosedByApplication, kindOf, mayHaveCaused, reportAfterMillis } from "./refusals.js"
import { ReplayTasks, type Request, type Send, type Task } from "./replayTasks.js"

const PIPELINE_DEPTH = 256
/** The longest pause between rounds, once all that is left has been reported. */
const SLOW_ROUND_MILLIS = 10_000
/** Each refusal costs a new channel. After so many locked queues, a round takes the dead connection to hold the others too. */
const LOCKS_PER_ROUND = 8

interface Deferral {
  readonly task: Task
  readonly since: number
  readonly isReported: boolean
}

export class Replay {
  /** Whether everything is in place, or has been reported as a `RecoveryFailed`. */
  isReported = false
  private readonly tasks: ReplayTasks
  private deferred: Array<Deferral> = []
  private depth = PIPELINE_DEPTH
  private answeredAt = 0
  /** A close reaches every request of the round, but first the one that was on the wire. */
  private readonly causes = new WeakSet<object>()
  private temporary: RawConnection | undefined = undefined

  constructor(
    private readonly connection: ManagedConnection,
    private readonly main: RawConnection
  ) {
    this.tasks = new ReplayTasks(connection, (tasks, send) => this.attemptAll(tasks, send))
  }

  /** Tries everything once. */
  get all(): Effect.Effect<void> {
    const { queueLock, record } = this.connection
    const { tasks } = this
    return this.round((send) =>
      Effect.gen(this, function* () {
        yield* this.attemptAll(
          [...record.exchanges.values()].map((each) => tasks.exchange(each)),
          send
        )
        const absent = new Set<string>()
        const declare = (queue: RecordedQueue) =>
          Effect.catchAll(tasks.queue(queue).run(send), (error) =>
            Effect.sync(() => this.refused(tasks.queueWithBindings(queue), error) && absent.add(queue.name))
          )
        yield* queueLock.around(
          Effect.forEach([...record.queues.values()], declare, { concurrency: PIPELINE_DEPTH, discard: true })
        )
        const due = record
          .bindings()
          .filter((each) => each.destinationKind !== "queue" || !absent.has(each.destination))
        yield* this.attemptAll(
          due.map((each) => tasks.binding(each)),
          send
        )
      })
    )
  }

  /** Retries what was deferred, until it is in place. */
  get remainder(): Effect.Effect<void> {
    const { changes, suspects } = this.connection
    return Effect.gen(this, function* () {
      for (let failures = 1; this.main.closed === undefined; failures++) {
        this.isReported = this.deferred.every(({ isReported }) => isReported)
        changes.notify()
        if (this.deferred.length === 0) {
          suspects.isTopologySuspect = false
          return
        }
        yield* pauseAfter(failures, this.isReported ? SLOW_ROUND_MILLIS : undefined)
        // So that queues which stay locked cannot keep the others from ever being tried.
        if (this.deferred.length > LOCKS_PER_ROUND) this.deferred.push(...this.deferred.splice(0, LOCKS_PER_ROUND))
        yield* this.round((send) =>
          Effect.forEach(this.deferred.splice(0), (each) => this.attempt(each.task, send, each), {
            concurrency: PIPELINE_DEPTH,
            discard: true
          })
        )
      }
    })
  }

  /** Declares a queue that has gone missing again, with its bindings. It does nothing for one that is not recorded. */
  restore(name: string): Effect.Effect<void, RequestError> {
    return Effect.suspend(() => {
      const queue = this.connection.record.queues.get(name)
      if (queue === undefined) return Effect.void
      // The consumer that asked reports a refusal of the queue as its own. It does not wait for a binding's retries.
      const retryBindings = Effect.sync(() => {
        if (this.deferred.length > 0) this.connection.background.fork(Effect.race(this.remainder, this.main.awaitEnd))
      })
      return Effect.zipRight(
        this.round((send) => this.tasks.queueWithBindings(queue).run(send)),
        retryBindings
      )
    })
  }

  /** Ends when the broker has given no answer for so long. */
  awaitStall(millis: number): Effect.Effect<void> {
    const { background } = this.connection
    return Effect.gen(this, function* () {
      const startedAt = background.now()
      for (let left = millis; left > 0; left = Math.max(startedAt, this.answeredAt) + millis - background.now()) {
        yield* Effect.sleep(left)
      }
    })
  }

  /** If the topology has made the broker close the connection before, the round runs on a temporary socket. */
  private round<E>(run: (send: Send) => Effect.Effect<void, E>): Effect.Effect<void, E> {
    const { background, sockets, suspects } = this.connection
    return Effect.gen(this, function* () {
      const socket = (this.temporary = suspects.isTopologySuspect ? yield* sockets.temporary(this.main) : undefined)
      const onMain = new PipelinedChannel(this.main, this.depth)
      const aside = socket && new PipelinedChannel(socket, this.depth)
      yield* Effect.addFinalizer(() => Effect.sync(() => onMain.close()))
      const isStoreUp = yield* Effect.cached(aside === undefined ? Effect.void : checkMetadataStore(aside))
      const locks: Array<ChannelClosed> = []
      const unlessLocked =
        (request: Request): Request =>
        (rawChannel) =>
          locks.length >= LOCKS_PER_ROUND
            ? Effect.fail(locks[0]!)
            : Effect.tapError(request(rawChannel), (error) =>
                Effect.sync(
                  () => error._tag === "ChannelClosed" && error.reason === "ResourceLocked" && locks.push(error)
                )
              )
      const send: Send = (access, request) =>
        (access === "shared"
          ? (aside ?? onMain).send(request)
          : Effect.zipRight(isStoreUp, onMain.send(access === "claim" ? unlessLocked(request) : request))
        ).pipe(Effect.onExit(() => Effect.sync(() => (this.answeredAt = background.now()))))
      yield* run(send)
    }).pipe(Effect.scoped)
  }

  private attemptAll(tasks: ReadonlyArray<Task>, send: Send): Effect.Effect<void> {
    return Effect.forEach(tasks, (task) => this.attempt(task, send), { concurrency: PIPELINE_DEPTH, discard: true })
  }

  private attempt(task: Task, send: Send, earlier?: Deferral): Effect.Effect<void> {
    return Effect.catchAll(task.run(send), (error) => Effect.sync(() => void this.refused(task, error, earlier)))
  }

  /** Returns whether the task was deferred. */
  private refused(task: Task, cause: RequestError, earlier?: Deferral): boolean {
    const { background, suspects } = this.connection
    if (isClosedByApplication(cause)) return false
    let kind = kindOf(cause)
    if (cause._tag === "ConnectionClosed" && kind === "final") {
      if (!blamesClient(cause)) return false
      const socket = this.main.closed === undefined ? (this.temporary ?? this.main) : this.main
      const rivals = socket.unansweredAtEnd.filter((method) => mayHaveCaused(cause, method))
      const isCertain = cause.method === task.method && rivals.length === 1 && !this.causes.has(cause)
      this.causes.add(cause)
      if (isCertain) task.forget()
      else {
        // Which request it was shows on a temporary socket, with one request at a time.
        kind = "transient"
        if (socket === this.main) suspects.isTopologySuspect ||= rivals.length > 1
        else this.depth = 1
      }
    }
    if (kind !== "final" && this.main.closed !== undefined) return false
    const since = earlier?.since ?? background.now()
    const isDue = background.now() - since >= reportAfterMillis(kind, this.main)
    if (isDue && !earlier?.isReported)
      this.connection.emit({ _tag: "RecoveryFailed", entity: task.entity, name: task.name, cause })
    if (kind !== "final") this.deferred.push({ task, since, isReported: isDue || earlier?.isReported === true })
    return kind !== "final"
  }
}

/** An exclusive queue can be declared only on the main socket, so a stand-in shows first that a declaration gets through. */
const checkMetadataStore = (channel: PipelinedChannel): Effect.Effect<void, RequestError> =>
  Effect.catchIf(
    channel.send((rawChannel) => rawChannel.call("queue.declare", { queue: "", exclusive: true })),
    (error) => error._tag === "ChannelClosed" && kindOf(error) !== "transient",
    () => Effect.void
  )
