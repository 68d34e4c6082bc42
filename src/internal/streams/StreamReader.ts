/**
 * A consumer of one stream. An ack only grants credit, so what counts is the offset: it never passes a message whose
 * handler has not succeeded, and each new subscription starts right after it.
 */
import * as Cause from "effect/Cause"
import * as Effect from "effect/Effect"
import type * as Exit from "effect/Exit"
import type * as Runtime from "effect/Runtime"
import { type ConsumeError, DecodeFailed, type OffsetStoreFailed, type RequestError } from "../../AmqpError.js"
import { Consumption } from "../consuming/Consumption.js"
import { oversizeOf, QueueDelivery } from "../consuming/delivery.js"
import { logFailure } from "../consuming/Failures.js"
import { ByKey, InOrder } from "../consuming/Lineup.js"
import { dispatchOf, termsOf } from "../consuming/options.js"
import type { EarlyStop } from "../consuming/scopeGroup.js"
import type { ChannelLife } from "../link/ChannelLife.js"
import type { Session } from "../recovery/Session.js"
import { checkGivenName, checkMillis, refuse } from "../shared/validate.js"
import type { Ticket } from "../state/AckLedger.js"
import type { OffsetTracker } from "../state/OffsetTracker.js"
import { type QueueRef, queueType } from "../state/TopologyRecord.js"
import type { Frame } from "../wire/methodCodec.js"
import { Filter } from "./Filter.js"
import { MessageLandmark } from "./MessageLandmark.js"
import { OffsetSaver } from "./OffsetSaver.js"
import { startOf, type StreamConsumerOptions, type StreamDelivery } from "./options.js"
import { Position } from "./Position.js"
import { RetentionWatch } from "./RetentionWatch.js"
import { SavedOffset } from "./SavedOffset.js"

class Entry extends QueueDelivery implements StreamDelivery {
  readonly offset = this.headers["x-stream-offset"] as number
  /** That of the stream that it came from: its handler may still run when the stream has been made anew. */
  readonly #tracker: OffsetTracker

  constructor(frame: Frame<"basic.deliver">, queue: string, ticket: Ticket, life: ChannelLife, tracker: OffsetTracker) {
    super(frame, queue, ticket, life)
    this.#tracker = tracker
  }

  finish(): void {
    this.#tracker.finish(this.offset)
    this.settle("basic.ack", false)
  }

  drop(): void {
    this.#tracker.drop(this.offset)
  }

  /** For callers without types: a nack closes the connection on some brokers. */
  override settlement(): Effect.Effect<void> {
    return Effect.void
  }
}

export class StreamReader {
  private readonly consumption: Consumption<Entry, Entry>
  private readonly filter: Filter | undefined
  private readonly position: Position
  private readonly retention: RetentionWatch
  private readonly saver: OffsetSaver | undefined
  private hasBegun = false
  private isFinished = false

  /** Throws `InvalidInput`. */
  constructor(
    private readonly session: Session,
    runtime: Runtime.Runtime<never>,
    readonly queue: QueueRef,
    handle: (delivery: StreamDelivery) => Effect.Effect<unknown, unknown>,
    options: StreamConsumerOptions
  ) {
    const type = queueType(queue)
    if (type !== undefined && type !== "stream") refuse("queue", "is not a stream: consume it with Consumer.run")
    const { background, settings } = session
    const { key, offsetStore } = options
    const dispatch = dispatchOf(options, 4, 256)
    const filter = (this.filter = Filter.of(options, background))
    const isFiltered = filter !== undefined || options.arguments?.["x-stream-filter"] !== undefined
    this.retention = new RetentionWatch(queue.name, isFiltered, dispatch.prefetch, background)
    const position = (this.position = new Position(
      queue.name,
      startOf(options.offset ?? "next"),
      isFiltered,
      this.retention
    ))
    if (offsetStore !== undefined) {
      const name = checkGivenName("offsetStore.name", offsetStore.name)
      const everyMillis = checkMillis("offsetStore.saveEvery", offsetStore.saveEvery ?? 1000, 1)
      const saved = new SavedOffset(offsetStore.store, name, queue.name, settings.requestTimeoutMillis)
      this.saver = new OffsetSaver(saved, () => position.progress, everyMillis, background)
    }

    this.consumption = new Consumption<Entry, Entry>(session, runtime, termsOf(options), dispatch, {
      queue,
      isStream: true,
      lineup: key === undefined ? new InOrder() : new ByKey<Entry>(key),
      beforeSubscribe: (life) => position.prepare(life),
      position: () => ({ ...filter?.arguments, "x-stream-offset": position.argument }),
      receive: (frame, ticket, life) => this.receive(frame, ticket, life),
      handle,
      succeeded: (entry) => entry.finish(),
      failed: (entries, cause) => this.fail(entries[0]!, cause),
      oversized: (entry, error) => this.fail(entry, Cause.fail(error)),
      dropped: (entries) => entries.forEach((entry) => entry.drop()),
      finish: this.finish
    })
  }

  get handledUpTo(): number | undefined {
    return this.position.tracker.handledUpTo
  }

  get start(): Effect.Effect<void, RequestError | OffsetStoreFailed> {
    const { saver } = this
    return Effect.gen(this, function* () {
      const saved = saver && (yield* saver.saved.load)
      if (saved !== undefined) this.position.restore(saved)
      yield* this.consumption.start
      if (this.isFinished) return
      this.hasBegun = true
      this.retention.start()
      if (saver !== undefined) yield* saver.start
    })
  }

  get keep(): Effect.Effect<void, ConsumeError> {
    return this.consumption.keep
  }

  static earlyStop(readers: ReadonlyArray<StreamReader>): EarlyStop {
    return Consumption.earlyStop(readers.map((reader) => reader.consumption))
  }

  static stop(readers: ReadonlyArray<StreamReader>, exit: Exit.Exit<unknown, unknown>): Effect.Effect<void> {
    return Consumption.stop(
      readers.map((reader) => reader.consumption),
      exit
    )
  }

  private get finish(): Effect.Effect<void> {
    return Effect.gen(this, function* () {
      const { saver } = this
      this.isFinished = true
      yield* this.retention.stop(saver !== undefined, this.session.settings.closeTimeoutMillis / 2)
      // A reader that never started has nothing to add, and leaves the store as it is.
      if (saver !== undefined && this.hasBegun) yield* saver.stop(this.session.settings.closeTimeoutMillis)
    })
  }

  private receive(frame: Frame<"basic.deliver">, ticket: Ticket, life: ChannelLife): Entry | undefined {
    const { filter, position } = this
    this.hasBegun = true
    const entry = new Entry(frame, this.queue.name, ticket, life, position.tracker)
    const { offset } = entry
    if (typeof offset !== "number") {
      const detail = `it has no offset, so queue "${this.queue.name}" is not a stream`
      return void this.consumption.abort(Cause.fail(new DecodeFailed({ detail, messageId: entry.messageId })))
    }
    if (position.isUnrecognized) {
      // The next subscription finds out where in this stream to start.
      position.noteMessage()
      return void life.abandon()
    }
    if (!position.receive(new MessageLandmark(offset, frame))) return void entry.settle("basic.ack", false)
    if (filter === undefined) return entry
    try {
      return filter.admits(entry, oversizeOf(frame) === undefined) ? entry : void entry.finish()
    } catch (defect) {
      return void this.session.background.fork(this.fail(entry, Cause.die(defect)))
    }
  }

  /** It stops the workers within the call, before any of them can take a later message. */
  private fail(entry: Entry, cause: Cause.Cause<unknown>): Effect.Effect<void> {
    this.consumption.abort(cause)
    return logFailure([entry], `The consumer stops at offset ${entry.offset}, so as not to skip it.`, cause)
  }
}
