/** Finds out whether anybody consumes a queue, which a publish alone does not tell. */
import * as Effect from "effect/Effect"
import * as Fiber from "effect/Fiber"
import type { ManagedConnection } from "../managed/managedConnection.js"
import type { QueueRef } from "../state/topologyRecord.js"
import { sharedTopologyChannel } from "../topology/topologyChannel.js"

/** A reply, or a count of consumers, vouches for a queue for this long. So a busy client never has to ask. */
const TRUST_MILLIS = 1000
/** How long a user who may not check a queue goes without trying. */
const REFUSED_MILLIS = 3_600_000
const MAX_REMEMBERED = 1024

export class ConsumerProbe {
  private readonly trustedUntil = new Map<string, number>()
  private readonly checks = new Map<string, Fiber.Fiber<boolean>>()

  constructor(private readonly connection: ManagedConnection) {}

  seen(queue: string, forMillis: number = TRUST_MILLIS): void {
    if (this.trustedUntil.size >= MAX_REMEMBERED) this.trustedUntil.clear()
    const until = this.connection.background.now() + forMillis
    this.trustedUntil.set(queue, Math.max(until, this.trustedUntil.get(queue) ?? until))
  }

  /** `false` only if the broker counts no consumer. Any other trouble shows when the request is published. */
  mayBeServed(queue: QueueRef): Effect.Effect<boolean> {
    const { background } = this.connection
    return Effect.suspend(() => {
      const { name } = queue
      if (background.now() < (this.trustedUntil.get(name) ?? -Infinity)) return Effect.succeed(true)
      let check = this.checks.get(name)
      if (check === undefined) {
        const counted = Effect.match(sharedTopologyChannel(this.connection).checkQueue(queue), {
          onFailure: (error) => {
            // Each refusal is an error in the broker's log, and closes a channel.
            if (error._tag === "ChannelClosed" && error.reason === "AccessRefused") this.seen(name, REFUSED_MILLIS)
            return true
          },
          onSuccess: ({ consumerCount }) => {
            if (consumerCount > 0) this.seen(name)
            return consumerCount > 0
          }
        })
        const fiber = background.fork(counted)
        this.checks.set(name, (check = fiber))
        fiber.addObserver(() => this.checks.delete(name))
      }
      // A join would give the caller the connection's fiber refs.
      return Effect.flatten(Fiber.await(check))
    })
  }
}
