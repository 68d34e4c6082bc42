/**
 * Changes to the topology, on one channel. Each is recorded as the broker's answer arrives, so the record holds what
 * the broker accepted, in its order, even if the caller has left.
 */
import * as Effect from "effect/Effect"
import { interruptLater, isRunning } from "#effect/fibers"
import { InvalidInput, type RequestError } from "../../../AmqpError.js"
import { changeBinding, declareExchange, declareQueue } from "../managed/declarations.js"
import { ManagedChannel } from "../managed/managedChannel.js"
import type { ManagedConnection } from "../managed/managedConnection.js"
import { perConnection } from "../managed/service.js"
import {
  type Binding,
  type ExchangeDeclaration,
  type QueueDeclaration,
  type QueueRef,
  queueType
} from "../state/topologyRecord.js"
import { checkDeleteConditions } from "./deleteConditions.js"
import { refusalOf, warningsOf } from "./ignoredArguments.js"

/** How full and how busy a queue is. */
export interface QueueStatus {
  /** The messages that are ready. Those that were delivered and are not yet settled do not count. */
  readonly messageCount: number
  readonly consumerCount: number
}

/**
 * Conditions for deleting a classic queue. If one does not hold, the call fails with `ChannelClosed`.
 * For a quorum queue or a stream it fails with `InvalidInput`, and deletes nothing.
 */
export interface DeleteQueueOptions {
  /** Only if it has no consumer. */
  readonly ifUnused?: boolean | undefined
  /** Only if it has no message. */
  readonly ifEmpty?: boolean | undefined
}

/** A condition for deleting an exchange. If it does not hold, the call fails with `ChannelClosed`. */
export interface DeleteExchangeOptions {
  /** Only if nothing is bound to it. */
  readonly ifUnused?: boolean | undefined
}

/** For what the broker would answer by closing the whole connection. */
export const unsupported = (field: string, type: string): Effect.Effect<never, InvalidInput> =>
  Effect.fail(new InvalidInput({ field, problem: `is not supported by a ${type} queue` }))

const FIRST_SWEEP = 256

export class TopologyChannel {
  readonly connection: ManagedConnection
  private sweepAt = FIRST_SWEEP

  constructor(private readonly channel: ManagedChannel) {
    this.connection = channel.connection
  }

  declareExchange(declaration: ExchangeDeclaration): Effect.Effect<void, RequestError> {
    return this.channel.call("exchange.declare", "repeatable", (rawChannel) =>
      declareExchange(rawChannel, declaration, () => this.connection.record.declareExchange(declaration))
    )
  }

  checkExchange(exchange: string): Effect.Effect<void, RequestError> {
    return this.channel.call("exchange.declare", "repeatable", (rawChannel) =>
      rawChannel.call("exchange.declare", { exchange, passive: true })
    )
  }

  deleteExchange(exchange: string, { ifUnused }: DeleteExchangeOptions): Effect.Effect<void, RequestError> {
    return this.channel.call("exchange.delete", "repeatable", (rawChannel) =>
      rawChannel.call("exchange.delete", { exchange, ifUnused }, () => this.connection.record.deleteExchange(exchange))
    )
  }

  /** A server-named queue whose name never reaches the caller is deleted again. */
  declareQueue(
    declaration: QueueDeclaration,
    onDeclared?: (queue: QueueRef) => void
  ): Effect.Effect<QueueStatus & { readonly queue: QueueRef }, RequestError> {
    return Effect.suspend(() => {
      let declared: QueueRef | undefined
      let isAbandoned = false
      const tidy = (): void => {
        if (isAbandoned && declared && declaration.name === "")
          this.connection.background.fork(this.discardQueue(declared))
      }
      return this.channel
        .call("queue.declare", "repeatable", (rawChannel) => {
          const refusal = refusalOf(declaration, rawChannel.rawConnection)
          if (refusal !== undefined) return Effect.fail(refusal)
          return declareQueue(rawChannel, declaration, ({ consumerCount, messageCount, queue: name }) => {
            const warnings = this.connection.record.queues.has(name)
              ? []
              : warningsOf(declaration, rawChannel.rawConnection)
            for (const warning of warnings) this.connection.background.fork(Effect.logWarning(warning))
            const queue = (declared = this.connection.record.declareQueue(name, declaration))
            this.noteUse(name)
            onDeclared?.(queue)
            tidy()
            return { queue, messageCount, consumerCount }
          })
        })
        .pipe(
          Effect.onError(() =>
            Effect.sync(() => {
              isAbandoned = true
              tidy()
            })
          )
        )
    })
  }

  checkQueue(queue: QueueRef): Effect.Effect<QueueStatus, RequestError> {
    return this.channel.call("queue.declare", "repeatable", (rawChannel) =>
      rawChannel.call("queue.declare", { queue: queue.name, passive: true }, ({ args }) => {
        this.noteUse(queue.name)
        return { messageCount: args.messageCount, consumerCount: args.consumerCount }
      })
    )
  }

  /** Expired queues are swept out whenever the record has doubled, so that it does not grow without an outage either. */
  private noteUse(name: string): void {
    const { background, record } = this.connection
    record.noteUse(name, background.now())
    if (record.queues.size < this.sweepAt) return
    this.connection.forgetExpiredQueues()
    this.sweepAt = Math.max(FIRST_SWEEP, 2 * record.queues.size)
  }

  purgeQueue(queue: QueueRef): Effect.Effect<number, RequestError> {
    if (queueType(queue) === "stream") return unsupported("purge", "stream")
    return this.channel.call("queue.purge", "once", (rawChannel) =>
      rawChannel.call("queue.purge", { queue: queue.name }, ({ args }) => args.messageCount)
    )
  }

  deleteQueue(queue: QueueRef, { ifEmpty, ifUnused }: DeleteQueueOptions): Effect.Effect<number, RequestError> {
    const { queueLock, record } = this.connection
    const deletion = this.channel.call("queue.delete", "once", (rawChannel) =>
      queueLock.around(
        rawChannel.call("queue.delete", { queue: queue.name, ifEmpty, ifUnused }, ({ args }) => {
          record.deleteQueue(queue.name)
          return args.messageCount
        })
      )
    )
    return Effect.zipRight(checkDeleteConditions(this.connection, queue, { ifEmpty, ifUnused }), deletion)
  }

  /** For a finalizer: it never fails, and waits no longer than a close. During an outage forgetting it is enough. */
  discardQueue(queue: QueueRef): Effect.Effect<void> {
    const { connection } = this
    return Effect.suspend(() => {
      const { rawConnection } = connection
      connection.record.deleteQueue(queue.name)
      if (connection.latest.closed !== undefined || connection.isClosing) return Effect.void
      const deletion = connection.background.fork(Effect.ignore(this.deleteQueue(queue, {})))
      // A replay that is under way may have declared it again already. The deletion waits for its end.
      if (rawConnection === undefined) return Effect.void
      deletion.addObserver(() => rawConnection.changes.notify())
      return Effect.ensuring(
        rawConnection.awaitClosingStep(() => !isRunning(deletion)),
        Effect.sync(() => rawConnection.closed && interruptLater(deletion))
      )
    })
  }

  /** `binding` is read for each attempt, as its queue may have been renamed meanwhile. */
  changeBinding(change: "bind" | "unbind", binding: () => Binding): Effect.Effect<void, RequestError> {
    return this.channel.call(`${binding().destinationKind}.${change}`, "repeatable", (rawChannel) => {
      const current = binding()
      return changeBinding(rawChannel, change, current, () => this.connection.record[change](current))
    })
  }
}

/** The channel that `Topology` and the library's own declarations share. */
export const sharedTopologyChannel: (connection: ManagedConnection) => TopologyChannel = perConnection(
  (connection) => new TopologyChannel(new ManagedChannel(connection))
)
