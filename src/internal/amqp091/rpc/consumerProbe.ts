/** Finds out whether anybody consumes a queue, which a publish alone does not tell. */
import * as Effect from "effect/Effect"
import * as Fiber from "effect/Fiber"
import type { ManagedConnection } from "../managed/managedConnection.js"
import type { QueueRef } from "../state/topologyRecord.js"
import { sharedTopologyChannel } from "../topology/topologyChannel.js"

/** A reply, or a count of consumers, vouches for a queue for this long. So a busy client never has to ask. */
const TRUST_MILLIS = 1000
const MAX_REMEMBERED = 1024

export class ConsumerProbe {
  private readonly seenAt = new Map<string, number>()
  private readonly checks = new Map<string, Fiber.Fiber<boolean>>()

  constructor(private readonly connection: ManagedConnection) {}

  seen(queue: string): void {
    if (this.seenAt.size >= MAX_REMEMBERED) this.seenAt.clear()
    this.seenAt.set(queue, this.connection.background.now())
  }

  /** `false` only if the broker counts no consumer. Any other trouble shows when the request is published. */
  mayBeServed(queue: QueueRef): Effect.Effect<boolean> {
    const { background } = this.connection
    return Effect.suspend(() => {
      const { name } = queue
      if (background.now() - (this.seenAt.get(name) ?? -Infinity) < TRUST_MILLIS) return Effect.succeed(true)
      let check = this.checks.get(name)
      if (check === undefined) {
        const counted = Effect.match(sharedTopologyChannel(this.connection).checkQueue(queue), {
          onFailure: () => true,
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
