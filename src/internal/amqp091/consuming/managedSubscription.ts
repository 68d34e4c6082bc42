/** One consumer on the broker, which puts itself back after an outage, a closed channel or, by policy, a cancel. */
import * as Effect from "effect/Effect"
import { type ConsumeError, ConsumerCancelled, InvalidInput, type RequestError } from "../../../AmqpError.js"
import type { Table } from "../../data/table.js"
import { Signal } from "../../effect/waiting.js"
import type { Closed } from "../../errors/closed.js"
import type { ManagedChannel } from "../managed/managedChannel.js"
import type { ManagedConnection, Subscriber } from "../managed/managedConnection.js"
import { isHeldByAnother, isNotFound, isQueueDown, retryWindowMillis } from "../managed/refusals.js"
import { passes, Replay } from "../managed/replay.js"
import { countsNacks } from "../raw/brokerVersion.js"
import { isAckTimeout } from "../raw/closeErrors.js"
import type { RawChannel } from "../raw/rawChannel.js"
import type { RawConnection } from "../raw/rawConnection.js"
import type { CallError } from "../raw/requests.js"
import type { AckState } from "../state/ackLedger.js"
import { mayBeQuorum, type QueueRef } from "../state/topologyRecord.js"
import { sharedTopologyChannel } from "../topology/topologyChannel.js"
import type { Frame } from "../wire/methodCodec.js"
import { warnIfNotExclusive } from "./exclusive.js"
import type { SubscriptionSettings } from "./options.js"

export interface SubscriptionPlan extends SubscriptionSettings {
  readonly queue: QueueRef
  readonly isStream: boolean
  readonly noAck: boolean
  /** Whether the channel serves others too, and so must not be closed for this consumer's sake. */
  readonly sharesChannel: boolean
  /** Sets the prefetch on a raw channel, then runs `consume` with nothing in between. */
  withPrefetch(rawChannel: RawChannel, consume: Effect.Effect<void, CallError>): Effect.Effect<void, CallError>
  /** Added to the arguments each time. */
  position?(): Table
  deliver(frame: Frame<"basic.deliver">, ackState: AckState, rawChannel: RawChannel): void
  /** The broker has taken back what was delivered. The flag tells whether its consumer timeout may be the reason. */
  detached(mayBeTimeout: boolean): void
}

type Loss = Closed | "cancelled"

/** Whoever declares the queue may be about to do so again. These attempts take about three seconds. */
const NOT_FOUND_ATTEMPTS = 6
const WARN_AFTER_FAILURES = 6
const STEADY_MILLIS = 1000
const delayOf = (failures: number): number => (failures === 0 ? 0 : Math.min(100 * 2 ** (failures - 1), 2000))
const pause = (failures: number): Effect.Effect<void> =>
  failures === 0 ? Effect.void : Effect.sleep(delayOf(failures))

const isClosedByApplication = (loss: Loss | RequestError): boolean =>
  loss !== "cancelled" &&
  (loss._tag === "ConnectionClosed"
    ? loss.closedBy === "application"
    : loss._tag === "ChannelClosed" && loss.reason === "ClosedByApplication")

/** Whether the queue still exists, and never had this consumer. */
const isRefusal = (error: CallError): boolean =>
  error._tag === "InvalidInput" || (error._tag === "ChannelClosed" && (!isNotFound(error) || isQueueDown(error)))

export class ManagedSubscription implements Subscriber {
  attachedTo: RawConnection | undefined = undefined
  readonly queue: QueueRef
  readonly isStream: boolean
  /** The raw channel on which the broker knows this consumer. */
  rawChannel: RawChannel | undefined = undefined
  /** Set by `cancel`: how many settlements the channel had written by then. */
  settleFramesAtCancel: number | undefined = undefined
  onDelivery: ((frame: Frame<"basic.deliver">) => void) | undefined = undefined

  private readonly connection: ManagedConnection
  private readonly changes = new Signal()
  private loss: Loss | undefined = undefined
  private stopObserving: () => void = () => {}
  private isStopped = false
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
  }

  /** Whatever its result, `stop` must follow. */
  get start(): Effect.Effect<void, RequestError> {
    return this.channel.call("basic.consume", "repeatable", (rawChannel) => this.attach(rawChannel))
  }

  /** Keeps the consumer alive. It succeeds once the application has stopped it, or closed the connection. */
  get run(): Effect.Effect<void, ConsumeError> {
    const { background } = this.connection
    const forever = Effect.gen(this, function* () {
      for (let quickLosses = 0; ;) {
        const since = background.now()
        yield* this.changes.until(() => this.rawChannel === undefined)
        const { loss } = this
        if (this.isStopped || loss === undefined || isClosedByApplication(loss)) return
        const giveUp = yield* this.reportLoss(loss)
        const isOutage = loss !== "cancelled" && loss._tag === "ConnectionClosed"
        if (isOutage || background.now() - since >= STEADY_MILLIS) quickLosses = 0
        else yield* pause(quickLosses++)
        yield* this.resume(giveUp)
      }
    })
    return Effect.raceFirst(
      Effect.catchIf(
        forever,
        (error) => error._tag !== "ConsumerCancelled" && isClosedByApplication(error),
        () => Effect.void
      ),
      this.changes.until(() => this.isStopped)
    )
  }

  /** It no longer resumes. The broker goes on delivering until `cancel`, or until the channel closes. */
  stop(): void {
    if (this.isStopped) return
    this.isStopped = true
    const { record, subscribers } = this.connection
    const hasCounted = subscribers.delete(this) && !this.wasRefused
    const { name } = this.queue
    if (hasCounted && ![...subscribers].some((other) => other.queue.name === name)) record.lastConsumerLeft(name)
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
    // An earlier attempt may have timed out here and succeeded on the broker. Requests are answered in order, so once
    // the prefetch is set, that has shown in `rawChannel`.
    const consume = Effect.suspend((): Effect.Effect<void, CallError> => {
      if (this.rawChannel === rawChannel || this.isStopped) return Effect.void
      if (rawChannel.deliveries.receivers.has(consumerTag)) {
        return Effect.fail(new InvalidInput({ field: "consumerTag", problem: "is in use on this channel" }))
      }
      const args = { queue: this.queue.name, consumerTag, exclusive, noAck }
      const table = plan.position === undefined ? plan.arguments : { ...plan.arguments, ...plan.position() }
      // Counted before the answer comes: once the broker has seen it, its end may delete an auto-delete queue.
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
    this.attachedTo = rawChannel.rawConnection
    connection.changes.notify()
  }

  private deliver(frame: Frame<"basic.deliver">, ackState: AckState, rawChannel: RawChannel): void {
    this.plan.deliver(frame, ackState, rawChannel)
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
    this.rawChannel = this.attachedTo = undefined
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

  /** Makes the loss visible, and fails if the policy says so. Returns how to fail if resuming does not work. */
  private reportLoss(loss: Loss): Effect.Effect<(cause: Closed) => ConsumerCancelled, ConsumeError> {
    const { plan, connection } = this
    const { consumerTag } = plan
    const reason = loss === "cancelled" ? "Cancelled" : isAckTimeout(loss) ? "AckTimeout" : "NotRecovered"
    const errorOf = (cause?: Closed) => new ConsumerCancelled({ queue: this.queue.name, consumerTag, reason, cause })
    return Effect.gen(this, function* () {
      const error = errorOf(loss === "cancelled" ? undefined : loss)
      if (reason !== "NotRecovered") {
        connection.emit({ _tag: "ConsumerCancelled", cause: error })
        // Offsets mean nothing in a stream that has been deleted and made anew.
        if (plan.resumes && !(plan.isStream && reason === "Cancelled")) return errorOf
        if (reason === "Cancelled") yield* this.forgetIfDeleted
        return yield* error
      }
      if (error.cause?._tag !== "ConnectionClosed") return errorOf
      if (!passes(connection.settings.filters.consumers, { queue: this.queue.name, consumerTag })) return yield* error
      return (cause: Closed) => {
        connection.emit({ _tag: "RecoveryFailed", entity: "consumer", name: this.queue.name, cause })
        return errorOf(cause)
      }
    })
  }

  /** So that a later recovery does not bring back what somebody deleted. */
  private get forgetIfDeleted(): Effect.Effect<void> {
    const { queue, connection } = this
    if (!connection.record.queues.has(queue.name) || connection.rawConnection === undefined) return Effect.void
    return Effect.match(sharedTopologyChannel(connection).checkQueue(queue), {
      onSuccess: () => {},
      onFailure: (error) => {
        if (isNotFound(error) && !isQueueDown(error)) connection.record.deleteQueue(queue.name)
      }
    })
  }

  private resume(giveUp: (cause: Closed) => ConsumerCancelled): Effect.Effect<void, ConsumeError> {
    const { connection } = this
    return Effect.gen(this, function* () {
      let rawConnection: RawConnection | undefined
      let since = 0
      let notFound = 0
      for (let failures = 0; ; failures++) {
        const current = yield* connection.awaitRawConnection
        if (current !== rawConnection)
          [rawConnection, since, notFound, failures] = [current, connection.background.now(), 0, 0]
        const result = yield* Effect.either(this.start)
        if (result._tag === "Right") return
        const error = result.left
        if (error._tag === "InvalidInput" || error === connection.ended || isClosedByApplication(error))
          return yield* error

        if (isNotFound(error) && !isQueueDown(error) && ++notFound <= NOT_FOUND_ATTEMPTS) {
          yield* new Replay(connection, rawConnection).restore(this.queue.name)
        } else if (error._tag === "ConnectionClosed") {
          const isBlamed = error.method === "basic.consume"
          if (isBlamed && connection.closeLoopGuard.isFinal(error, connection.background.now()))
            return yield* giveUp(error)
        } else if (error._tag === "ChannelClosed" && !isQueueDown(error)) {
          const mayPass =
            isHeldByAnother(error) && connection.background.now() - since < retryWindowMillis(rawConnection)
          if (!mayPass) return yield* giveUp(error)
        }
        if (failures === WARN_AFTER_FAILURES) {
          yield* Effect.logWarning(
            `The consumer of queue "${this.queue.name}" is still trying to resume. ${error.message}`
          )
        }
        yield* pause(failures)
      }
    })
  }
}
