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
import { countsNacks } from "../link/brokerVersion.js"
import type { ChannelLife } from "../link/ChannelLife.js"
import type { CallError } from "../link/Requests.js"
import type { ManagedChannel } from "../recovery/ManagedChannel.js"
import { waitAtMost } from "../shared/time.js"
import { type QueueRef, queueType } from "../state/TopologyRecord.js"
import type { Subscription } from "./Subscription.js"

/** A quorum queue's channel puts settlements aside while 32 are pending. This leaves a margin. */
const SAFE_SETTLE_FRAMES = 16
/** How long nacked messages get to come back. They do so within a round trip, if they do. */
const REDELIVERY_MILLIS = 500

/** Unknown for a queue that this connection did not declare. No policy can set it. */
const isSingleActive = ({ declaration }: QueueRef): boolean | undefined =>
  declaration && declaration.arguments["x-single-active-consumer"] === true

const mayBeQuorum = (queue: QueueRef): boolean =>
  queueType(queue) !== "classic" && !queue.declaration?.exclusive && !queue.declaration?.autoDelete

/** The first step, before handlers drain. Where it is safe, it cancels, so that other consumers get what comes next. */
export const stopSubscription = (subscription: Subscription): void => {
  subscription.stop()
  const { isStream, plan, queue } = subscription
  if (isStream || plan.sharesChannel || isSingleActive(queue) === false) subscription.cancel()
}

/** The last step, after handlers have drained. It ends with the channel closed. */
export const leaveQueue = (subscription: Subscription, channel: ManagedChannel): Effect.Effect<void> =>
  Effect.suspend(() => {
    const life = channel.current
    if (life === undefined || subscription.isStream) return channel.close
    const { link } = life
    const steps = channel.session.background.fork(Effect.ignore(giveBack(subscription, life)))
    steps.addObserver(() => link.changes.notify())
    // If the broker does not answer, closing the channel ends the steps.
    return Effect.zipRight(
      link.awaitClosingStep(() => steps.unsafePoll() !== null),
      channel.close
    )
  })

const giveBack = (subscription: Subscription, life: ChannelLife): Effect.Effect<void, CallError> =>
  Effect.gen(function* () {
    const { inbound, link } = life
    inbound.sendAcks()
    const { queue, settleFramesAtCancel } = subscription
    if (settleFramesAtCancel === undefined) {
      if (subscription.life !== life || (yield* mayBeSingleActive(subscription, life))) return
      subscription.cancel()
    } else if (inbound.settleFrames - settleFramesAtCancel > SAFE_SETTLE_FRAMES && mayBeQuorum(queue)) {
      // A quorum queue answers a consume or a cancel only after it has applied the settlements before it.
      yield* subscription.addExtra(life, 1)
    }
    yield* link.changes.until(() => subscription.life !== life || life.closed !== undefined)
    for (const consumerTag of [...inbound.receivers.keys()]) {
      yield* life.call("basic.cancel", { consumerTag }, () => inbound.receivers.delete(consumerTag))
    }
    nackAll(life)
  })

const nackAll = ({ inbound }: ChannelLife): number => {
  const unsettled = inbound.ledger.unsettledUpTo(Infinity)
  for (const ticket of unsettled) inbound.settle(ticket, "basic.nack", true)
  return unsettled.length
}

/**
 * AMQP does not tell a queue's arguments, so this finds out with a second consumer. A quorum queue does not count one
 * that waits. And a single active consumer gets back all that it nacks, while the second gets nothing.
 */
const mayBeSingleActive = (subscription: Subscription, life: ChannelLife): Effect.Effect<boolean, CallError> =>
  Effect.gen(function* () {
    const { inbound, link } = life
    const { plan, queue } = subscription
    if (!mayBeQuorum(queue) || plan.exclusive) return true
    let isShared = false
    subscription.onDelivery = (consumerTag) => {
      isShared ||= consumerTag !== plan.consumerTag
      link.changes.notify()
    }
    // The answer to this also shows that the queue has applied every ack.
    yield* subscription.addExtra(life, 1)
    // Where a nack counts like a close, the answer would change nothing.
    if (isSingleActive(queue) === true || countsNacks(link)) return true
    const count = yield* life.call(
      "queue.declare",
      { queue: queue.name, passive: true },
      ({ args }) => args.consumerCount
    )
    if (count < inbound.receivers.size) return true
    if (isShared || count === inbound.receivers.size) return false
    const nacked = nackAll(life)
    inbound.sendAcks()
    const isDecided = link.changes.until(() => isShared || inbound.ledger.size >= nacked || life.closed !== undefined)
    return (yield* waitAtMost(isDecided, REDELIVERY_MILLIS)) && !isShared
  })
