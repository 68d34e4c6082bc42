/** One consumer on the broker, which puts itself back after an outage, a closed channel or, by policy, a cancel. */
import * as Effect from "effect/Effect"
import { type ConsumeError, ConsumerCancelled, InvalidInput, type RequestError } from "../../AmqpError.js"
import type { ChannelLife } from "../link/ChannelLife.js"
import type { Link } from "../link/Link.js"
import type { CallError } from "../link/Requests.js"
import { sharedAdmin } from "../recovery/Admin.js"
import type { ManagedChannel } from "../recovery/ManagedChannel.js"
import { isHeldByAnother, isNotFound, isQueueDown, patienceMillis } from "../recovery/refusals.js"
import { passes, Replay } from "../recovery/Replay.js"
import type { Session, Subscriber } from "../recovery/Session.js"
import { type Closed, isAckTimeout } from "../shared/errors.js"
import { Signal } from "../shared/waiting.js"
import type { Ticket } from "../state/AckLedger.js"
import type { QueueRef } from "../state/TopologyRecord.js"
import type { Table } from "../wire/fieldValue.js"
import type { Frame } from "../wire/methodCodec.js"
import { warnIfNotExclusive } from "./exclusive.js"
import type { Terms } from "./options.js"

export interface SubscriptionPlan extends Terms {
  readonly queue: QueueRef
  readonly isStream: boolean
  readonly noAck: boolean
  /** Whether the channel serves others too, and so must not be closed for this consumer's sake. */
  readonly sharesChannel: boolean
  /** Sets the prefetch on a life, then runs `consume` with nothing in between. */
  withPrefetch(life: ChannelLife, consume: Effect.Effect<void, CallError>): Effect.Effect<void, CallError>
  /** Added to the arguments each time. */
  position?(): Table
  deliver(frame: Frame<"basic.deliver">, ticket: Ticket, life: ChannelLife): void
  /** What has been delivered is of no more use. `isCancel` tells that the broker ended this very consumer. */
  detached(isCancel: boolean): void
}

type Loss = Closed | "cancelled"

/** Whoever declares the queue may be about to do so again. These attempts take about three seconds. */
const NOT_FOUND_ATTEMPTS = 6
const WARN_AFTER_FAILURES = 6
const STEADY_MILLIS = 1000
const delayOf = (failures: number): number => (failures === 0 ? 0 : Math.min(100 * 2 ** (failures - 1), 2000))
const pause = (failures: number): Effect.Effect<void> =>
  failures === 0 ? Effect.void : Effect.sleep(delayOf(failures))

const isOwnDoing = (loss: Loss | RequestError): boolean =>
  loss !== "cancelled" &&
  (loss._tag === "ConnectionClosed"
    ? loss.closedBy === "application"
    : loss._tag === "ChannelClosed" && loss.reason === "ClosedByApplication")

/** The queue is as it was before the request. */
const isRefusal = (error: CallError): boolean =>
  error._tag === "InvalidInput" || (error._tag === "ChannelClosed" && (!isNotFound(error) || isQueueDown(error)))

export class Subscription implements Subscriber {
  attachedTo: Link | undefined = undefined
  readonly queue: QueueRef
  readonly isStream: boolean
  /** The life on which the broker knows this consumer. */
  life: ChannelLife | undefined = undefined
  /** Set by `cancel`: how many settlements the channel had written by then. */
  settleFramesAtCancel: number | undefined = undefined
  onDelivery: ((consumerTag: string) => void) | undefined = undefined

  private readonly session: Session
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
    this.session = channel.session
    this.queue = plan.queue
    this.isStream = plan.isStream
  }

  /** Whatever its result, `stop` must follow. */
  get start(): Effect.Effect<void, RequestError> {
    return this.channel.call("basic.consume", "repeatable", (life) => this.attach(life))
  }

  /** Keeps the consumer alive. It succeeds once the application has stopped it, or closed the connection. */
  get keep(): Effect.Effect<void, ConsumeError> {
    const { background } = this.session
    const forever = Effect.gen(this, function* () {
      for (let quickLosses = 0; ;) {
        const since = background.now()
        yield* this.changes.until(() => this.life === undefined)
        const { loss } = this
        if (this.isStopped || loss === undefined || isOwnDoing(loss)) return
        const giveUp = yield* this.admitLoss(loss)
        const isOutage = loss !== "cancelled" && loss._tag === "ConnectionClosed"
        if (isOutage || background.now() - since >= STEADY_MILLIS) quickLosses = 0
        else yield* pause(quickLosses++)
        yield* this.resume(giveUp)
      }
    })
    return Effect.raceFirst(
      Effect.catchIf(
        forever,
        (error) => error._tag !== "ConsumerCancelled" && isOwnDoing(error),
        () => Effect.void
      ),
      this.changes.until(() => this.isStopped)
    )
  }

  /** It no longer resumes. The broker goes on delivering until `cancel`, or until the channel closes. */
  stop(): void {
    if (this.isStopped) return
    this.isStopped = true
    const { record, subscribers } = this.session
    const hasCounted = subscribers.delete(this) && !this.wasRefused
    const { name } = this.queue
    if (hasCounted && ![...subscribers].some((other) => other.queue.name === name)) record.lastConsumerLeft(name)
    this.changes.notify()
    this.session.changes.notify()
  }

  /** After `stop`. It does not wait: deliveries that were under way still arrive, until `life` is unset. */
  cancel(): void {
    const { life } = this
    if (life === undefined || this.settleFramesAtCancel !== undefined) return
    life.inbound.sendAcks()
    this.settleFramesAtCancel = life.inbound.settleFrames
    this.sendCancel(life)
  }

  /** Starts a further consumer of the queue on the same channel, with a prefetch of its own, and gives its tag. */
  addExtra(life: ChannelLife, prefetchCount: number): Effect.Effect<string, CallError> {
    const { plan } = this
    const consumerTag = `${Array.from(plan.consumerTag).slice(0, 48).join("")}.extra-${++this.extraCount}`
    const register = () => {
      life.inbound.receivers.set(consumerTag, {
        noAck: false,
        deliver: (frame, ticket) => this.deliver(frame, ticket, life),
        cancelledByBroker: () => this.cancelledByBroker(life)
      })
      return consumerTag
    }
    return Effect.zipRight(
      life.call("basic.qos", { prefetchCount }),
      life.call("basic.consume", { queue: this.queue.name, consumerTag, arguments: plan.arguments }, register)
    )
  }

  private attach(life: ChannelLife): Effect.Effect<void, CallError> {
    const { plan } = this
    const { consumerTag, exclusive, noAck } = plan
    // Setting the prefetch has waited for the answer to any earlier attempt, whose caller may have given up on it.
    const consume = Effect.suspend((): Effect.Effect<void, CallError> => {
      if (this.life === life || this.isStopped) return Effect.void
      if (life.inbound.receivers.has(consumerTag)) {
        return Effect.fail(new InvalidInput({ field: "consumerTag", problem: "is in use on this channel" }))
      }
      const args = { queue: this.queue.name, consumerTag, exclusive, noAck }
      const table = plan.position === undefined ? plan.arguments : { ...plan.arguments, ...plan.position() }
      // From here on it may be what keeps an auto-delete queue alive, or what ends it.
      this.session.subscribers.add(this)
      this.wasRefused = false
      return Effect.tapError(
        life.call("basic.consume", { ...args, arguments: table }, () => this.attached(life)),
        (error) => Effect.sync(() => (this.wasRefused = this.loss === undefined && isRefusal(error)))
      )
    })
    return plan.withPrefetch(life, consume)
  }

  private attached(life: ChannelLife): void {
    const { plan, session } = this
    this.life = life
    life.inbound.receivers.set(plan.consumerTag, {
      noAck: plan.noAck,
      isStream: plan.isStream,
      deliver: (frame, ticket) => this.deliver(frame, ticket, life),
      cancelledByBroker: () => this.cancelledByBroker(life)
    })
    this.stopObserving = life.onClosed((closed) => this.detach(closed))
    if (this.isStopped) return this.cancel()
    if (plan.exclusive && this.loss === undefined) session.background.fork(warnIfNotExclusive(session, this.queue))
    this.attachedTo = life.link
    session.changes.notify()
  }

  private deliver(frame: Frame<"basic.deliver">, ticket: Ticket, life: ChannelLife): void {
    this.plan.deliver(frame, ticket, life)
    this.onDelivery?.(frame.args.consumerTag)
  }

  /** RabbitMQ 4.3 only suspends a consumer that it has cancelled, until the client ends it. */
  private cancelledByBroker(life: ChannelLife): void {
    if (this.isStopped || this.life !== life) return
    this.detach("cancelled")
    if (this.plan.sharesChannel) this.sendCancel(life)
    else life.cancelAndClose()
  }

  private detach(loss: Loss): void {
    this.stopObserving()
    this.life = this.attachedTo = undefined
    this.loss = loss
    this.plan.detached(loss === "cancelled" || isAckTimeout(loss))
    this.changes.notify()
  }

  private sendCancel(life: ChannelLife): void {
    const { consumerTag } = this.plan
    life.requests.post("basic.cancel", { consumerTag }, () => {
      life.inbound.receivers.delete(consumerTag)
      if (this.life !== life) return
      this.stopObserving()
      this.life = undefined
      life.link.changes.notify()
    })
  }

  /** Makes the loss visible, and fails if the policy says so. Returns how to fail if resuming does not work. */
  private admitLoss(loss: Loss): Effect.Effect<(cause: Closed) => ConsumerCancelled, ConsumeError> {
    const { plan, session } = this
    const { consumerTag } = plan
    const reason = loss === "cancelled" ? "Cancelled" : isAckTimeout(loss) ? "AckTimeout" : "NotRecovered"
    const errorOf = (cause?: Closed) => new ConsumerCancelled({ queue: this.queue.name, consumerTag, reason, cause })
    return Effect.gen(this, function* () {
      const error = errorOf(loss === "cancelled" ? undefined : loss)
      if (reason !== "NotRecovered") {
        session.emit({ _tag: "ConsumerCancelled", cause: error })
        // Offsets mean nothing in a stream that has been deleted and made anew.
        if (plan.resumes && !(plan.isStream && reason === "Cancelled")) return errorOf
        if (reason === "Cancelled") yield* this.forgetIfDeleted
        return yield* error
      }
      if (error.cause?._tag !== "ConnectionClosed") return errorOf
      if (!passes(session.settings.filters.consumers, { queue: this.queue.name, consumerTag })) return yield* error
      return (cause: Closed) => {
        session.emit({ _tag: "RecoveryFailed", entity: "consumer", name: this.queue.name, cause })
        return errorOf(cause)
      }
    })
  }

  /** So that a later recovery does not bring back what somebody deleted. */
  private get forgetIfDeleted(): Effect.Effect<void> {
    const { queue, session } = this
    if (!session.record.queues.has(queue.name) || session.link === undefined) return Effect.void
    return Effect.match(sharedAdmin(session).checkQueue(queue), {
      onSuccess: () => {},
      onFailure: (error) => {
        if (isNotFound(error) && !isQueueDown(error)) session.record.deleteQueue(queue.name)
      }
    })
  }

  private resume(giveUp: (cause: Closed) => ConsumerCancelled): Effect.Effect<void, ConsumeError> {
    const { session } = this
    return Effect.gen(this, function* () {
      let link: Link | undefined
      let since = 0
      let notFound = 0
      for (let failures = 0; ; failures++) {
        const current = yield* session.awaitLink
        if (current !== link) [link, since, notFound, failures] = [current, session.background.now(), 0, 0]
        const result = yield* Effect.either(this.start)
        if (result._tag === "Right") return
        const error = result.left
        if (error._tag === "InvalidInput" || error === session.ended || isOwnDoing(error)) return yield* error

        if (isNotFound(error) && !isQueueDown(error) && ++notFound <= NOT_FOUND_ATTEMPTS) {
          yield* new Replay(session, link).restore(this.queue.name)
        } else if (error._tag === "ConnectionClosed") {
          const isBlamed = error.method === "basic.consume"
          if (isBlamed && session.complaints.isFinal(error, session.background.now())) return yield* giveUp(error)
        } else if (error._tag === "ChannelClosed" && !isQueueDown(error)) {
          const mayPass = isHeldByAnother(error) && session.background.now() - since < patienceMillis(link)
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
