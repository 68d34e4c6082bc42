/**
 * How a consumer gives back what it has not handled. There are two ways, and each has a cost.
 *
 * - Cancel, then nack. From RabbitMQ 4.3 on this counts nothing towards a delivery limit. But the cancel makes the
 *   next single active consumer start on later messages at once, out of order.
 * - Close the channel with no cancel. The broker returns the messages and hands over in one step, but counts each.
 *
 * So the second way is taken only for a queue that may have a single active consumer.
 */
import * as Effect from "effect/Effect"
import { isRunning } from "#effect/fibers"
import { waitAtMost } from "../../effect/time.js"
import type { ManagedChannel } from "../managed/managedChannel.js"
import { countsNacks } from "../raw/brokerVersion.js"
import type { RawChannel } from "../raw/rawChannel.js"
import type { CallError } from "../raw/requests.js"
import { isSingleActive, mayBeQuorum } from "../state/topologyRecord.js"
import type { ManagedSubscription } from "./managedSubscription.js"

/**
 * The broker buffers a channel's settlements for a quorum queue while 32 are pending, and a close could overtake them.
 * After more than this many, the consumer first waits until they are applied.
 */
const SAFE_SETTLE_FRAMES = 16
/** How long the next nacked message gets to come back. It does so within a round trip, if it does. */
const REDELIVERY_MILLIS = 500

/** The first step, before handlers drain. Where it is safe, it cancels, so that other consumers get what comes next. */
export const stopSubscription = (subscription: ManagedSubscription): void => {
  subscription.stop()
  const { isStream, plan, queue } = subscription
  if (isStream || plan.sharesChannel || isSingleActive(queue) === false) subscription.cancel()
}

/** The last step, after handlers have drained. It ends with the channel closed. */
export const leaveQueue = (subscription: ManagedSubscription, channel: ManagedChannel): Effect.Effect<void> =>
  Effect.suspend(() => {
    const rawChannel = channel.current
    if (rawChannel === undefined || subscription.isStream) return channel.close
    const { rawConnection } = rawChannel
    const steps = channel.connection.background.fork(Effect.ignore(giveBack(subscription, rawChannel)))
    steps.addObserver(() => rawConnection.changes.notify())
    // If the broker does not answer, closing the channel ends the steps.
    return Effect.zipRight(
      rawConnection.awaitClosingStep(() => !isRunning(steps)),
      channel.close
    )
  })

/** Gives every unsettled delivery back in the same way, and has the subscription resume on a new channel. */
export const leaveToResume = (subscription: ManagedSubscription, rawChannel: RawChannel): Effect.Effect<void> => {
  const steps = Effect.gen(function* () {
    rawChannel.deliveries.sendAcks()
    if (isSingleActive(subscription.queue) !== false && (yield* mayBeSingleActive(subscription, rawChannel))) return
    const { receivers } = rawChannel.deliveries
    for (const consumerTag of [...receivers.keys()]) yield* rawChannel.call("basic.cancel", { consumerTag })
    // A quorum queue's last deliveries may follow `cancel-ok`. With no receiver they would go back ahead of the rest.
    yield* rawChannel.call("basic.qos", { prefetchCount: 1 })
    receivers.clear()
  })
  return Effect.map(Effect.ignore(subscription.connection.withDeadline("basic.cancel", steps)), () => {
    subscription.onDelivery = undefined
    rawChannel.abandon()
  })
}

const giveBack = (subscription: ManagedSubscription, rawChannel: RawChannel): Effect.Effect<void, CallError> =>
  Effect.gen(function* () {
    const { deliveries, rawConnection } = rawChannel
    deliveries.sendAcks()
    const { queue, settleFramesAtCancel } = subscription
    if (settleFramesAtCancel === undefined) {
      if (subscription.rawChannel !== rawChannel || (yield* mayBeSingleActive(subscription, rawChannel))) return
      subscription.cancel()
    } else if (deliveries.settleFrames - settleFramesAtCancel > SAFE_SETTLE_FRAMES && mayBeQuorum(queue)) {
      // A quorum queue answers a consume or a cancel only after it has applied the settlements before it.
      yield* subscription.addExtra(rawChannel, 1)
    }
    yield* rawConnection.changes.until(() => subscription.rawChannel !== rawChannel || rawChannel.closed !== undefined)
    for (const consumerTag of [...deliveries.receivers.keys()]) {
      yield* rawChannel.call("basic.cancel", { consumerTag }, () => deliveries.receivers.delete(consumerTag))
    }
    nackAll(rawChannel)
  })

const nackAll = ({ deliveries }: RawChannel): number => {
  const unsettled = deliveries.ledger.unsettledUpTo(Infinity)
  for (const ackState of unsettled) deliveries.settle(ackState, "basic.nack", true)
  return unsettled.length
}

/**
 * AMQP does not tell a queue's arguments, so this finds out with a second consumer. With a single active consumer, a
 * quorum queue leaves the second one out of its consumer count. A classic queue counts it, but redelivers every nacked
 * message to the first. It is told from a quorum queue by the lack of `x-acquired-count`.
 */
const mayBeSingleActive = (
  subscription: ManagedSubscription,
  rawChannel: RawChannel
): Effect.Effect<boolean, CallError> =>
  Effect.gen(function* () {
    const { deliveries, rawConnection } = rawChannel
    const { plan, queue } = subscription
    if (!mayBeQuorum(queue) || plan.exclusive) return true
    let isShared = false
    let isQuorum = false
    subscription.onDelivery = ({ args, properties }) => {
      isShared ||= args.consumerTag !== plan.consumerTag
      isQuorum ||= properties.headers?.["x-acquired-count"] !== undefined
      rawConnection.changes.notify()
    }
    // The answer to this also shows that the queue has applied every ack.
    yield* subscription.addExtra(rawChannel, 1)
    // Before RabbitMQ 4.3 a nack counts towards the delivery limit as a close does, so closing costs nothing more.
    if (isSingleActive(queue) === true || countsNacks(rawConnection)) return true
    const countConsumers = () =>
      rawChannel.call("queue.declare", { queue: queue.name, passive: true }, ({ args }) => args.consumerCount)
    const count = yield* countConsumers()
    if (count < deliveries.receivers.size) return true
    if (isShared || isQuorum || count === deliveries.receivers.size) return false
    const nacked = nackAll(rawChannel)
    deliveries.sendAcks()
    const isDecided = () => isShared || deliveries.ledger.size >= nacked || rawChannel.closed !== undefined
    // Time alone cannot tell "no more will come" from a stall. The first answer may overtake what the queue has sent.
    for (let returned = -1; !isDecided() && deliveries.ledger.size > returned;) {
      returned = deliveries.ledger.size
      if (yield* waitAtMost(rawConnection.changes.until(isDecided), REDELIVERY_MILLIS)) break
      yield* countConsumers()
      yield* countConsumers()
    }
    return isDecided() && !isShared && !isQuorum
  })
