/** One pass over a parking queue. It lasts no longer than its channel. */
import * as Effect from "effect/Effect"
import * as Fiber from "effect/Fiber"
import type * as Scope from "effect/Scope"
import { isRunning } from "#effect/fibers"
import type { PublishError, RequestError } from "../../../AmqpError.js"
import { isNearLimit } from "../consuming/deliveryLimit.js"
import { parkingQueueOf, RETRY_RUN } from "../consuming/retryFormat.js"
import { ManagedChannel } from "../managed/managedChannel.js"
import type { ManagedConnection } from "../managed/managedConnection.js"
import { publisherSettings } from "../publishing/options.js"
import { openPublishing, type Publisher, publisherOf, type Receipt } from "../publishing/publisher.js"
import { type PageEntry, PageReader, type ReadError } from "./pageReader.js"
import { parkedCopy, type ParkedMessage } from "./parkedMessage.js"

/** What one call does, and how far it has got. It outlasts a pass. */
export interface Task {
  readonly connection: ManagedConnection
  readonly queue: string
  readonly action: "list" | "replay" | "discard"
  readonly where: (message: ParkedMessage) => boolean
  readonly limit: number
  readonly runId: string
  readonly startedAt: Date
  /** How many messages were listed, replayed or discarded. */
  done: number
  listed: Array<ParkedMessage>
}

export type PassError = ReadError | PublishError

/**
 * A get from a quorum queue that has no leader closes the connection, so a pass takes a socket of its own if it can.
 * Such a queue has a count of 0, and for that the main socket is not put at risk: there is then no reader.
 */
const openReader = (
  { connection, queue }: Task,
  count: number
): Effect.Effect<PageReader | undefined, RequestError, Scope.Scope> =>
  Effect.gen(function* () {
    const main = yield* connection.awaitRawConnection
    const socket = yield* connection.sockets.temporary(main)
    if (socket === undefined && count === 0) return undefined
    const channel = new ManagedChannel(connection, { socket: socket ?? main })
    yield* Effect.addFinalizer(() => channel.close)
    const reader = new PageReader(connection, yield* connection.withDeadline("channel.open", channel.acquire), queue)
    yield* Effect.addFinalizer(() => {
      const { rawConnection } = reader.rawChannel
      const steps = connection.background.fork(Effect.ignore(reader.giveBack))
      steps.addObserver(() => rawConnection.changes.notify())
      return rawConnection.awaitClosingStep(() => !isRunning(steps))
    })
    return reader
  })

export class Pass {
  private publisher: Publisher | undefined = undefined
  private moving: Fiber.RuntimeFiber<void, PublishError> | undefined = undefined

  private constructor(
    private readonly task: Task,
    private readonly reader: PageReader
  ) {}

  /** Looks at the `count` messages that were there at its start, and so ends however many are parked meanwhile. */
  static run(task: Task, count: number): Effect.Effect<void, PassError> {
    return Effect.scoped(
      Effect.flatMap(openReader(task, count), (reader) => (reader ? new Pass(task, reader).read(count) : Effect.void))
    )
  }

  private read(count: number): Effect.Effect<void, PassError, Scope.Scope> {
    const { reader, task } = this
    return Effect.gen(this, function* () {
      // After an interruption the publisher closes first and waits for its confirms, so their originals are still removed.
      yield* Effect.addFinalizer(() => (this.moving === undefined ? Effect.void : Fiber.await(this.moving)))
      // A quorum queue that takes over 250 ms to answer is counted as 0, whereas the count of a get is true.
      let unseen = count === 0 ? undefined : count
      let isPastEnd = false
      while (!isPastEnd && task.done < task.limit) {
        const page = yield* reader.next(Math.max(1, Math.min(unseen ?? 1, task.limit - task.done)))
        unseen ??= reader.countAtPageStart
        isPastEnd = page.length === 0
        const chosen = new Set<PageEntry>()
        for (const entry of page) {
          if (entry.message.headers[RETRY_RUN] === task.runId) continue
          // The count misses a message that another client held at that moment, or that a later one has overtaken.
          if (unseen-- <= 0 && !this.isOlder(entry)) isPastEnd = true
          else if (entry.isOversized) yield* this.warn(entry, "its body is over the connection's maxMessageSize")
          else if (task.where(entry.message)) chosen.add(entry)
        }
        yield* this.settle(page, chosen)
      }
      yield* reader.flush
    })
  }

  private isOlder({ message }: PageEntry): boolean {
    return message.parkedAt !== undefined && message.parkedAt.getTime() + 1000 <= this.task.startedAt.getTime()
  }

  private settle(page: Array<PageEntry>, chosen: Set<PageEntry>): Effect.Effect<void, PassError, Scope.Scope> {
    const { reader, task } = this
    return Effect.gen(this, function* () {
      if (task.action === "list") task.done = task.listed.push(...[...chosen].map(({ message }) => message))
      const moves = new Map<PageEntry, string>()
      for (const entry of page) {
        if (task.action === "replay" && chosen.has(entry)) moves.set(entry, task.queue)
        else if (task.action === "discard" && chosen.has(entry)) task.done += Number(reader.remove(entry))
        // Before RabbitMQ 4.3 each look counts, and a policy may have set a limit. A copy starts again at 0.
        else if (isNearLimit(entry.delivery) && !entry.isOversized) moves.set(entry, parkingQueueOf(task.queue))
        else reader.leave(entry)
      }
      if (moves.size === 0) return
      const publisher = (this.publisher ??= yield* this.openPublisher)
      yield* Effect.sync(() => (this.moving = task.connection.background.fork(this.move(publisher, moves))))
      yield* Fiber.join(this.moving!)
    })
  }

  /** It does not send again: after an outage the originals are back, and the next pass finds them. */
  private get openPublisher(): Effect.Effect<Publisher, RequestError, Scope.Scope> {
    const { connection } = this.task
    const settings = publisherSettings(connection, { republish: false, tracing: "never" })
    return Effect.map(openPublishing(connection, { ...settings, omitsSuccessMetric: true }), ({ window }) =>
      publisherOf(window)
    )
  }

  /** Removes each message whose copy is confirmed. It fails if the task's queue did not take one. */
  private move(publisher: Publisher, moves: Map<PageEntry, string>): Effect.Effect<void, PublishError> {
    const { connection, queue, runId } = this.task
    const context = { runId, username: connection.latest.negotiated.username, now: connection.background.date() }
    return Effect.gen(this, function* () {
      const receipts = yield* Effect.forEach(moves, ([entry, destination]) =>
        Effect.match(publisher.send(parkedCopy(entry, destination, context)), {
          onSuccess: (receipt) => receipt,
          onFailure: (error): Receipt => Effect.fail(error)
        })
      )
      let failure: PublishError | undefined
      for (const [index, [entry, destination]] of [...moves].entries()) {
        const result = yield* Effect.either(receipts[index]!)
        if (result._tag === "Right") {
          if (this.reader.remove(entry) && destination === queue) this.task.done++
        } else if (destination === queue && result.left._tag !== "InvalidInput") failure ??= result.left
        else yield* this.warn(entry, `no copy could be made: ${result.left.message}`)
      }
      if (failure !== undefined) yield* Effect.fail(failure)
    })
  }

  private warn({ message: { messageId } }: PageEntry, reason: string): Effect.Effect<void> {
    const what = messageId === undefined ? "A message" : `Message "${messageId}"`
    return Effect.logWarning(`${what} stays as it is in queue "${parkingQueueOf(this.task.queue)}": ${reason}`)
  }
}
