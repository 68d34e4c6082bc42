/**
 * The deliveries of a consumer that is being paused. Where the broker counts each return, pauses alone could take a
 * message to its delivery limit. So one that has used up some of that limit is handled first, as are those before it.
 */
import * as Effect from "effect/Effect"
import type { ManagedChannel } from "../managed/managedChannel.js"
import { countsNacks } from "../raw/brokerVersion.js"
import { isSingleActive, mayBeQuorum, type QueueRef } from "../state/topologyRecord.js"
import type { QueueDelivery } from "./delivery.js"
import { deliveryCount, spareReturns } from "./deliveryLimit.js"

/** Low, since a policy may have set a limit that the client cannot see. */
const MAX_RETURNS = 2

export class LastDeliveries<D extends QueueDelivery> {
  readonly unstarted: Array<D> = []

  private constructor(
    private readonly channel: ManagedChannel,
    private readonly maxReturns: number
  ) {}

  /** Gives nothing if the deliveries can go back at no cost. */
  static of<D extends QueueDelivery>(channel: ManagedChannel, queue: QueueRef): LastDeliveries<D> | undefined {
    const isCounted = mayBeQuorum(queue) && (countsNacks(channel.connection.latest) || isSingleActive(queue) !== false)
    return isCounted ? new LastDeliveries(channel, spareReturns(queue, MAX_RETURNS)) : undefined
  }

  /** `handle` ends when the handlers are idle. */
  handleThoseAtRisk(handle: (deliveries: ReadonlyArray<D>) => Effect.Effect<void>): Effect.Effect<void> {
    return Effect.gen(this, function* () {
      for (;;) {
        yield* this.awaitArrivals
        const last = this.unstarted.findLastIndex((each) => deliveryCount(each) >= this.maxReturns)
        if (last < 0) return
        yield* handle(this.unstarted.splice(0, last + 1))
      }
    })
  }

  /** What the queue has sent may reach its channel after the first request, but then comes before the second answer. */
  private get awaitArrivals(): Effect.Effect<void> {
    const roundTrip = Effect.suspend(() => this.channel.current?.call("basic.qos", { prefetchCount: 1 }) ?? Effect.void)
    return Effect.ignore(Effect.zipRight(roundTrip, roundTrip))
  }
}
