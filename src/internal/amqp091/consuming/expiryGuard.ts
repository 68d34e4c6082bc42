/**
 * Keeps a consumer's waiting and parking queues from expiring, and its own queue while it is paused. A policy with
 * `expires` deletes a queue that is not used, with its messages, and publishing does not count as using it. AMQP does
 * not tell whether there is such a policy.
 *
 * - For a classic queue, a passive declaration is a use.
 * - For a quorum queue only a `basic.get` is, so its first message is fetched and nacked. That is safe only where a nack
 *   does not count towards a delivery limit. It takes a socket of its own, because the broker closes the connection
 *   over a get from a quorum queue that has no leader.
 *
 * It runs on real time, like the broker's expiry.
 */
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Fiber from "effect/Fiber"
import * as Scope from "effect/Scope"
import { isRunning } from "#effect/fibers"
import type { Cancel } from "../../effect/time.js"
import { ManagedChannel } from "../managed/managedChannel.js"
import type { ManagedConnection } from "../managed/managedConnection.js"
import { kindOf } from "../managed/refusals.js"
import { perConnection } from "../managed/service.js"
import { countsNacks } from "../raw/brokerVersion.js"
import type { RawChannel } from "../raw/rawChannel.js"
import { expiresOf, isSingleActive, mayBeQuorum, type QueueRef } from "../state/topologyRecord.js"
import type { Destination, Plan } from "./retryPlan.js"

const ROUND_MILLIS = 1500
/** An empty queue loses nothing by expiring, but another process may put a message in it. */
const ROUNDS_WHILE_EMPTY = 20
/** The wait before looking for queues of an earlier process, so that short-lived consumers log no `not_found`. */
const DISCOVERY_MILLIS = 60_000
const ROUNDS_AFTER_FAILURE = 10
/** A large first message is fetched less often: one round is skipped for each of these. */
const BYTES_PER_ROUND = 256 * 1024

interface Watched {
  readonly destination: Pick<Destination, "name" | "type">
  /** Set for the queue of a paused consumer, which even when empty has bindings to lose. */
  readonly expiresMillis?: number
  roundsToSkip: number
  /** The queues that can exist only if this one does. */
  later: ReadonlyArray<Destination>
}

class ExpiryGuard {
  private readonly watches = new Set<QueueWatch>()
  private readonly channel: ManagedChannel
  private timer: NodeJS.Timeout | undefined = undefined
  private round: Fiber.RuntimeFiber<void> | undefined = undefined
  private side: { readonly scope: Scope.CloseableScope; rawChannel?: RawChannel } | undefined = undefined

  constructor(private readonly connection: ManagedConnection) {
    this.channel = new ManagedChannel(connection)
  }

  add(watch: QueueWatch): void {
    this.watches.add(watch)
    this.timer ??= setInterval(() => this.beginRound(), ROUND_MILLIS).unref()
  }

  remove(watch: QueueWatch): Effect.Effect<void> {
    return Effect.suspend(() => {
      if (!this.watches.delete(watch) || this.watches.size > 0) return Effect.void
      clearInterval(this.timer)
      this.timer = undefined
      return Effect.zipRight(this.round ? Fiber.interrupt(this.round) : Effect.void, this.closeSide)
    })
  }

  private beginRound(): void {
    if (isRunning(this.round) || this.connection.rawConnection === undefined || this.connection.isShortOfChannels)
      return
    const due = [...this.watches].flatMap((watch) =>
      [...watch.queues.values()].filter((each) => each.roundsToSkip-- <= 0).map((each) => this.visit(watch, each))
    )
    if (due.length > 0) this.round = this.connection.background.fork(Effect.all(due, { discard: true }))
  }

  private visit(watch: QueueWatch, watched: Watched): Effect.Effect<void> {
    const { name, type } = watched.destination
    const count = this.channel.call("queue.declare", "repeatable", (rawChannel) =>
      rawChannel.call("queue.declare", { queue: name, passive: true }, ({ args }) => args)
    )
    return Effect.matchEffect(count, {
      onFailure: (error) =>
        Effect.sync(() => {
          if (kindOf(error) === "absent") {
            // A copy may have declared it meanwhile, and replaced the entry.
            if (watch.queues.get(name) === watched) watch.queues.delete(name)
          }
        }),
      onSuccess: ({ consumerCount, messageCount }) => {
        const [next, ...later] = watched.later
        watched.later = []
        if (next !== undefined) watch.add(next, later)
        const { expiresMillis } = watched
        const mayExpire = messageCount === 0 && expiresMillis === undefined
        if (mayExpire) watched.roundsToSkip = ROUNDS_WHILE_EMPTY
        if (mayExpire || type === "classic" || countsNacks(this.connection.latest)) return Effect.void
        // A consumer keeps the queue alive, and a get would disturb the order in which it is served.
        if (consumerCount > 0) return Effect.void
        const most = Math.floor((expiresMillis ?? Infinity) / (4 * ROUND_MILLIS))
        return Effect.map(this.fetchAndNack(name), (rounds) => void (watched.roundsToSkip = Math.min(rounds, most)))
      }
    })
  }

  /** Gives the number of rounds to skip. */
  private fetchAndNack(queue: string): Effect.Effect<number> {
    return Effect.flatMap(this.sideChannel, (rawChannel) =>
      rawChannel.call("basic.get", { queue }, (reply) => {
        if (reply.name === "basic.get-empty") return 0
        // Through the ledger alone, as the metrics count only the application's deliveries.
        rawChannel.deliveries.ledger.settle(
          rawChannel.deliveries.ackState(reply.args.deliveryTag, false),
          "basic.nack",
          true
        )
        rawChannel.wake()
        return Math.floor(reply.bodySize / BYTES_PER_ROUND)
      })
    ).pipe(Effect.orElseSucceed(() => ROUNDS_AFTER_FAILURE))
  }

  private get sideChannel(): Effect.Effect<RawChannel, unknown> {
    return Effect.gen(this, function* () {
      if (this.side?.rawChannel !== undefined && this.side.rawChannel.closed === undefined) return this.side.rawChannel
      yield* this.closeSide
      const side: NonNullable<ExpiryGuard["side"]> = (this.side = { scope: yield* Scope.make() })
      const socket = yield* Scope.extend(this.connection.sockets.temporary(this.connection.latest), side.scope)
      if (socket === undefined) return yield* Effect.fail("no socket")
      return (side.rawChannel = yield* socket.openChannel(() => Effect.void))
    })
  }

  private get closeSide(): Effect.Effect<void> {
    return Effect.suspend(() => {
      const { side } = this
      this.side = undefined
      if (side === undefined) return Effect.void
      return Effect.uninterruptible(Scope.close(side.scope, Exit.void))
    })
  }
}

const guardOf = perConnection((connection) => new ExpiryGuard(connection))

/** Whether a queue can go without a consumer, as far as its declaration tells. A single active consumer rules out a get. */
export const canKeepAlive = (connection: ManagedConnection, queue: QueueRef): boolean => {
  const expires = expiresOf(queue)
  const canUse = !mayBeQuorum(queue) || !(countsNacks(connection.latest) || isSingleActive(queue))
  return expires === Infinity || (canUse && expires >= 2 * ROUND_MILLIS)
}

/** The queues that are kept alive for one consumer. */
export class QueueWatch {
  readonly queues: Map<string, Watched> = new Map()
  private isStopped = false
  private plan: Plan | undefined = undefined
  private cancelDiscovery: Cancel | undefined = undefined

  constructor(private readonly connection: ManagedConnection) {}

  /** Call also after each copy, since the queue is no longer empty. */
  add(destination: Watched["destination"], later: ReadonlyArray<Destination> = []): void {
    if (this.isStopped) return
    const known = this.queues.get(destination.name)
    this.queues.set(destination.name, { destination, roundsToSkip: 0, later: known?.later ?? later })
    guardOf(this.connection).add(this)
  }

  addPaused(queue: QueueRef): void {
    const destination = {
      get name() {
        return queue.name
      },
      type: mayBeQuorum(queue) && !isSingleActive(queue) ? "quorum" : "classic"
    } as const
    this.queues.set(queue.name, { destination, expiresMillis: expiresOf(queue), roundsToSkip: 0, later: [] })
    guardOf(this.connection).add(this)
  }

  /** Goes on with the queues of a consumer that is stopping. */
  inherit(other: QueueWatch): void {
    for (const { destination, later } of other.queues.values()) this.add(destination, later)
    if (this.plan === undefined && other.plan !== undefined && !this.isStopped) this.discoverLater(other.plan)
  }

  /** The broker logs each check of a missing queue, so a waiting queue is looked for only if the one before it exists. */
  discoverLater(plan: Plan): void {
    this.plan = plan
    this.cancelDiscovery = this.connection.background.after(DISCOVERY_MILLIS, () => this.discover(plan))
  }

  private discover({ parking, waits }: Plan): void {
    const [first, ...later] = new Map(waits.map((each) => [each.name, each])).values()
    if (!this.queues.has(parking.name)) this.add(parking)
    if (first !== undefined && !this.queues.has(first.name)) this.add(first, later)
  }

  get stop(): Effect.Effect<void> {
    return Effect.suspend(() => {
      this.isStopped = true
      this.cancelDiscovery?.()
      return guardOf(this.connection).remove(this)
    })
  }
}
