/**
 * A consumer of one stream. An ack only grants credit, so what counts is the offset: it never passes a message whose
 * handler has not succeeded, and each new subscription starts right after it.
 */
import * as Cause from "effect/Cause"
import * as Effect from "effect/Effect"
import type * as Exit from "effect/Exit"
import * as Fiber from "effect/Fiber"
import type * as Runtime from "effect/Runtime"
import { type ConsumeError, DecodeFailed, type OffsetStoreFailed, type RequestError } from "../../AmqpError.js"
import { Consumption } from "../consuming/Consumption.js"
import { QueueDelivery } from "../consuming/delivery.js"
import { logFailure } from "../consuming/Failures.js"
import { ByKey, InOrder } from "../consuming/Lineup.js"
import { dispatchOf, termsOf } from "../consuming/options.js"
import type { ChannelLife } from "../link/ChannelLife.js"
import type { Session } from "../recovery/Session.js"
import { waitAtMost } from "../shared/time.js"
import { checkGivenName, checkMillis, refuse } from "../shared/validate.js"
import type { Ticket } from "../state/AckLedger.js"
import { OffsetTracker } from "../state/OffsetTracker.js"
import { type QueueRef, queueType } from "../state/TopologyRecord.js"
import type { Table } from "../wire/fieldValue.js"
import type { Frame } from "../wire/methodCodec.js"
import {
  FILTER_VALUE,
  offsetArgument,
  type Start,
  startOf,
  type StreamConsumerOptions,
  type StreamDelivery
} from "./options.js"
import { SavedOffset } from "./SavedOffset.js"

class Entry extends QueueDelivery implements StreamDelivery {
  readonly offset = this.headers["x-stream-offset"] as number

  /** For callers without types: a nack closes the connection on some brokers. */
  override settlement(): Effect.Effect<void> {
    return Effect.void
  }
}

export class StreamReader {
  private tracker = new OffsetTracker(undefined)
  private readonly consumption: Consumption<Entry, Entry>
  private readonly filter: ReadonlySet<unknown> | undefined
  private readonly saved: SavedOffset | undefined
  private readonly saveEveryMillis: number
  private saver: Fiber.Fiber<never> | undefined = undefined
  private from: Start
  private hasSubscribed = false
  private hasStarted = false

  /** Throws `InvalidInput`. */
  constructor(
    private readonly session: Session,
    runtime: Runtime.Runtime<never>,
    readonly queue: QueueRef,
    handle: (delivery: StreamDelivery) => Effect.Effect<unknown, unknown>,
    private readonly options: StreamConsumerOptions
  ) {
    const type = queueType(queue)
    if (type !== undefined && type !== "stream") refuse("queue", "is not a stream: consume it with Consumer.run")
    const { filter, key, matchUnfiltered, offsetStore } = options
    const values = filter === undefined ? undefined : [filter].flat()
    if (values?.length === 0 || values?.some((value) => typeof value !== "string")) {
      refuse("filter", "must be a string, or a list of strings that is not empty")
    }
    this.filter = values && new Set(values)
    this.saved =
      offsetStore &&
      new SavedOffset(offsetStore.store, checkGivenName("offsetStore.name", offsetStore.name), queue.name)
    this.saveEveryMillis = checkMillis("offsetStore.saveEvery", offsetStore?.saveEvery ?? 1000, 1)
    this.from = startOf(options.offset ?? "next", session.background.now())
    const filtering: Table = { "x-stream-filter": values, "x-stream-match-unfiltered": values && matchUnfiltered }

    this.consumption = new Consumption<Entry, Entry>(session, runtime, termsOf(options), dispatchOf(options, 4, 256), {
      queue,
      isStream: true,
      lineup: key === undefined ? new InOrder() : new ByKey<Entry>(key),
      position: () => {
        const { resumeAt } = this.tracker
        const fresh = (this.hasSubscribed ? this.from.since : undefined) ?? this.from.first
        this.hasSubscribed = true
        return {
          ...(values && filtering),
          "x-stream-offset": resumeAt === undefined ? fresh : offsetArgument(resumeAt)
        }
      },
      receive: (frame, ticket, life) => this.receive(frame, ticket, life),
      handle,
      succeeded: (entry) => this.finish(entry),
      failed: (entries, cause) => this.fail(entries[0]!, cause),
      oversized: (entry, error) => this.fail(entry, Cause.fail(error)),
      dropped: (entries) => entries.forEach((entry) => this.tracker.drop(entry.offset)),
      finish: this.saveFinally
    })
  }

  get handledUpTo(): number | undefined {
    return this.tracker.handledUpTo
  }

  get start(): Effect.Effect<void, RequestError | OffsetStoreFailed> {
    const { saved } = this
    if (saved === undefined) return this.consumption.start
    return Effect.gen(this, function* () {
      const progress = yield* saved.load
      if (progress instanceof Date) this.from = { first: progress }
      else this.tracker = new OffsetTracker(progress)
      this.saver = this.session.background.fork(Effect.forever(Effect.delay(this.save, this.saveEveryMillis)))
      yield* this.consumption.start
      this.hasStarted = true
      // A restart would otherwise skip what came in between.
      if (this.from.since !== undefined) yield* this.save
    })
  }

  get keep(): Effect.Effect<void, ConsumeError> {
    return this.consumption.keep
  }

  static stop(readers: ReadonlyArray<StreamReader>, exit: Exit.Exit<unknown, unknown>): Effect.Effect<void> {
    return Consumption.stop(
      readers.map((reader) => reader.consumption),
      exit
    )
  }

  private get save(): Effect.Effect<void> {
    return this.saved!.save(() => this.handledUpTo ?? (this.hasStarted ? this.from.since : undefined))
  }

  private get saveFinally(): Effect.Effect<void> {
    return Effect.suspend(() => {
      const { saver } = this
      if (saver === undefined) return Effect.void
      const lastSave = waitAtMost(this.save, this.session.settings.closeTimeoutMillis)
      return Effect.zipRight(lastSave, Fiber.interruptFork(saver))
    })
  }

  private receive(frame: Frame<"basic.deliver">, ticket: Ticket, life: ChannelLife): Entry | undefined {
    const entry = new Entry(frame, this.queue.name, ticket, life)
    const { offset } = entry
    if (typeof offset !== "number") {
      const detail = `it has no offset, so queue "${this.queue.name}" is not a stream`
      return void this.consumption.abort(Cause.fail(new DecodeFailed({ detail, messageId: entry.messageId })))
    }
    const expired = this.tracker.abandonBelow(offset)
    if (expired > 0) {
      const warning = `${expired} messages left stream "${this.queue.name}" before they could be handled`
      this.session.background.fork(Effect.logWarning(warning))
    }
    if (!this.tracker.receive(offset)) return void entry.settle("basic.ack", false)
    // The broker filters whole chunks, and only by chance of a match.
    const value = entry.headers[FILTER_VALUE]
    const isWanted = !this.filter || (value === undefined ? this.options.matchUnfiltered : this.filter.has(value))
    return isWanted ? entry : void this.finish(entry)
  }

  private finish(entry: Entry): void {
    this.tracker.finish(entry.offset)
    entry.settle("basic.ack", false)
  }

  /** It stops the workers within the call, before any of them can take a later message. */
  private fail(entry: Entry, cause: Cause.Cause<unknown>): Effect.Effect<void> {
    this.consumption.abort(cause)
    return logFailure([entry], `The consumer stops at offset ${entry.offset}, so as not to skip it.`, cause)
  }
}
