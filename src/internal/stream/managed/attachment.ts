/** The tie of one publisher or consumer to one stream. It finds the stream's node, and gets a new slot there after each loss. */
import * as Effect from "effect/Effect"
import { type ConnectionClosed, type InvalidInput, StreamFailed, type StreamRequestError } from "../../../AmqpError.js"
import type { Cancel } from "../../effect/time.js"
import { pauseAfter } from "../../reconnect/backoff.js"
import { failedHere, hasReason } from "../raw/failures.js"
import type { CallError, RawConnection } from "../raw/rawConnection.js"
import type { Role, Slot } from "../raw/slot.js"
import { queryMetadata } from "../wire/commands.js"
import { canPass, type ManagedConnection } from "./managedConnection.js"

/** After so long, a recovery no longer waits for it, and it is reported. It goes on trying. */
const REPORT_MILLIS = 10_000
/** After an outage, whoever declares the stream may come back later than this connection. */
const MISSING_MILLIS = 5000
/** A slot that has lasted so long starts the backoff afresh. */
const STEADY_MILLIS = 2000

export type Prepare<E> = (slot: Slot) => Effect.Effect<void, CallError | E>

export type AttachError = StreamFailed | ConnectionClosed | InvalidInput

export class Attachment {
  slot: Slot | undefined = undefined
  /** Whether it has lost its slot, and a recovery should wait for it. */
  isAway = false
  /** Why it has no slot. */
  error: StreamRequestError | undefined = undefined

  private hasAttached = false
  private wasDisconnected = false
  private failures = 0
  private attachedAt = 0
  private cancelReport: Cancel | undefined = undefined

  constructor(
    private readonly connection: ManagedConnection,
    private readonly role: Role,
    readonly stream: string,
    /** Runs as a slot is lost, also one that was still being prepared. */
    private readonly onLost: (cause: StreamFailed | ConnectionClosed) => void
  ) {}

  /** Tries until it has a prepared slot, or the failure is final. It has no deadline. */
  attach<E extends { readonly _tag: "OffsetStoreFailed" } = never>(
    prepare: Prepare<E>
  ): Effect.Effect<Slot, AttachError | E> {
    const { connection } = this
    return Effect.gen(this, function* () {
      connection.attachments.add(this)
      for (let missingSince: number | undefined; ; this.failures++) {
        yield* Effect.raceFirst(
          pauseAfter(this.failures),
          connection.changes.until(() => connection.ended !== undefined)
        )
        const result = yield* Effect.either(this.attempt(yield* connection.awaitMain, prepare))
        if (result._tag === "Right") return result.right
        if (result.left._tag === "OffsetStoreFailed") return yield* Effect.fail(result.left as E)
        const error = (this.error = result.left as StreamRequestError)
        const now = connection.background.now()
        if (hasReason(error, "NotFound")) missingSince ??= now
        if (this.isFinal(error, now - (missingSince ?? now))) return yield* Effect.fail(error as AttachError)
      }
    }).pipe(Effect.onError(() => Effect.sync(() => this.gaveUp())))
  }

  /** Messages have got through, so the next loss starts the backoff afresh. */
  noteWork(): void {
    this.failures = 0
    this.connection.hasDoneWork = true
  }

  /** It may attach again later. */
  release(): void {
    this.slot?.release()
    this.slot = undefined
    this.connection.attachments.delete(this)
    this.setBack()
  }

  private isFinal(error: StreamRequestError, missingMillis: number): boolean {
    if (canPass(error)) return false
    if (!this.hasAttached) return true
    if (hasReason(error, "NotFound")) return !this.wasDisconnected || missingMillis >= MISSING_MILLIS
    // It was allowed before, so a permission, a token or an alarm is in the way, and that can change.
    return !hasReason(error, "AccessRefused") && !hasReason(error, "PreconditionFailed")
  }

  /** Asks anew each time where the stream is. */
  private attempt<E>(main: RawConnection, prepare: Prepare<E>): Effect.Effect<Slot, StreamRequestError | E> {
    const { connection, role, stream } = this
    return Effect.gen(this, function* () {
      const members = yield* main.call(queryMetadata(stream))
      const nodes = [...members.replicas, ...(members.leader === undefined ? [] : [members.leader])]
      if (role === "publisher" ? members.leader === undefined : nodes.length === 0) {
        return yield* failedHere(stream, "Unavailable", "it has no leader")
      }
      const slot = yield* Effect.mapError(
        connection.sockets.withSocket(role, members, (raw) => this.take(raw)),
        (error) => (error._tag === "InvalidInput" ? error : failedHere(stream, "Unavailable", error.message))
      )
      // The node may know of a new stream a moment later than the one that was asked.
      yield* Effect.mapError(prepare(slot), (error) => {
        if (!(error instanceof StreamFailed) || (error.reason !== "NotFound" && error.reason !== "Unavailable"))
          return error
        const unreached = nodes.flatMap((node) => connection.routes.recentFailure(node) ?? [])
        return failedHere(stream, "Unavailable", [error.detail, ...unreached].join(". "))
      })
      if (slot.lost !== undefined) return yield* slot.lost
      this.hasAttached = true
      this.wasDisconnected = false
      this.error = undefined
      this.attachedAt = connection.background.now()
      this.setBack()
      return slot
    }).pipe(
      Effect.onError(() =>
        Effect.sync(() => this.slot?.lose(failedHere(stream, "Unavailable", "it could not be attached")))
      )
    )
  }

  private take(raw: RawConnection): Slot {
    const slot = (this.slot = raw.takeSlot(this.role, this.stream))
    this.attachedAt = Infinity
    slot.onLost = (cause) => this.lost(cause)
    return slot
  }

  private lost(cause: StreamFailed | ConnectionClosed): void {
    const { background } = this.connection
    this.slot = undefined
    this.wasDisconnected ||= cause._tag === "ConnectionClosed"
    if (this.attachedAt !== Infinity) {
      this.error = cause
      this.failures = background.now() - this.attachedAt >= STEADY_MILLIS ? 0 : this.failures + 1
      this.isAway = true
      this.reportLater()
    }
    this.onLost(cause)
  }

  private reportLater(): void {
    const { connection } = this
    this.cancelReport = connection.background.after(REPORT_MILLIS, () =>
      connection.isUp ? this.gaveUp(true) : this.reportLater()
    )
  }

  private gaveUp(isStillTrying = false): void {
    const { connection, error, isAway, stream } = this
    const isFailure = error !== undefined && (isStillTrying || !canPass(error))
    if (isAway && isFailure && connection.ended === undefined) {
      connection.emit({
        _tag: "RecoveryFailed",
        entity: this.role === "consumer" ? "consumer" : "queue",
        name: stream,
        cause: error
      })
    }
    this.setBack()
  }

  private setBack(): void {
    this.cancelReport?.()
    this.cancelReport = undefined
    this.isAway = false
    this.connection.review()
  }
}
