/**
 * Puts the recorded topology on a raw connection: exchanges, then queues, then bindings.
 * What is refused for now is put off, and what is refused for good is reported. Neither stops the rest.
 */
import * as Effect from "effect/Effect"
import type { RequestError } from "../../../AmqpError.js"
import { backoff } from "../../reconnect/backoff.js"
import { blamesClient } from "../raw/closeErrors.js"
import type { RawChannel } from "../raw/rawChannel.js"
import type { RawConnection } from "../raw/rawConnection.js"
import type { CallError } from "../raw/requests.js"
import type { Binding, ExchangeDeclaration, RecordedQueue } from "../state/topologyRecord.js"
import { changeBinding, declareExchange, declareQueue } from "./declarations.js"
import type { ManagedConnection } from "./managedConnection.js"
import { isNotFound, isQueueDown, isTransient, retryWindowMillis } from "./refusals.js"

interface Task {
  readonly entity: "exchange" | "queue" | "binding"
  readonly name: string
  /** The method that the broker would blame. */
  readonly method: string
  readonly run: Effect.Effect<void, RequestError>
  readonly forget: () => void
}

const done = (): void => {}

/** A filter that throws takes the entity: too much topology loses no message. */
export const passes = <A>(filter: ((entity: A) => boolean) | undefined, entity: A): boolean => {
  try {
    return filter?.(entity) ?? true
  } catch {
    return true
  }
}

export class Replay {
  private rawChannel: RawChannel | undefined = undefined
  private deferred: Array<Task> = []
  private mayDefer = true

  constructor(
    private readonly connection: ManagedConnection,
    private readonly rawConnection: RawConnection
  ) {}

  /** Tries everything once. */
  get all(): Effect.Effect<void> {
    const { record } = this.connection
    return Effect.gen(this, function* () {
      for (const exchange of [...record.exchanges.values()]) yield* this.attempt(this.exchangeTask(exchange))
      const absent = new Set<string>()
      for (const queue of [...record.queues.values()]) {
        const task = this.queueTask(queue)
        const before = this.deferred.length
        yield* this.attempt({ ...task, run: this.queue(queue, !queue.declaration.exclusive) })
        if (this.deferred.length === before) continue
        this.deferred[before] = task
        absent.add(queue.name)
      }
      for (const binding of record.bindings()) {
        if (binding.destinationKind === "queue" && absent.has(binding.destination)) continue
        yield* this.attempt(this.bindingTask(binding))
      }
    }).pipe(Effect.ensuring(this.closeChannel))
  }

  /** Retries what `all` put off, until it is in place or patience has run out. */
  get remainder(): Effect.Effect<void> {
    const { background } = this.connection
    return Effect.suspend(() => {
      const giveUpAt = background.now() + retryWindowMillis(this.rawConnection)
      const round = Effect.suspend(() => {
        this.mayDefer = background.now() < giveUpAt
        return Effect.forEach(this.deferred.splice(0), (task) => this.attempt(task), { discard: true })
      })
      return Effect.repeat(Effect.ensuring(round, this.closeChannel), {
        schedule: backoff({ max: "2 seconds" }),
        until: () => this.deferred.length === 0
      })
    })
  }

  /** Declares one queue that has gone missing again, with its bindings. It does nothing for one that is not recorded. */
  restore(name: string): Effect.Effect<void> {
    return Effect.suspend(() => {
      const queue = this.connection.record.queues.get(name)
      if (queue === undefined) return Effect.void
      const task = this.queueTask(queue)
      // The consumer that asked reports a refusal as its own.
      this.deferred.push({
        ...task,
        run: Effect.catchIf(
          task.run,
          (error) => !isTransient(error),
          () => Effect.void
        )
      })
      return this.remainder
    })
  }

  private attempt(task: Task): Effect.Effect<void> {
    const { background, closeLoopGuard } = this.connection
    if (this.rawConnection.closed !== undefined) return Effect.void
    return Effect.catchAll(task.run, (cause) =>
      Effect.sync(() => {
        if (cause._tag === "ConnectionClosed") {
          const isBlamed = blamesClient(cause) && cause.method === task.method
          if (!isBlamed || !closeLoopGuard.isFinal(cause, background.now())) return
          task.forget()
        } else if (this.mayDefer && isTransient(cause)) return void this.deferred.push(task)
        this.connection.emit({ _tag: "RecoveryFailed", entity: task.entity, name: task.name, cause })
      })
    )
  }

  private exchangeTask(exchange: ExchangeDeclaration): Task {
    const { name } = exchange
    const forget = () => this.connection.record.deleteExchange(name)
    return { entity: "exchange", name, method: "exchange.declare", run: this.exchange(name), forget }
  }

  private queueTask(queue: RecordedQueue): Task {
    const { queueLock, record } = this.connection
    const run = queueLock.around(Effect.zipRight(this.queue(queue, true), this.bindingsTo(queue)))
    const forget = () => record.deleteQueue(queue.name)
    return { entity: "queue", name: queue.name, method: "queue.declare", run, forget }
  }

  private bindingsTo(queue: RecordedQueue): Effect.Effect<void> {
    return Effect.suspend(() => {
      const bindings = this.connection.record.bindingsTo("queue", queue.name)
      return Effect.forEach(bindings, (binding) => this.attempt(this.bindingTask(binding)), { discard: true })
    })
  }

  private bindingTask(binding: Binding): Task {
    const { destination, destinationKind, source } = binding
    const { record, settings } = this.connection
    const bind = Effect.suspend(() =>
      record.hasBinding(binding) && passes(settings.filters.bindings, binding)
        ? this.send((rawChannel) => changeBinding(rawChannel, "bind", binding, done))
        : Effect.void
    )
    // An auto-delete end can vanish just after its declaration, when the broker lets go of the old connection.
    const declareEnds = Effect.suspend(() => {
      const queue = record.queues.get(destination)
      if (destinationKind === "exchange") return Effect.zipRight(this.exchange(source), this.exchange(destination))
      if (queue === undefined) return this.exchange(source)
      // A new name makes new bindings, which the loop that is running knows nothing of.
      const bindIfRenamed = Effect.suspend(() => (queue.name === destination ? Effect.void : this.bindingsTo(queue)))
      return Effect.all([this.exchange(source), this.queue(queue, true), bindIfRenamed], { discard: true })
    })
    return {
      entity: "binding",
      name: destination,
      method: `${destinationKind}.bind`,
      run: Effect.catchIf(bind, isNotFound, () => Effect.zipRight(declareEnds, bind)),
      forget: () => record.unbind(binding)
    }
  }

  private exchange(name: string): Effect.Effect<void, RequestError> {
    return Effect.suspend(() => {
      const exchange = this.connection.record.exchanges.get(name)
      if (exchange === undefined || !passes(this.connection.settings.filters.exchanges, exchange)) return Effect.void
      return this.send((rawChannel) => declareExchange(rawChannel, exchange, done))
    })
  }

  /** A server-named queue cannot be declared by its name. It keeps that, and its messages, if it has survived. */
  private queue(queue: RecordedQueue, mayHaveSurvived: boolean): Effect.Effect<void, RequestError> {
    const { record, settings } = this.connection
    const isRecorded = () => record.queues.get(queue.name) === queue
    const declare = this.send((rawChannel) =>
      declareQueue(rawChannel, queue.declaration, ({ queue: to }) => {
        const from = queue.name
        if (to === from) return
        if (!isRecorded()) return rawChannel.requests.post("queue.delete", { queue: to }, done)
        record.renameQueue(queue, to)
        this.connection.emit({ _tag: "QueueRenamed", from, to })
      })
    )
    return Effect.suspend(() => {
      const { declaration, name } = queue
      if (!isRecorded() || !passes(settings.filters.queues, { ...declaration, name })) return Effect.void
      if (declaration.name !== "" || !mayHaveSurvived) return declare
      return this.send((rawChannel) => rawChannel.call("queue.declare", { queue: name, passive: true })).pipe(
        Effect.catchTag("ChannelClosed", (error) =>
          declaration.durable && isQueueDown(error) ? Effect.fail(error) : declare
        )
      )
    })
  }

  /** Each refusal closes the channel, so the next request opens another. */
  private send(request: (rawChannel: RawChannel) => Effect.Effect<void, CallError>): Effect.Effect<void, RequestError> {
    const adopt = (rawChannel: RawChannel) => Effect.sync(() => void (this.rawChannel = rawChannel))
    return Effect.suspend(() =>
      this.rawChannel?.closed === undefined && this.rawChannel
        ? Effect.succeed(this.rawChannel)
        : this.rawConnection.openChannel(adopt)
    ).pipe(
      Effect.flatMap(request),
      Effect.catchTag("Discarded", ({ closed }) => Effect.fail(closed))
    )
  }

  private get closeChannel(): Effect.Effect<void> {
    return Effect.sync(() => this.rawChannel?.close())
  }
}
