/** One consumer on the broker, across the raw channels that carry it. `ConsumerRecovery` decides when it comes back. */
import * as Cause from "effect/Cause"
import * as Effect from "effect/Effect"
import { type ConsumeError, InvalidInput, type RequestError } from "../../../AmqpError.js"
import type { Table } from "../../data/table.js"
import { Signal } from "../../effect/waiting.js"
import type { Closed } from "../../errors/closed.js"
import { consumerHealth, type ReadHealth } from "../../reconnect/health.js"
import type { ManagedChannel } from "../managed/managedChannel.js"
import type { ManagedConnection, Subscriber } from "../managed/managedConnection.js"
import { isMissing, mayHaveCaused } from "../managed/refusals.js"
import { countsNacks } from "../raw/brokerVersion.js"
import { isAckTimeout } from "../raw/closeErrors.js"
import type { RawChannel } from "../raw/rawChannel.js"
import type { RawConnection } from "../raw/rawConnection.js"
import type { CallError } from "../raw/requests.js"
import type { AckState } from "../state/ackLedger.js"
import { mayBeQuorum, type QueueRef } from "../state/topologyRecord.js"
import type { Frame } from "../wire/methodCodec.js"
import { ByteLimit, type ByteLimitPlan } from "./byteLimit.js"
import { consumeAside } from "./consumeAside.js"
import { ConsumerRecovery } from "./consumerRecovery.js"
import { warnIfNotExclusive } from "./exclusive.js"
import type { SubscriptionSettings } from "./options.js"

export interface SubscriptionPlan extends SubscriptionSettings {
  readonly queue: QueueRef
  readonly isStream: boolean
  readonly noAck: boolean
  /** Whether the channel serves others too, and so must not be closed for this consumer's sake. */
  readonly sharesChannel: boolean
  readonly byteLimit?: ByteLimitPlan | undefined
  /** Sets the prefetch on a raw channel, then runs `consume` with nothing in between. */
  withPrefetch(rawChannel: RawChannel, consume: Effect.Effect<void, CallError>): Effect.Effect<void, CallError>
  /** Added to the arguments each time. */
  position?(): Table
  deliver(frame: Frame<"basic.deliver">, ackState: AckState, rawChannel: RawChannel): void
  /** The broker has taken back what was delivered. The flag tells whether its consumer timeout may be the reason. */
  detached(mayBeTimeout: boolean): void
}

export type Loss = Closed | "cancelled"

/** Whether the queue still exists, and never had this consumer. */
const isRefusal = (error: CallError): boolean =>
  error._tag === "InvalidInput" || (error._tag === "ChannelClosed" && !isMissing(error))

export class ManagedSubscription implements Subscriber {
  readonly queue: QueueRef
  readonly isStream: boolean
  /** The raw channel on which the broker knows this consumer. */
  rawChannel: RawChannel | undefined = undefined
  /** Set by `cancel`: how many settlements the channel had written by then. */
  settleFramesAtCancel: number | undefined = undefined
  onDelivery: ((frame: Frame<"basic.deliver">) => void) | undefined = undefined

  /** Why the consumer was last lost. */
  loss: Loss | undefined = undefined
  isStopped = false
  readonly connection: ManagedConnection
  readonly changes: Signal = new Signal()
  readonly byteLimit: ByteLimit | undefined

  private readonly recovery = new ConsumerRecovery(this)
  private stopObserving: () => void = () => {}
  /** Whether the broker has turned down the first request, and so has never had this consumer. */
  private wasRefused = false
  private extraCount = 0

  constructor(
    private readonly channel: ManagedChannel,
    readonly plan: SubscriptionPlan
  ) {
    this.connection = channel.connection
    this.queue = plan.queue
    this.isStream = plan.isStream
    this.byteLimit = plan.byteLimit && new ByteLimit(this, plan.byteLimit)
  }

  /** The prefetch for the next `basic.consume`. */
  prefetchFor(wanted: number): number {
    return this.byteLimit?.prefetchFor(wanted) ?? wanted
  }

  /** Whatever its result, `stop` must follow. */
  get start(): Effect.Effect<void, RequestError> {
    const { connection, plan, queue } = this
    const subscribe = Effect.suspend(() =>
      this.channel.call("basic.consume", "repeatable", (rawChannel) => this.attach(rawChannel), queue.name)
    )
    return Effect.suspend(() =>
      connection.suspects.queues.has(queue.name)
        ? Effect.zipRight(consumeAside(connection, queue, plan.arguments), subscribe)
        : subscribe
    ).pipe(
      Effect.tapError((error) =>
        Effect.sync(() => {
          // A consume that gets no answer closes the connection later.
          const isSuspect =
            error._tag === "ConnectionClosed"
              ? mayHaveCaused(error, "basic.consume", queue.name)
              : error._tag === "RequestTimeout" && connection.stallReason === undefined
          // An exclusive queue is a classic one on this very node, and no other socket may consume it.
          if (isSuspect && !queue.declaration?.exclusive && !queue.declaration?.autoDelete)
            connection.suspects.addQueue(queue.name)
        })
      )
    )
  }

  /** Keeps the consumer alive. It succeeds once the application has stopped it, or closed the connection. */
  get run(): Effect.Effect<void, ConsumeError> {
    return Effect.raceFirst(
      this.recovery.run,
      this.changes.until(() => this.isStopped)
    )
  }

  readonly health: ReadHealth = () => {
    if (this.isStopped) return []
    if (this.rawChannel !== undefined) return [consumerHealth(this.queue.name, "Running")]
    const error = this.recovery.lastError
    return [consumerHealth(this.queue.name, "Waiting", error && Cause.fail(error))]
  }

  isRecoveredOn(rawConnection: RawConnection): boolean {
    return this.rawChannel?.rawConnection === rawConnection || this.recovery.reportedOn === rawConnection
  }

  /** It no longer resumes. The broker goes on delivering until `cancel`, or until the channel closes. */
  stop(): void {
    if (this.isStopped) return
    this.isStopped = true
    this.connection.record.noteUse(this.queue.name, this.connection.background.now())
    this.connection.unsubscribe(this, !this.wasRefused)
    this.changes.notify()
    this.connection.changes.notify()
  }

  /** After `stop`. It does not wait: deliveries that were under way still arrive, until `rawChannel` is unset. */
  cancel(): void {
    const { rawChannel } = this
    if (rawChannel === undefined || this.settleFramesAtCancel !== undefined) return
    rawChannel.deliveries.sendAcks()
    this.settleFramesAtCancel = rawChannel.deliveries.settleFrames
    this.sendCancel(rawChannel)
  }

  /** Starts a further consumer of the queue on the same channel, with a prefetch of its own, and gives its tag. */
  addExtra(rawChannel: RawChannel, prefetchCount: number): Effect.Effect<string, CallError> {
    const { plan } = this
    const consumerTag = `${Array.from(plan.consumerTag).slice(0, 48).join("")}.extra-${++this.extraCount}`
    const register = () => {
      rawChannel.deliveries.receivers.set(consumerTag, {
        noAck: false,
        deliver: (frame, ackState) => this.deliver(frame, ackState, rawChannel),
        cancelledByBroker: () => this.cancelledByBroker(rawChannel)
      })
      return consumerTag
    }
    return Effect.zipRight(
      rawChannel.call("basic.qos", { prefetchCount }),
      rawChannel.call("basic.consume", { queue: this.queue.name, consumerTag, arguments: plan.arguments }, register)
    )
  }

  private attach(rawChannel: RawChannel): Effect.Effect<void, CallError> {
    const { plan } = this
    const { consumerTag, exclusive, noAck } = plan
    // An earlier `basic.consume` may have timed out here and succeeded on the broker, and must not be repeated. Replies
    // come in order, so once the prefetch is set, `this.rawChannel` shows whether it did.
    const consume = Effect.suspend((): Effect.Effect<void, CallError> => {
      if (this.rawChannel === rawChannel || this.isStopped) return Effect.void
      if (rawChannel.deliveries.receivers.has(consumerTag)) {
        return Effect.fail(new InvalidInput({ field: "consumerTag", problem: "is in use on this channel" }))
      }
      const args = { queue: this.queue.name, consumerTag, exclusive, noAck }
      const table = plan.position === undefined ? plan.arguments : { ...plan.arguments, ...plan.position() }
      // Register before `consume-ok`: once the broker has the request, this consumer's end can delete an auto-delete
      // queue.
      this.connection.subscribers.add(this)
      this.wasRefused = false
      return Effect.tapError(
        rawChannel.call("basic.consume", { ...args, arguments: table }, () => this.attached(rawChannel)),
        (error) => Effect.sync(() => (this.wasRefused = this.loss === undefined && isRefusal(error)))
      )
    })
    return plan.withPrefetch(rawChannel, consume)
  }

  private attached(rawChannel: RawChannel): void {
    const { plan, connection } = this
    this.rawChannel = rawChannel
    rawChannel.deliveries.receivers.set(plan.consumerTag, {
      noAck: plan.noAck,
      isStream: plan.isStream,
      deliver: (frame, ackState) => this.deliver(frame, ackState, rawChannel),
      cancelledByBroker: () => this.cancelledByBroker(rawChannel)
    })
    this.stopObserving = rawChannel.onClosed((closed) => this.detach(closed))
    if (this.isStopped) return this.cancel()
    if (plan.exclusive && this.loss === undefined)
      connection.background.fork(warnIfNotExclusive(connection, this.queue))
    connection.suspects.queues.delete(this.queue.name)
    connection.changes.notify()
  }

  private deliver(frame: Frame<"basic.deliver">, ackState: AckState, rawChannel: RawChannel): void {
    if (this.byteLimit?.admits(frame, ackState, rawChannel) !== false) this.plan.deliver(frame, ackState, rawChannel)
    this.onDelivery?.(frame)
  }

  /** RabbitMQ 4.3 only suspends a consumer that it has cancelled, until the client ends it. */
  private cancelledByBroker(rawChannel: RawChannel): void {
    if (this.isStopped || this.rawChannel !== rawChannel) return
    this.detach("cancelled")
    if (this.plan.sharesChannel) this.sendCancel(rawChannel)
    else rawChannel.cancelAndClose()
  }

  private detach(loss: Loss): void {
    this.stopObserving()
    this.rawChannel = undefined
    this.loss = loss
    // From RabbitMQ 4.3 on a quorum queue's consumer timeout is a cancel, which looks the same as that for a deletion.
    const mayCancelForTimeout = !countsNacks(this.connection.latest) && mayBeQuorum(this.queue)
    this.plan.detached(loss === "cancelled" ? mayCancelForTimeout : isAckTimeout(loss))
    this.changes.notify()
  }

  private sendCancel(rawChannel: RawChannel): void {
    const { consumerTag } = this.plan
    rawChannel.requests.post("basic.cancel", { consumerTag }, () => {
      rawChannel.deliveries.receivers.delete(consumerTag)
      if (this.rawChannel !== rawChannel) return
      this.stopObserving()
      this.rawChannel = undefined
      rawChannel.rawConnection.changes.notify()
    })
  }
}
