/** Puts a low-level channel together from the parts that `Topology`, `Publisher` and `Consumer` use too. */
import * as Effect from "effect/Effect"
import type * as Scope from "effect/Scope"
import {
  type BatchFailed,
  InvalidInput,
  type PublishError,
  PublishTimeout,
  type RequestError
} from "../../../AmqpError.js"
import { type Closed, withOutcome } from "../../errors/closed.js"
import { validate } from "../../errors/validate.js"
import type { Message } from "../../message/message.js"
import { PendingPublish } from "../../publishing/pendingPublish.js"
import { type Delivery, QueueDelivery } from "../consuming/delivery.js"
import type { ManagedConnection } from "../managed/managedConnection.js"
import { publisherSettings } from "../publishing/options.js"
import { openPublishing } from "../publishing/publisher.js"
import { snapshotMessage } from "../publishing/snapshots.js"
import { operationsOf } from "../topology/operations.js"
import { TopologyChannel } from "../topology/topologyChannel.js"
import type { SettleMethod } from "../wire/methodCodec.js"
import type { Channel, ChannelOptions } from "./api.js"
import { checkPrefetch, Receiving } from "./receiving.js"
import { ReturnedMessages } from "./returnedMessages.js"
import { Transactions } from "./transactions.js"

const settle = (delivery: Delivery, method: SettleMethod, requeue: boolean, multiple = false): Effect.Effect<void> =>
  delivery instanceof QueueDelivery
    ? delivery.settlement(method, requeue, multiple)
    : Effect.die(new TypeError("Only a delivery itself can be settled, not a copy of it"))

/** A publish that is its own transaction can fail before it is made, or in the commit. */
const asPublishError = (error: PublishError | RequestError, message: Message, wasSent: boolean): PublishError => {
  if (error._tag === "RequestTimeout") {
    const { detail, timeoutMillis } = error
    const { exchange = "", routingKey = "" } = message
    const outcome = wasSent ? "MayHaveArrived" : "NotSent"
    return new PublishTimeout({ exchange, routingKey, outcome, timeoutMillis, detail })
  }
  return error.outcome === undefined
    ? withOutcome(error as Closed, wasSent ? "MayHaveArrived" : "NotSent")
    : (error as PublishError)
}

export const openChannel = (
  connection: ManagedConnection,
  options: ChannelOptions
): Effect.Effect<Channel, RequestError, Scope.Scope> =>
  Effect.gen(function* () {
    const returns = new ReturnedMessages(connection.background)
    const prefetch = yield* validate(() => checkPrefetch(options.prefetch ?? 1000))
    const settings = yield* validate(() => ({
      ...publisherSettings(connection, { ...options, confirm: options.confirm ?? false }),
      onReturn: returns.add.bind(returns)
    }))
    yield* Effect.addFinalizer(() => Effect.sync(() => returns.end()))
    // On the main socket, which owns the connection's exclusive queues.
    const publishing = yield* openPublishing(connection, settings, { socket: "main" })
    const { channel, window } = publishing
    const transactions = new Transactions(publishing)
    const receiving = new Receiving(channel, transactions, prefetch)
    let published = 0

    const publish: Channel["publish"] = (message, callOptions) =>
      Effect.uninterruptibleMask((restore) => {
        const firstIndex = published++
        const callOf = (given: Message) =>
          new PendingPublish(window, {
            messages: [given],
            waitFor: "written",
            timeout: callOptions?.timeout,
            firstIndex
          })
        if (!transactions.isInUse) return callOf(message).run(restore) as Effect.Effect<void, PublishError>
        return Effect.flatMap(transactions.current, (current) => {
          // Outside a transaction it waits for the running one to end, and is encoded only then, so it is copied first.
          const call = callOf(current === undefined ? snapshotMessage(message) : message)
          const send = Effect.flatMap(transactions.current, (rawChannel) => {
            call.pinnedTo = rawChannel
            return Effect.uninterruptibleMask((restore) => call.run(restore)) as Effect.Effect<void, PublishError>
          })
          return restore(transactions.run(send)).pipe(
            Effect.mapError((error) => asPublishError(error, message, call.isSubmitted)),
            Effect.onError(() => Effect.sync(() => call.cancel()))
          )
        })
      })

    return {
      ...operationsOf(new TopologyChannel(channel)),
      publish,
      waitForConfirms: settings.confirm
        ? (window.flush as Effect.Effect<void, BatchFailed>)
        : Effect.fail(new InvalidInput({ field: "confirm", problem: "must be on for waitForConfirms" })),
      returns: returns.stream,
      consume: (queue, consumeOptions = {}) => receiving.consume(queue, consumeOptions),
      get: (queue, getOptions = {}) => receiving.get(queue, getOptions),
      ack: (delivery, how) => settle(delivery, "basic.ack", false, how?.multiple),
      nack: (delivery, how) => settle(delivery, "basic.nack", how?.requeue ?? true, how?.multiple),
      reject: (delivery, how) => delivery.reject(how),
      recover: receiving.recover,
      prefetch: (count, how) => receiving.prefetch(count, how?.global ?? false),
      transaction: (effect) => transactions.run(effect)
    }
  })
