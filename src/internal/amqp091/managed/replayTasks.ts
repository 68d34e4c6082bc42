/** The requests that put each recorded exchange, queue and binding back on the broker. */
import * as Effect from "effect/Effect"
import type { RequestError } from "../../../AmqpError.js"
import type { RawChannel } from "../raw/rawChannel.js"
import type { CallError } from "../raw/requests.js"
import type { Binding, ExchangeDeclaration, RecordedQueue } from "../state/topologyRecord.js"
import { changeBinding, declareExchange, declareQueue } from "./declarations.js"
import type { ManagedConnection } from "./managedConnection.js"
import { isNotFound, isQueueDown } from "./refusals.js"

export type Request = (rawChannel: RawChannel) => Effect.Effect<void, CallError>

/**
 * - `shared`: any socket can make the request.
 * - `exclusive`: it concerns an exclusive queue, so only the main socket can.
 * - `claim`: it also declares that queue by a name, which the dead connection may still hold.
 */
type Access = "shared" | "exclusive" | "claim"

export type Send = (access: Access, request: Request) => Effect.Effect<void, RequestError>

export interface Task {
  readonly entity: "exchange" | "queue" | "binding"
  readonly name: string
  /** The method that the broker would blame. */
  readonly method: string
  run(send: Send): Effect.Effect<void, RequestError>
  forget(): void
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

export class ReplayTasks {
  /** `follow` takes the tasks for a queue's bindings, once the queue is there. */
  constructor(
    private readonly connection: ManagedConnection,
    private readonly follow: (tasks: ReadonlyArray<Task>, send: Send) => Effect.Effect<void>
  ) {}

  exchange({ name }: ExchangeDeclaration): Task {
    const forget = () => this.connection.record.deleteExchange(name)
    return {
      entity: "exchange",
      name,
      method: "exchange.declare",
      run: (send) => this.declareExchange(name, send),
      forget
    }
  }

  /** For a new connection, on which no exclusive queue can have survived. The caller holds the `queueLock`. */
  queue(queue: RecordedQueue): Task {
    return {
      ...this.queueWithBindings(queue),
      run: (send) => this.declareQueue(queue, !queue.declaration.exclusive, send)
    }
  }

  queueWithBindings(queue: RecordedQueue): Task {
    const { queueLock, record } = this.connection
    return {
      entity: "queue",
      name: queue.name,
      method: "queue.declare",
      run: (send) =>
        Effect.zipRight(queueLock.around(this.declareQueue(queue, true, send)), this.bindingsTo(queue, send)),
      forget: () => record.deleteQueue(queue.name)
    }
  }

  binding(binding: Binding): Task {
    const { destination, destinationKind, source } = binding
    const { record, settings } = this.connection
    const run = (send: Send) => {
      const queue = destinationKind === "queue" ? record.queues.get(destination) : undefined
      const bind = Effect.suspend(() =>
        record.hasBinding(binding) && passes(settings.filters.bindings, binding)
          ? send(queue?.declaration.exclusive ? "exclusive" : "shared", (rawChannel) =>
              changeBinding(rawChannel, "bind", binding, done)
            )
          : Effect.void
      )
      // An auto-delete queue or exchange can vanish just after its declaration, when the broker drops the old connection.
      const declareEnds = Effect.gen(this, function* () {
        yield* this.declareExchange(source, send)
        if (destinationKind === "exchange") yield* this.declareExchange(destination, send)
        if (queue === undefined) return
        yield* this.connection.queueLock.around(this.declareQueue(queue, true, send))
        // A renamed queue has new bindings in the record, for which there are no tasks yet.
        if (queue.name !== destination) yield* this.bindingsTo(queue, send)
      })
      return Effect.catchIf(bind, isNotFound, () => Effect.zipRight(declareEnds, bind))
    }
    return {
      entity: "binding",
      name: destination,
      method: `${destinationKind}.bind`,
      run,
      forget: () => record.unbind(binding)
    }
  }

  private bindingsTo(queue: RecordedQueue, send: Send): Effect.Effect<void> {
    const bindings = () => this.connection.record.bindingsTo("queue", queue.name)
    return Effect.suspend(() =>
      this.follow(
        bindings().map((binding) => this.binding(binding)),
        send
      )
    )
  }

  private declareExchange(name: string, send: Send): Effect.Effect<void, RequestError> {
    return Effect.suspend(() => {
      const exchange = this.connection.record.exchanges.get(name)
      if (exchange === undefined || !passes(this.connection.settings.filters.exchanges, exchange)) return Effect.void
      return send("shared", (rawChannel) => declareExchange(rawChannel, exchange, done))
    })
  }

  /** A server-named queue cannot be declared by its name. It keeps that, and its messages, if it has survived. */
  private declareQueue(queue: RecordedQueue, mayHaveSurvived: boolean, send: Send): Effect.Effect<void, RequestError> {
    const { record, settings } = this.connection
    const access = !queue.declaration.exclusive ? "shared" : queue.declaration.name === "" ? "exclusive" : "claim"
    const isRecorded = () => record.queues.get(queue.name) === queue
    const declare = send(access, (rawChannel) =>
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
      return send(access, (rawChannel) => rawChannel.call("queue.declare", { queue: name, passive: true })).pipe(
        Effect.catchTag("ChannelClosed", (error) =>
          error.replyCode === 0 || (declaration.durable && isQueueDown(error)) ? Effect.fail(error) : declare
        )
      )
    })
  }
}
