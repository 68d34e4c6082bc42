/**
 * The deliveries of one raw channel that the broker holds as unacknowledged.
 *
 * - A delivery is settled at most once, and not at all after `forget`.
 * - A `multiple` frame names an outstanding tag, and covers only deliveries that were settled in that very way.
 * - Acks behind an unfinished delivery go out singly, so that it holds none of them back.
 */
import { type Linked, LinkedList } from "../../data/linkedList.js"
import type { SettleMethod } from "../wire/methodCodec.js"

/**
 * Where a delivery stands. `"Stale"` means that its channel ended first: the broker has taken the message back,
 * and settling it does nothing.
 */
export type Status = "Unsettled" | "Acked" | "Requeued" | "Rejected" | "Stale"

export class AckState implements Linked<AckState> {
  previous: AckState | undefined = undefined
  next: AckState | undefined = undefined
  /** How it was settled, until that has been sent. */
  unsent: SettleMethod | undefined = undefined
  isFromStream = false
  /** When it arrived. Only a consumer with a handler sets it. */
  receivedAt = 0

  constructor(
    readonly tag: number,
    public status: Status
  ) {}
}

export type Emit = (method: SettleMethod, tag: number, flags: { multiple: boolean; requeue: boolean }) => void

export class AckLedger {
  private readonly outstanding = new LinkedList<AckState>()
  private settled: Array<AckState> = []
  /** On a transactional channel, what a rollback would make outstanding again. */
  private uncommitted: Array<AckState> | undefined = undefined

  get size(): number {
    return this.outstanding.size
  }

  get hasUnsent(): boolean {
    return this.settled.length > 0
  }

  /** Tags must come in ascending order. */
  deliver(tag: number): AckState {
    const ackState = new AckState(tag, "Unsettled")
    this.outstanding.append(ackState)
    return ackState
  }

  /** Returns whether this call was the one that settled it. */
  settle(ackState: AckState, method: SettleMethod, requeue: boolean): boolean {
    if (ackState.status !== "Unsettled") return false
    ackState.status = method === "basic.ack" ? "Acked" : requeue ? "Requeued" : "Rejected"
    ackState.unsent = method
    this.settled.push(ackState)
    return true
  }

  /**
   * Frees the memory of a delivery that is to stay unsettled. An earlier one must stay unsettled here for as long, or a
   * `multiple` frame could cover this one.
   */
  untrack(ackState: AckState): void {
    if (ackState.status !== "Unsettled") return
    ackState.status = "Stale"
    this.outstanding.remove(ackState)
  }

  /** The unsettled deliveries up to and including a tag. */
  unsettledUpTo(tag: number): Array<AckState> {
    return this.outstanding.toArray().filter((ackState) => ackState.tag <= tag && ackState.status === "Unsettled")
  }

  /**
   * Tells the broker all that was settled since the last call. Acks go first, and frames are few, because a quorum queue
   * puts settlements aside while about 32 are pending, and loses those if the channel closes.
   */
  flush(emit: Emit): void {
    const settled = this.settled
    this.settled = []
    this.flushLeading("basic.ack", "Acked", emit)
    for (const ackState of settled) if (ackState.unsent === "basic.ack") this.flushOne(ackState, emit)
    this.flushLeading("basic.nack", "Requeued", emit)
    for (const ackState of settled) if (ackState.unsent !== undefined) this.flushOne(ackState, emit)
  }

  /** One frame for the oldest deliveries, as far as they were settled alike. */
  private flushLeading(method: SettleMethod, status: Status, emit: Emit): void {
    // A rollback brings tags back out of order, so a transactional channel never coalesces.
    if (this.uncommitted !== undefined) return
    const { outstanding } = this
    let count = 0
    let tag = 0
    for (
      let first = outstanding.first;
      first?.unsent === method && first.status === status;
      first = outstanding.first
    ) {
      count++
      tag = first.tag
      this.sent(first)
    }
    if (count > 0) emit(method, tag, { multiple: count > 1, requeue: status === "Requeued" })
  }

  private flushOne(ackState: AckState, emit: Emit): void {
    emit(ackState.unsent!, ackState.tag, { multiple: false, requeue: ackState.status === "Requeued" })
    this.sent(ackState)
  }

  private sent(ackState: AckState): void {
    ackState.unsent = undefined
    this.outstanding.remove(ackState)
    this.uncommitted?.push(ackState)
  }

  /** Call when the channel turns transactional, and after each commit. */
  startTransaction(): void {
    this.uncommitted = []
  }

  rollBack(): void {
    for (const ackState of this.uncommitted ?? []) {
      ackState.status = "Unsettled"
      this.outstanding.append(ackState)
    }
    this.uncommitted = []
  }

  /** The broker has taken back every outstanding delivery. */
  forget(): void {
    if (this.uncommitted !== undefined) this.rollBack()
    for (const ackState of this.outstanding.toArray()) {
      ackState.status = "Stale"
      this.outstanding.remove(ackState)
    }
    this.settled = []
  }
}
