/**
 * Reads a parking queue in pages, on one raw channel. What is not removed stays unsettled until the end, so that no
 * message comes twice, and then goes back by a nack, which from RabbitMQ 4.3 on counts towards no delivery limit.
 *
 * A page opens with a `basic.get`, which alone tells that a queue is empty. A consumer fetches the rest, because a
 * quorum queue writes to disk for each get. Each page has a consumer of its own, as what stays fills a prefetch.
 * Settlements go through the ledger alone, since the metrics count only the application's deliveries.
 */
import { setTimeout as sleep } from "node:timers/promises"
import * as Effect from "effect/Effect"
import type { RequestTimeout } from "../../../AmqpError.js"
import { oversizeOf, QueueDelivery } from "../consuming/delivery.js"
import { parkingQueueOf } from "../consuming/retryFormat.js"
import type { ManagedConnection } from "../managed/managedConnection.js"
import type { RawChannel } from "../raw/rawChannel.js"
import type { CallError } from "../raw/requests.js"
import type { AckState } from "../state/ackLedger.js"
import type { Frame } from "../wire/methodCodec.js"
import { type Fetched, ParkedView } from "./parkedMessage.js"

const PAGE_MESSAGES = 256
const PAGE_BYTES = 16 * 1024 * 1024
/** Messages that have not come after so long were taken by somebody else. This is real time, like the broker's. */
const IDLE_MILLIS = 1000
const POLL_MILLIS = 5

/** Each takes a nack. A quorum queue puts settlements aside while 32 are pending, and a close would overtake those. */
const MAX_RUNS = 16

/**
 * Messages that stay, and that one get or one consumer fetched. A quorum queue keeps their order within a nack, but not
 * that of several runs. The ledger holds only the two ends: the first stops a multiple ack from covering the others,
 * and the last makes the nack cover them.
 */
interface Run {
  readonly consumerTag: string | undefined
  readonly first: AckState
  last: AckState
}

export interface PageEntry extends Fetched {
  readonly ackState: AckState
}

export type ReadError = CallError | RequestTimeout

export class PageReader {
  /** How many messages the queue had ready when the latest page was begun. */
  countAtPageStart = 0

  private readonly parkingQueue: string
  private pages = 0
  private largestBody = 1
  private untracked = 0
  private hasRemoved = false
  private readonly left: Array<Run> = []

  constructor(
    private readonly connection: ManagedConnection,
    readonly rawChannel: RawChannel,
    private readonly queue: string
  ) {
    this.parkingQueue = parkingQueueOf(queue)
  }

  /** Up to so many messages, and none only if the queue has none. */
  next(most: number): Effect.Effect<Array<PageEntry>, ReadError> {
    return Effect.flatMap(this.get, (first) => {
      if (first === undefined) return Effect.succeed([])
      const { entry, remaining } = first
      this.countAtPageStart = remaining + 1
      const fitting = Math.floor(PAGE_BYTES / Math.max(this.largestBody, entry.message.body.length))
      const count = Math.min(Math.min(most, PAGE_MESSAGES, fitting) - 1, remaining)
      this.largestBody = Math.max(1, entry.message.body.length)
      return count > 0 ? this.fill([entry], count) : Effect.succeed([entry])
    })
  }

  /** Returns whether the channel was still open. */
  remove({ ackState }: PageEntry): boolean {
    this.hasRemoved = true
    const isSettled = this.rawChannel.deliveries.ledger.settle(ackState, "basic.ack", false)
    this.rawChannel.wake()
    return isSettled
  }

  /** Call in the order of the page. */
  leave({ ackState, delivery: { consumerTag } }: PageEntry): void {
    const run = this.left.at(-1)
    const isNewRun = consumerTag === undefined || consumerTag !== run?.consumerTag
    if (run === undefined || (isNewRun && this.left.length < MAX_RUNS)) {
      return void this.left.push({ consumerTag, first: ackState, last: ackState })
    }
    if (run.last !== run.first) {
      this.rawChannel.deliveries.ledger.untrack(run.last)
      this.untracked++
    }
    run.last = ackState
  }

  /** Succeeds once the queue has every removal. A quorum queue would lose those that a close overtakes. */
  get flush(): Effect.Effect<void, ReadError> {
    return Effect.suspend(() => (this.hasRemoved ? Effect.asVoid(this.get) : Effect.void))
  }

  /** Gives back all that was not removed. The channel must be closed next. */
  get giveBack(): Effect.Effect<void, ReadError> {
    const { deliveries } = this.rawChannel
    return Effect.gen(this, function* () {
      for (const consumerTag of [...deliveries.receivers.keys()]) yield* this.cancel(consumerTag)
      yield* this.flush
      if (deliveries.ledger.size === 0) return
      const expected = (yield* this.readyCount) + deliveries.ledger.size + this.untracked
      for (const { last } of this.left) this.requeue(deliveries.ledger.unsettledUpTo(last.tag))
      this.requeue(deliveries.ledger.unsettledUpTo(Infinity))
      // A nack has no answer, and the next call must find the messages. Somebody else may take them first.
      for (let polls = 0; polls < IDLE_MILLIS / POLL_MILLIS && (yield* this.readyCount) < expected; polls++) {
        yield* Effect.promise(() => sleep(POLL_MILLIS))
      }
    })
  }

  private get readyCount(): Effect.Effect<number, CallError> {
    const args = { queue: this.parkingQueue, passive: true }
    return this.rawChannel.call("queue.declare", args, (reply) => reply.args.messageCount)
  }

  /** It has a deadline, as a leader that has lost its majority does not answer. */
  private get get(): Effect.Effect<{ entry: PageEntry; remaining: number } | undefined, ReadError> {
    const { rawChannel } = this
    const request = Effect.suspend(() => {
      rawChannel.deliveries.sendAcks()
      return rawChannel.call("basic.get", { queue: this.parkingQueue }, (reply) => {
        this.hasRemoved = false
        if (reply.name === "basic.get-empty") return undefined
        const ackState = rawChannel.deliveries.ackState(reply.args.deliveryTag, false)
        return { entry: this.entryOf(reply, ackState), remaining: reply.args.messageCount }
      })
    })
    return this.connection.withDeadline("basic.get", request)
  }

  private fill(page: Array<PageEntry>, count: number): Effect.Effect<Array<PageEntry>, CallError> {
    const { rawChannel } = this
    const { changes } = rawChannel.rawConnection
    const consumerTag = `parked-${++this.pages}`
    const surplus: Array<AckState> = []
    let bytes = page[0]!.message.body.length
    let isOver = false
    let idle: NodeJS.Timeout | undefined
    const end = (): void => {
      isOver = true
      changes.notify()
    }
    const deliver = (frame: Frame<"basic.deliver">, ackState: AckState): void => {
      idle?.refresh()
      this.largestBody = Math.max(this.largestBody, frame.body.length)
      bytes += frame.body.length
      if (bytes > PAGE_BYTES) surplus.push(ackState)
      else page.push(this.entryOf(frame, ackState))
      if (page.length + surplus.length > count) end()
    }
    return Effect.gen(this, function* () {
      yield* rawChannel.call("basic.qos", { prefetchCount: count })
      rawChannel.deliveries.receivers.set(consumerTag, { noAck: false, deliver, cancelledByBroker: end })
      yield* rawChannel.call("basic.consume", { queue: this.parkingQueue, consumerTag })
      idle = setTimeout(end, IDLE_MILLIS)
      yield* changes.until(() => isOver || rawChannel.closed !== undefined)
      yield* this.cancel(consumerTag)
      this.requeue(surplus)
      return page
    }).pipe(Effect.ensuring(Effect.sync(() => clearTimeout(idle))))
  }

  private cancel(consumerTag: string): Effect.Effect<void, CallError> {
    const { rawChannel } = this
    return rawChannel.call(
      "basic.cancel",
      { consumerTag },
      () => void rawChannel.deliveries.receivers.delete(consumerTag)
    )
  }

  private requeue(ackStates: ReadonlyArray<AckState>): void {
    const { deliveries } = this.rawChannel
    for (const ackState of ackStates) deliveries.ledger.settle(ackState, "basic.nack", true)
    deliveries.sendAcks()
  }

  private entryOf(frame: Frame<"basic.deliver" | "basic.get-ok">, ackState: AckState): PageEntry {
    const delivery = new QueueDelivery(frame, this.queue, ackState, this.rawChannel)
    return {
      ackState,
      delivery,
      message: new ParkedView(frame, delivery),
      isOversized: oversizeOf(frame) !== undefined
    }
  }
}
