/**
 * Puts the recorded topology on a link: exchanges, then queues, then bindings.
 * What is refused for now is put off, and what is refused for good is reported. Neither stops the rest.
 */
import * as Effect from "effect/Effect"
import type { RequestError } from "../../AmqpError.js"
import type { ChannelLife } from "../link/ChannelLife.js"
import type { Link } from "../link/Link.js"
import type { CallError } from "../link/Requests.js"
import { isBrokerComplaint } from "../shared/errors.js"
import type { Binding, ExchangeDeclaration, RecordedQueue } from "../state/TopologyRecord.js"
import { backoff } from "./backoff.js"
import { changeBinding, declareExchange, declareQueue } from "./declarations.js"
import { isNotFound, isPassing, isQueueDown, patienceMillis } from "./refusals.js"
import type { Session } from "./Session.js"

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
  private life: ChannelLife | undefined = undefined
  private putOff: Array<Task> = []
  private isPatient = true

  constructor(
    private readonly session: Session,
    private readonly link: Link
  ) {}

  /** Tries everything once. */
  get all(): Effect.Effect<void> {
    const { record } = this.session
    return Effect.gen(this, function* () {
      for (const exchange of [...record.exchanges.values()]) yield* this.attempt(this.exchangeTask(exchange))
      const absent = new Set<string>()
      for (const queue of [...record.queues.values()]) {
        const task = this.queueTask(queue)
        const before = this.putOff.length
        yield* this.attempt({ ...task, run: this.queue(queue, !queue.declaration.exclusive) })
        if (this.putOff.length === before) continue
        this.putOff[before] = task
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
    const { background } = this.session
    return Effect.suspend(() => {
      const giveUpAt = background.now() + patienceMillis(this.link)
      const round = Effect.suspend(() => {
        this.isPatient = background.now() < giveUpAt
        return Effect.forEach(this.putOff.splice(0), (task) => this.attempt(task), { discard: true })
      })
      return Effect.repeat(Effect.ensuring(round, this.closeChannel), {
        schedule: backoff({ max: "2 seconds" }),
        until: () => this.putOff.length === 0
      })
    })
  }

  /** Declares one queue that has gone missing again, with its bindings. It does nothing for one that is not recorded. */
  restore(name: string): Effect.Effect<void> {
    return Effect.suspend(() => {
      const queue = this.session.record.queues.get(name)
      if (queue === undefined) return Effect.void
      const task = this.queueTask(queue)
      // The consumer that asked reports a refusal as its own.
      this.putOff.push({
        ...task,
        run: Effect.catchIf(
          task.run,
          (error) => !isPassing(error),
          () => Effect.void
        )
      })
      return this.remainder
    })
  }

  private attempt(task: Task): Effect.Effect<void> {
    const { background, complaints } = this.session
    if (this.link.closed !== undefined) return Effect.void
    return Effect.catchAll(task.run, (cause) =>
      Effect.sync(() => {
        if (cause._tag === "ConnectionClosed") {
          const isBlamed = isBrokerComplaint(cause) && cause.method === task.method
          if (!isBlamed || !complaints.isFinal(cause, background.now())) return
          task.forget()
        } else if (this.isPatient && isPassing(cause)) return void this.putOff.push(task)
        this.session.emit({ _tag: "RecoveryFailed", entity: task.entity, name: task.name, cause })
      })
    )
  }

  private exchangeTask(exchange: ExchangeDeclaration): Task {
    const { name } = exchange
    const forget = () => this.session.record.deleteExchange(name)
    return { entity: "exchange", name, method: "exchange.declare", run: this.exchange(name), forget }
  }

  private queueTask(queue: RecordedQueue): Task {
    const { queueLock, record } = this.session
    const run = queueLock.around(Effect.zipRight(this.queue(queue, true), this.bindingsTo(queue)))
    const forget = () => record.deleteQueue(queue.name)
    return { entity: "queue", name: queue.name, method: "queue.declare", run, forget }
  }

  private bindingsTo(queue: RecordedQueue): Effect.Effect<void> {
    return Effect.suspend(() => {
      const bindings = this.session.record.bindingsTo("queue", queue.name)
      return Effect.forEach(bindings, (binding) => this.attempt(this.bindingTask(binding)), { discard: true })
    })
  }

  private bindingTask(binding: Binding): Task {
    const { destination, destinationKind, source } = binding
    const { record, settings } = this.session
    const bind = Effect.suspend(() =>
      record.hasBinding(binding) && passes(settings.filters.bindings, binding)
        ? this.send((life) => changeBinding(life, "bind", binding, done))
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
      const exchange = this.session.record.exchanges.get(name)
      if (exchange === undefined || !passes(this.session.settings.filters.exchanges, exchange)) return Effect.void
      return this.send((life) => declareExchange(life, exchange, done))
    })
  }

  /** A server-named queue cannot be declared by its name. It keeps that, and its messages, if it has survived. */
  private queue(queue: RecordedQueue, mayHaveSurvived: boolean): Effect.Effect<void, RequestError> {
    const { record, settings } = this.session
    const isRecorded = () => record.queues.get(queue.name) === queue
    const declare = this.send((life) =>
      declareQueue(life, queue.declaration, ({ queue: to }) => {
        const from = queue.name
        if (to === from) return
        if (!isRecorded()) return life.requests.post("queue.delete", { queue: to }, done)
        record.renameQueue(queue, to)
        this.session.emit({ _tag: "QueueRenamed", from, to })
      })
    )
    return Effect.suspend(() => {
      const { declaration, name } = queue
      if (!isRecorded() || !passes(settings.filters.queues, { ...declaration, name })) return Effect.void
      if (declaration.name !== "" || !mayHaveSurvived) return declare
      return this.send((life) => life.call("queue.declare", { queue: name, passive: true })).pipe(
        Effect.catchTag("ChannelClosed", (error) =>
          declaration.durable && isQueueDown(error) ? Effect.fail(error) : declare
        )
      )
    })
  }

  /** Each refusal closes the channel, so the next request opens another. */
  private send(request: (life: ChannelLife) => Effect.Effect<void, CallError>): Effect.Effect<void, RequestError> {
    const adopt = (life: ChannelLife) => Effect.sync(() => void (this.life = life))
    return Effect.suspend(() =>
      this.life?.closed === undefined && this.life ? Effect.succeed(this.life) : this.link.openChannel(adopt)
    ).pipe(
      Effect.flatMap(request),
      Effect.catchTag("Discarded", ({ closed }) => Effect.fail(closed))
    )
  }

  private get closeChannel(): Effect.Effect<void> {
    return Effect.sync(() => this.life?.close())
  }
}
