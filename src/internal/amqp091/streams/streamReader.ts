/**
 * A consumer of one stream. An ack only grants credit, so what counts is the offset: it never passes a message whose
 * handler has not succeeded, and each new subscription starts right after it.
 */
import * as Cause from "effect/Cause"
import * as Effect from "effect/Effect"
import type * as Exit from "effect/Exit"
import type * as Runtime from "effect/Runtime"
import { type ConsumeError, DecodeFailed, type OffsetStoreFailed, type RequestError } from "../../../AmqpError.js"
import type { OffsetTracker } from "../../data/offsetTracker.js"
import { checkGivenName, checkMillis, refuse } from "../../errors/validate.js"
import { Filter } from "../../handlers/filter.js"
import { ByKey, InOrder } from "../../handlers/jobQueue.js"
import { OffsetSaver } from "../../handlers/offsetSaver.js"
import { failureMetricsOf, handlerSettingsOf } from "../../handlers/options.js"
import type { Progress } from "../../handlers/progress.js"
import { SavedOffset } from "../../handlers/savedOffset.js"
import type { EarlyStop } from "../../handlers/scopeGroup.js"
import { earlyStopOf, stopTogether } from "../../handlers/stopping.js"
import type { ReadHealth } from "../../reconnect/health.js"
import type { FailureMetrics } from "../../telemetry/metrics.js"
import { oversizeOf, QueueDelivery } from "../consuming/delivery.js"
import { logFailure } from "../consuming/failureHandler.js"
import { HandlerConsumer } from "../consuming/handlerConsumer.js"
import { subscriptionSettingsOf } from "../consuming/options.js"
import type { ManagedConnection } from "../managed/managedConnection.js"
import type { RawChannel } from "../raw/rawChannel.js"
import type { AckState } from "../state/ackLedger.js"
import { type QueueRef, queueType } from "../state/topologyRecord.js"
import type { Frame } from "../wire/methodCodec.js"
import { MessageLandmark } from "./messageLandmark.js"
import { startOf, type StreamConsumerOptions, type StreamDelivery } from "./options.js"
import { Position } from "./position.js"
import { RetentionWatch } from "./retentionWatch.js"

class Entry extends QueueDelivery implements StreamDelivery {
  readonly offset = this.headers["x-stream-offset"] as number
  /** That of the stream that it came from: its handler may still run when the stream has been made anew. */
  readonly #tracker: OffsetTracker

  constructor(
    frame: Frame<"basic.deliver">,
    queue: string,
    ackState: AckState,
    rawChannel: RawChannel,
    tracker: OffsetTracker
  ) {
    super(frame, queue, ackState, rawChannel)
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
  /** Where the reader that this one replaces had got to. It wins over the saved offset, which may lag. */
  inherited: Progress | undefined = undefined
  private readonly handlerConsumer: HandlerConsumer<Entry, Entry>
  private readonly filter: Filter<StreamDelivery> | undefined
  private readonly position: Position
  private readonly retention: RetentionWatch
  private readonly saver: OffsetSaver<SavedOffset> | undefined
  private readonly metrics: FailureMetrics
  private hasBegun = false
  private isFinished = false

  /** Throws `InvalidInput`. */
  constructor(
    private readonly connection: ManagedConnection,
    runtime: Runtime.Runtime<never>,
    readonly queue: QueueRef,
    handle: (delivery: StreamDelivery) => Effect.Effect<unknown, unknown>,
    options: StreamConsumerOptions
  ) {
    const type = queueType(queue)
    if (type !== undefined && type !== "stream") refuse("queue", "is not a stream: consume it with Consumer.run")
    const { background, settings } = connection
    const { key, offsetStore } = options
    const handlerSettings = handlerSettingsOf(options, 4, 256)
    this.metrics = failureMetricsOf(background, queue.name, options)
    const filter = (this.filter = Filter.of(options, background))
    const isFiltered = filter !== undefined || options.arguments?.["x-stream-filter"] !== undefined
    this.retention = new RetentionWatch(queue.name, isFiltered, handlerSettings.prefetch, background)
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

    this.handlerConsumer = new HandlerConsumer<Entry, Entry>(
      connection,
      runtime,
      subscriptionSettingsOf(options),
      handlerSettings,
      {
        queue,
        isStream: true,
        jobQueue: key === undefined ? new InOrder() : new ByKey<Entry>(key),
        beforeSubscribe: (rawChannel) => position.prepare(rawChannel),
        position: () => ({
          ...(filter && { "x-stream-filter": [...filter.values], "x-stream-match-unfiltered": filter.matchUnfiltered }),
          "x-stream-offset": position.argument
        }),
        receive: (frame, ackState, rawChannel) => this.receive(frame, ackState, rawChannel),
        handle,
        succeeded: (entry) => entry.finish(),
        failed: (entries, cause) => this.fail(entries[0]!, cause),
        oversized: (entry, error) => this.fail(entry, Cause.fail(error)),
        dropped: (entries) => entries.forEach((entry) => entry.drop()),
        finish: this.finish
      }
    )
  }

  get progress(): Progress | undefined {
    return this.hasBegun ? this.position.progress : this.inherited
  }

  get handledUpTo(): number | undefined {
    return this.position.tracker.handledUpTo
  }

  get start(): Effect.Effect<void, RequestError | OffsetStoreFailed> {
    const { saver } = this
    return Effect.gen(this, function* () {
      const saved = saver && (yield* saver.saved.load)
      const from = this.inherited ?? saved
      if (from !== undefined) this.position.restore(from)
      yield* this.handlerConsumer.start
      if (this.isFinished) return
      this.hasBegun = true
      this.retention.start()
      if (saver !== undefined) yield* saver.start
    })
  }

  get run(): Effect.Effect<void, ConsumeError> {
    return this.handlerConsumer.run
  }

  get health(): ReadHealth {
    return this.handlerConsumer.health
  }

  leave(): Effect.Effect<void> {
    return this.handlerConsumer.leave()
  }

  static earlyStop(readers: ReadonlyArray<StreamReader>): EarlyStop {
    return earlyStopOf(readers.map((reader) => reader.handlerConsumer))
  }

  static stop(readers: ReadonlyArray<StreamReader>, exit: Exit.Exit<unknown, unknown>): Effect.Effect<void> {
    return stopTogether(
      readers.map((reader) => reader.handlerConsumer),
      exit
    )
  }

  private get finish(): Effect.Effect<void> {
    return Effect.gen(this, function* () {
      const { saver } = this
      this.isFinished = true
      yield* this.retention.stop(saver !== undefined, this.connection.settings.closeTimeoutMillis / 2)
      // A reader that never started has nothing to add, and leaves the store as it is.
      if (saver !== undefined && this.hasBegun) yield* saver.stop(this.connection.settings.closeTimeoutMillis)
    })
  }

  private receive(frame: Frame<"basic.deliver">, ackState: AckState, rawChannel: RawChannel): Entry | undefined {
    const { filter, position } = this
    this.hasBegun = true
    const entry = new Entry(frame, this.queue.name, ackState, rawChannel, position.tracker)
    const { offset } = entry
    if (typeof offset !== "number") {
      const detail = `it has no offset, so queue "${this.queue.name}" is not a stream`
      return void this.handlerConsumer.abort(Cause.fail(new DecodeFailed({ detail, messageId: entry.messageId })))
    }
    if (position.isUnrecognized) {
      // The next subscription finds out where in this stream to start.
      position.noteMessage()
      return void rawChannel.abandon()
    }
    if (!position.receive(new MessageLandmark(offset, frame))) return void entry.settle("basic.ack", false)
    if (filter === undefined) return entry
    try {
      return filter.admits(entry, oversizeOf(frame) === undefined) ? entry : void entry.finish()
    } catch (defect) {
      return void this.connection.background.fork(this.fail(entry, Cause.die(defect)))
    }
  }

  /** It stops the workers within the call, before any of them can take a later message. */
  private fail(entry: Entry, cause: Cause.Cause<unknown>): Effect.Effect<void> {
    this.handlerConsumer.abort(cause)
    this.metrics.count("handlerFailures")
    return logFailure([entry], `The consumer stops at offset ${entry.offset}, so as not to skip it.`, cause)
  }
}
