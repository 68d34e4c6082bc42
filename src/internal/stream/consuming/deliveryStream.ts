/**
 * The messages of a stream as a `Stream`. It is a consumer whose handler hands a job to the reader of that `Stream`, and
 * succeeds when the reader comes back for more.
 */
import * as Chunk from "effect/Chunk"
import * as Effect from "effect/Effect"
import type * as Exit from "effect/Exit"
import * as Option from "effect/Option"
import * as Stream from "effect/Stream"
import { repeatChunks } from "#effect/streams"
import { Deque } from "../../data/deque.js"
import { awaitCallback, Signal } from "../../effect/waiting.js"
import type { JobQueue } from "../../handlers/jobQueue.js"
import { runUntilInterrupted } from "../../handlers/lifecycle.js"
import type { Named } from "../../topology/named.js"
import type { StreamConnection } from "../managed/service.js"
import type { StreamDelivery } from "../message/streamMessage.js"
import type { Delivery } from "./chunkBuffer.js"
import { planConsumer, type ReadError } from "./consumer.js"
import type { Jobs } from "./dispatcher.js"
import type { ReadOptions } from "./options.js"

const CHUNK_SIZE = 256

/** A job is all that is waiting, up to a size. */
class InRuns implements JobQueue<Delivery, Array<Delivery>> {
  private readonly waiting = new Deque<Delivery>()

  constructor(private readonly size: number) {}

  get ready(): number {
    return Math.ceil(this.waiting.size / this.size)
  }

  add(delivery: Delivery): void {
    this.waiting.push(delivery)
  }

  take(): Array<Delivery> | undefined {
    const length = Math.min(this.size, this.waiting.size)
    return length === 0 ? undefined : Array.from({ length }, () => this.waiting.shift()!)
  }

  done(): void {}

  clear(): Array<Delivery> {
    return this.waiting.drain()
  }

  deliveriesOf(job: Array<Delivery>): ReadonlyArray<Delivery> {
    return job
  }
}

interface Offer {
  readonly deliveries: ReadonlyArray<StreamDelivery>
  handled(): void
}

class HandOver {
  private readonly offers = new Set<Offer>()
  private readonly changes = new Signal()
  private taken: Offer | undefined = undefined
  private exit: Exit.Exit<void, ReadError> | undefined = undefined

  offer(deliveries: ReadonlyArray<StreamDelivery>): Effect.Effect<void> {
    let offer: Offer
    return awaitCallback<void, never>(
      (resume) => {
        this.offers.add((offer = { deliveries, handled: () => resume(Effect.void) }))
        this.changes.notify()
      },
      () => this.offers.delete(offer)
    )
  }

  end(exit: Exit.Exit<void, ReadError>): void {
    this.exit = exit
    this.changes.notify()
  }

  readonly pull: Effect.Effect<Chunk.Chunk<StreamDelivery>, Option.Option<ReadError>> = Effect.suspend(() => {
    this.taken?.handled()
    this.taken = undefined
    return Effect.flatMap(
      this.changes.until(() => this.offers.size > 0 || this.exit !== undefined),
      () => {
        const [offer] = this.offers
        if (this.exit !== undefined)
          return Effect.flatMap(Effect.mapError(this.exit, Option.some), () => Effect.fail(Option.none()))
        if (offer === undefined) return this.pull
        this.offers.delete((this.taken = offer))
        return Effect.succeed(Chunk.unsafeFromArray([...offer.deliveries]))
      }
    )
  })
}

export const deliveryStream = (
  stream: Named,
  options: ReadOptions
): Stream.Stream<StreamDelivery, ReadError, StreamConnection> =>
  Stream.unwrapScoped(
    Effect.gen(function* () {
      const handOver = new HandOver()
      // A chunk counts as handled only as a whole, so one that is saved has a single message.
      const size = (options.name ?? options.offsetStore) === undefined ? CHUNK_SIZE : 1
      const makeJobs = (): Jobs<Array<Delivery>> => ({
        jobQueue: new InRuns(size),
        handle: (job) => handOver.offer(job)
      })
      const plan = yield* planConsumer<never, never>(stream, { ...options, tracing: "never" }, () => ({
        batchSize: 1,
        makeJobs,
        stopMillis: 0
      }))
      const run = Effect.map(Effect.exit(runUntilInterrupted(plan.make())), (exit) => handOver.end(exit))
      yield* Effect.forkScoped(Effect.interruptible(run))
      return repeatChunks(handOver.pull)
    })
  )
