/**
 * One reader's subscription, across losses and, in a group, handovers. Each new one starts at the first offset that is
 * still needed, and chunks count only while it is active.
 */
import * as Effect from "effect/Effect"
import type { OffsetStoreFailed } from "../../../AmqpError.js"
import { Deque } from "../../data/deque.js"
import { Signal } from "../../effect/waiting.js"
import type { Filter } from "../../handlers/filter.js"
import type { Progress } from "../../handlers/progress.js"
import { type AttachError, Attachment } from "../managed/attachment.js"
import type { ManagedConnection } from "../managed/managedConnection.js"
import type { StreamDelivery } from "../message/streamMessage.js"
import { failedHere, requireFeature, supports } from "../raw/failures.js"
import type { CallError } from "../raw/rawConnection.js"
import type { Slot } from "../raw/slot.js"
import { Credit } from "../state/credit.js"
import { creditFrame, queryMetadata, streamStats, subscribe } from "../wire/commands.js"
import type { StringMap } from "../wire/fields.js"
import type { MemberFrame } from "../wire/parser.js"
import { CODE } from "../wire/protocol.js"
import type { Dispatcher } from "./dispatcher.js"
import { Offsets } from "./offsets.js"
import type { ReadSettings } from "./options.js"
import type { Position } from "./position.js"
import { endOf } from "./start.js"

/** The broker closes the connection if a handover takes a minute. */
const MAX_HANDOVER_MILLIS = 40_000

type Update = Extract<MemberFrame, { name: "ConsumerUpdate" }>

export type SubscribeError = AttachError | OffsetStoreFailed

export interface SubscriptionPlan {
  readonly connection: ManagedConnection
  readonly stream: string
  readonly superStream: string | undefined
  readonly settings: ReadSettings
  readonly filter: Filter<StreamDelivery> | undefined
  readonly position: Position
  dispatcher(): Dispatcher
}

const propertiesOf = ({ filter, settings: { name, singleActive }, superStream }: SubscriptionPlan): StringMap => ({
  ...(name !== undefined && { name }),
  ...(singleActive && { "single-active-consumer": "true" }),
  ...(singleActive && superStream !== undefined && { "super-stream": superStream }),
  ...Object.fromEntries([...(filter?.values ?? [])].map((value, index) => [`filter.${index}`, value])),
  ...(filter !== undefined && { "match-unfiltered": String(filter.matchUnfiltered === true) })
})

export class Subscription {
  readonly attachment: Attachment
  readonly offsets: Offsets
  /** Whether the stream is this reader's to handle, and its offset this reader's to save. */
  isActive = false

  private readonly credit: Credit
  private readonly changes = new Signal()
  private readonly updates = new Deque<Update>()
  private takesChunks = false
  /** A chunk has been thrown away, so the broker's reader is ahead of this one. */
  private hasStrayChunk = false
  /** Where the next chunk starts, unless there is a gap. */
  private expected = 0
  private isCheckingGap = false
  private isStopping = false

  constructor(private readonly plan: SubscriptionPlan) {
    const { connection, settings, stream } = plan
    this.credit = new Credit(settings.prefetchBytes)
    this.attachment = new Attachment(connection, "consumer", stream, () => this.lost())
    const socket = () => this.attachment.slot?.raw ?? (connection.isUp && this.isStopping ? connection.main : undefined)
    this.offsets = new Offsets(connection, stream, settings, socket, () => this.toSave)
  }

  /** On the broker an offset has no chunk to know its stream by, so one that may belong to another stream stays out. */
  private get toSave(): Progress | undefined {
    const { position } = this.plan
    if (!this.isActive || position.awaitsTime) return undefined
    return position.isInDoubt && !this.offsets.mayBeStale ? { offset: -1 } : position.progress
  }

  get attach(): Effect.Effect<Slot, SubscribeError> {
    return this.attachment.attach((slot) => this.subscribe(slot))
  }

  /** Follows the first `attach`, and ends only with a failure that is final. */
  keep(first: Slot): Effect.Effect<never, SubscribeError> {
    return Effect.gen(this, function* () {
      for (let slot = first; ;) {
        yield* this.changes.until(() => slot.lost !== undefined || this.updates.size > 0)
        if (slot.lost !== undefined) slot = yield* this.attach
        else yield* this.update(slot, this.updates.shift()!)
      }
    })
  }

  grant(heldChunks: number, heldBytes: number, isStarved: boolean): void {
    const { slot } = this.attachment
    const credit = slot === undefined || !this.takesChunks ? 0 : this.credit.grant(heldChunks, heldBytes, isStarved)
    if (credit > 0) slot!.raw.send(creditFrame(slot!.id, credit))
  }

  refetch(why: string): void {
    this.attachment.slot?.lose(failedHere(this.plan.stream, "Unavailable", why))
  }

  /** The first step of a stop. The subscription stays until `leave`, so that no successor starts meanwhile. */
  stopTaking(closesGaps: boolean): void {
    this.isStopping = true
    this.takesChunks = false
    this.plan.dispatcher().close(closesGaps)
  }

  get leave(): Effect.Effect<void> {
    return Effect.map(this.offsets.stop, () => {
      this.isActive = false
      this.attachment.release()
    })
  }

  private subscribe(slot: Slot): Effect.Effect<void, CallError | OffsetStoreFailed> {
    const { filter, position, settings, stream } = this.plan
    const { raw } = slot
    return Effect.gen(this, function* () {
      if (settings.singleActive) yield* requireFeature(raw.version, "a single active consumer", stream)
      if (filter !== undefined) yield* requireFeature(raw.version, "filtering", stream)
      const wasPlaced = position.isPlaced
      const saved = wasPlaced || settings.singleActive ? undefined : yield* this.load(slot)
      yield* position.survey(slot, saved)
      if (!settings.singleActive)
        position.place(saved && this.offsets.mayBeStale ? yield* position.verify(slot, saved) : saved)
      if (wasPlaced && !settings.singleActive && slot.lost === undefined) yield* this.offsets.refresh(raw)
      if (slot.lost !== undefined) return yield* slot.lost

      this.credit.restart()
      this.hasStrayChunk = false
      slot.onFrame = (frame) => this.receive(slot, frame)
      // A member of a group says where to start when it becomes active.
      const from = settings.singleActive ? "first" : position.subscribeFrom
      if (!settings.singleActive) this.activate()
      yield* raw.call(subscribe(slot.id, stream, from, propertiesOf(this.plan)))
      yield* settings.singleActive ? this.takeFirstTurn(slot) : this.offsets.start
    })
  }

  /**
   * The first member of a group must have saved where it starts when its start returns. The broker activates it just
   * after the answer to Subscribe, so one more request tells whether it will.
   */
  private takeFirstTurn(slot: Slot): Effect.Effect<void, CallError | OffsetStoreFailed> {
    return Effect.flatMap(slot.raw.call(queryMetadata(slot.stream), CODE.StreamNotAvailable), () =>
      this.updates.peek()?.isActive === true ? this.update(slot, this.updates.shift()!) : Effect.void
    )
  }

  private load(slot: Slot): Effect.Effect<Progress | undefined, CallError | OffsetStoreFailed> {
    return Effect.map(this.offsets.load(slot.raw), (saved) =>
      saved instanceof Date ? void this.plan.position.startAt(saved) : saved
    )
  }

  private activate(): void {
    if (this.isStopping) return
    this.isActive = this.takesChunks = true
    this.expected = this.plan.position.neededFrom
    this.plan.dispatcher().open()
  }

  private receive(slot: Slot, frame: MemberFrame): void {
    if (frame.name === "ConsumerUpdate") {
      if (!frame.isActive) this.stepDown()
      this.updates.push(frame)
      return this.changes.notify()
    }
    if (frame.name !== "Deliver") return
    const { chunk } = frame
    this.credit.used(chunk.entries?.length ?? 0)
    if (!this.takesChunks) return void (this.hasStrayChunk = true)
    if (!this.plan.position.recognize(chunk)) return this.refetch("it was made anew")
    if (chunk.firstOffset > this.expected) this.checkGap(slot, this.expected, chunk.firstOffset)
    this.expected = Math.max(this.expected, endOf(chunk))
    this.plan.connection.hasDoneWork = true
    this.plan.dispatcher().add(chunk)
  }

  /** Filters and saved offsets leave gaps too. Only the stream's start tells those from what retention has removed. */
  private checkGap({ raw, stream }: Slot, from: number, to: number): void {
    if (this.isCheckingGap || this.plan.filter !== undefined || !supports(raw.version, "statistics")) return
    this.isCheckingGap = true
    const done = () => (this.isCheckingGap = false)
    raw.post(
      streamStats(stream),
      ({ value }) => {
        done()
        this.plan.position.checkRetention(from, Math.min(to, value?.first_chunk_id ?? 0))
      },
      done
    )
  }

  private stepDown(): void {
    this.takesChunks = false
    this.plan.dispatcher().close(true)
  }

  /** The successor waits for the answer to a deactivation, and then reads the saved offset. */
  private update(slot: Slot, { correlationId, isActive }: Update): Effect.Effect<void, OffsetStoreFailed> {
    const { connection, position, settings } = this.plan
    return Effect.gen(this, function* () {
      if (!isActive) {
        this.stepDown()
        yield* this.plan
          .dispatcher()
          .drain(Math.min(settings.drainMillis, MAX_HANDOVER_MILLIS), connection.settings.closeTimeoutMillis)
        yield* this.offsets.save
        this.isActive = false
        return slot.answerUpdate(correlationId, undefined)
      }
      if (!this.takesChunks) {
        const saved = yield* this.load(slot)
        if (slot.lost !== undefined) return
        position.place(saved)
        this.isActive = true
        yield* this.offsets.start
        if (slot.lost !== undefined) return
        if (this.hasStrayChunk) return this.refetch("the broker changed its mind during a handover")
        this.activate()
      }
      slot.answerUpdate(correlationId, position.subscribeFrom)
    }).pipe(
      Effect.catchAll((error) =>
        error._tag === "OffsetStoreFailed" ? Effect.fail(error) : Effect.sync(() => this.refetch(error.message))
      )
    )
  }

  private lost(): void {
    // Another member may have taken over by now, and a late save would set its offset back.
    if (this.plan.settings.singleActive) this.isActive = false
    this.offsets.lose()
    this.takesChunks = false
    this.updates.drain()
    this.plan.dispatcher().close(false)
    this.changes.notify()
  }
}
