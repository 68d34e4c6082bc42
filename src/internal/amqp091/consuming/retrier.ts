/** Declares the waiting and parking queues of one consumer as they are needed, and publishes copies to them. */
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Scope from "effect/Scope"
import { InvalidInput, type PublishError, type RequestError } from "../../../AmqpError.js"
import { Lock } from "../../effect/lock.js"
import { channelClosedHere } from "../../errors/closed.js"
import { validate } from "../../errors/validate.js"
import type { Message } from "../../message/message.js"
import type { ManagedChannel } from "../managed/managedChannel.js"
import type { ManagedConnection } from "../managed/managedConnection.js"
import { publisherSettings } from "../publishing/options.js"
import { openPublishing, type Publisher, publisherOf } from "../publishing/publisher.js"
import type { QueueRef } from "../state/topologyRecord.js"
import { sharedTopologyChannel } from "../topology/topologyChannel.js"
import type { QueueDelivery } from "./delivery.js"
import { QueueWatch } from "./expiryGuard.js"
import { deadLetterCopy, type History, retryCopy } from "./retryCopy.js"
import { declarationOf, type Destination, type Plan } from "./retryPlan.js"

export type CopyError = PublishError | RequestError

interface Copier {
  readonly channel: ManagedChannel
  readonly publisher: Publisher
}

/** For so long after a refusal, further copies to that queue fail without asking the broker. */
const REFUSAL_MILLIS = 500

const isRefusedFor = (reason: string) => (error: RequestError) =>
  error._tag === "ChannelClosed" && error.reason === reason

export class Retrier {
  readonly watch: QueueWatch
  private readonly declared = new Set<string>()
  private readonly refusals = new Map<string, { readonly error: CopyError; readonly at: number }>()
  private readonly declaring = new Lock()
  private readonly opening = new Lock()
  private readonly scope = Effect.runSync(Scope.make())
  private unconfirmed = 0
  private wasNacked = false
  private copier: Copier | undefined = undefined

  constructor(
    private readonly connection: ManagedConnection,
    private readonly queue: QueueRef
  ) {
    this.watch = new QueueWatch(connection)
  }

  /** Declares all queues of a plan, exactly as it describes them. */
  prepare({ parking, waits }: Plan): Effect.Effect<void, RequestError> {
    const destinations = [...waits, parking]
    return validate(() => destinations.map((each) => declarationOf(this.queue.name, each))).pipe(
      Effect.zipRight(this.requireQueue),
      Effect.zipRight(Effect.forEach(destinations, (each) => this.declare(each), { discard: true }))
    )
  }

  /** Succeeds once the copy is confirmed. */
  copy(delivery: QueueDelivery, destination: Destination, history: History): Effect.Effect<void, CopyError> {
    const { name } = destination
    const publish = Effect.zipRight(
      Effect.suspend(() => this.ensureQueue(destination)),
      this.publish((username, now) => retryCopy(delivery, username, destination, history, now))
    )
    // Somebody has deleted the queue, or it has expired while it was empty.
    const declareAgain = Effect.suspend(() => (this.declared.delete(name), publish))
    return this.unlessRefused(
      name,
      Effect.catchTag(publish, "PublishReturned", () => declareAgain)
    ).pipe(Effect.map(() => this.watch.add(destination)))
  }

  /** Puts a copy at the end of the delivery's own queue, which takes no permission to declare. */
  copyToOwnQueue(delivery: QueueDelivery, history: History): Effect.Effect<void, CopyError> {
    const destination: Destination = { name: this.queue.name, type: "quorum", delayMillis: 0 }
    return this.unlessRefused(
      destination.name,
      this.publish((username, now) => retryCopy(delivery, username, destination, history, now))
    )
  }

  deadLetter(delivery: QueueDelivery, exchange: string): Effect.Effect<void, CopyError> {
    // A publish to a missing exchange would close the channel, and leave other copies without an answer.
    const check = exchange === "" ? Effect.void : sharedTopologyChannel(this.connection).checkExchange(exchange)
    return Effect.zipRight(
      check,
      this.publish((username, now) => deadLetterCopy(delivery, username, exchange, now))
    )
  }

  get close(): Effect.Effect<void> {
    return Effect.zipRight(this.watch.stop, Scope.close(this.scope, Exit.void))
  }

  /** Does all that a copy needs beforehand. */
  getReady(destination: Destination): Effect.Effect<unknown, unknown> {
    return Effect.zipRight(
      this.ensureQueue(destination),
      Effect.flatMap(this.open, ({ channel }) => channel.acquire)
    )
  }

  private publish(copy: (username: string | undefined, now: Date) => Message): Effect.Effect<void, CopyError> {
    const { connection } = this
    return Effect.flatMap(this.open, ({ channel, publisher }) => {
      const message = copy(connection.latest.negotiated.username, connection.background.date())
      return Effect.acquireUseRelease(
        Effect.sync(() => this.unconfirmed++),
        () =>
          Effect.tapErrorTag(publisher.publish(message), "PublishNacked", () =>
            Effect.sync(() => (this.wasNacked = true))
          ),
        () =>
          Effect.sync(() => {
            if (--this.unconfirmed > 0 || !this.wasNacked) return
            // A quorum queue that has refused a channel may go on doing so after its limit has been raised.
            this.wasNacked = false
            channel.current?.close(channelClosedHere("Other", "A copy was refused"))
          })
      )
    })
  }

  /**
   * The publisher never resends and has no timeout. After a lost connection the original is delivered again, and a
   * copy that is sent anew while the first may still arrive is one more duplicate.
   */
  private get open(): Effect.Effect<Copier, RequestError> {
    const { connection } = this
    const open = Effect.suspend(() => {
      if (this.copier !== undefined) return Effect.succeed(this.copier)
      const settings = publisherSettings(connection, {
        republish: false,
        timeout: Infinity,
        closeTimeout: 0,
        tracing: "never"
      })
      const opened = Scope.extend(openPublishing(connection, { ...settings, omitsSuccessMetric: true }), this.scope)
      return Effect.map(opened, ({ channel, window }) => (this.copier = { channel, publisher: publisherOf(window) }))
    })
    return this.opening.around(open)
  }

  /** Thousands of kept deliveries must not each have the broker close a channel, and log that. */
  private unlessRefused<A>(name: string, request: Effect.Effect<A, CopyError>): Effect.Effect<A, CopyError> {
    const { background } = this.connection
    return Effect.suspend(() => {
      if (this.connection.isShortOfChannels) {
        return Effect.fail(channelClosedHere("ChannelLimit", "The broker allows this user no further channel"))
      }
      const refusal = this.refusals.get(name)
      if (refusal !== undefined && background.now() - refusal.at < REFUSAL_MILLIS) return Effect.fail(refusal.error)
      return Effect.tapError(request, (error) =>
        Effect.sync(
          () =>
            isRefusedFor("AccessRefused")(error as RequestError) &&
            this.refusals.set(name, { error, at: background.now() })
        )
      )
    })
  }

  /** A queue that exists will do, also if it has the other type, or if an administrator had to declare it. */
  private ensureQueue(destination: Destination): Effect.Effect<void, CopyError> {
    const { name, type } = destination
    const { declaration } = this.queue
    if (this.declared.has(name)) return Effect.void
    if (declaration?.exclusive || declaration?.autoDelete) {
      return new InvalidInput({ field: "queue", problem: "is temporary, and its waiting queues would outlive it" })
    }
    const orElse =
      (reason: string, other: Effect.Effect<unknown, RequestError>) => (first: Effect.Effect<unknown, RequestError>) =>
        Effect.catchIf(first, isRefusedFor(reason), (error) => Effect.mapError(other, () => error))
    const existing = sharedTopologyChannel(this.connection)
      .checkQueue({ name, declaration: undefined })
      .pipe(
        // Before RabbitMQ 4.3.1 a check needs the same permission as a declaration. Go on: the publish is returned if
        // the queue is missing.
        Effect.catchIf(isRefusedFor("AccessRefused"), () => Effect.void),
        Effect.map(() => this.declared.add(name))
      )
    const ensure = this.declare(destination).pipe(
      orElse("PreconditionFailed", this.declare({ ...destination, type: type === "quorum" ? "classic" : "quorum" })),
      orElse("AccessRefused", existing),
      // A plain quorum queue will do for parking. The broker names a TTL or a length limit first, if there is one.
      Effect.catchIf(
        (error) => destination.delayMillis === undefined && error.message.includes("arg 'x-delivery-limit'"),
        () => existing
      ),
      Effect.asVoid
    )
    return this.declaring.around(this.unlessRefused(name, ensure))
  }

  /** Checks that the consumer's queue exists, so that a misspelt name leaves no waiting and parking queues behind. */
  private get requireQueue(): Effect.Effect<unknown, RequestError> {
    return Effect.catchIf(
      sharedTopologyChannel(this.connection).checkQueue(this.queue),
      (error) => error._tag === "ChannelClosed" && error.reason !== "NotFound",
      () => Effect.void
    )
  }

  private declare(destination: Destination): Effect.Effect<void, RequestError> {
    return Effect.flatMap(
      validate(() => declarationOf(this.queue.name, destination)),
      (declaration) =>
        this.declared.has(declaration.name)
          ? Effect.void
          : Effect.map(sharedTopologyChannel(this.connection).declareQueue(declaration), () => {
              this.declared.add(declaration.name)
              this.watch.add(destination)
            })
    )
  }
}
