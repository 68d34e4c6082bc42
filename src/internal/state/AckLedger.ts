/**
 * The deliveries of one life of a channel that the broker holds as unacknowledged.
 *
 * - A delivery is settled at most once, and not at all after `forget`.
 * - A `multiple` ack names an outstanding tag, and covers only deliveries that were acked.
 * - Acks behind an unfinished delivery go out singly, so that it holds none of them back.
 */
import type { SettleMethod } from "../wire/methodCodec.js"
import { Chain, type Linked } from "./Chain.js"

/**
 * Where a delivery stands. `"Stale"` means that its channel ended first: the broker has taken the message back,
 * and settling it does nothing.
 */
export type Status = "Unsettled" | "Acked" | "Requeued" | "Rejected" | "Stale"

export class Ticket implements Linked<Ticket> {
  previous: Ticket | undefined = undefined
  next: Ticket | undefined = undefined
  /** How it was settled, until that has been sent. */
  unsent: SettleMethod | undefined = undefined
  isFromStream = false

  constructor(
    readonly tag: number,
    public status: Status
  ) {}
}

/** `flag` is `multiple` for an ack, and `requeue` for a nack or a reject. */
export type Emit = (method: SettleMethod, tag: number, flag: boolean) => void

export class AckLedger {
  private readonly outstanding = new Chain<Ticket>()
  private settled: Array<Ticket> = []
  /** On a transactional channel, what a rollback would make outstanding again. */
  private uncommitted: Array<Ticket> | undefined = undefined

  get size(): number {
    return this.outstanding.size
  }

  get hasUnsent(): boolean {
    return this.settled.length > 0
  }

  /** Tags must come in ascending order. */
  deliver(tag: number): Ticket {
    const ticket = new Ticket(tag, "Unsettled")
    this.outstanding.append(ticket)
    return ticket
  }

  /** Returns whether this call was the one that settled it. */
  settle(ticket: Ticket, method: SettleMethod, requeue: boolean): boolean {
    if (ticket.status !== "Unsettled") return false
    ticket.status = method === "basic.ack" ? "Acked" : requeue ? "Requeued" : "Rejected"
    ticket.unsent = method
    this.settled.push(ticket)
    return true
  }

  /** The unsettled deliveries up to and including a tag. */
  unsettledUpTo(tag: number): Array<Ticket> {
    return this.outstanding.toArray().filter((ticket) => ticket.tag <= tag && ticket.status === "Unsettled")
  }

  /** Emits the fewest frames that tell the broker all that was settled since the last call. */
  flush(emit: Emit): void {
    const settled = this.settled
    this.settled = []
    // Refusals go first, so that the multiple ack may span their tags.
    for (const ticket of settled) {
      if (ticket.unsent === "basic.ack") continue
      emit(ticket.unsent!, ticket.tag, ticket.status === "Requeued")
      this.sent(ticket)
    }
    // A rollback brings tags back out of order, so a transactional channel never coalesces.
    if (this.uncommitted === undefined) {
      let count = 0
      let tag = 0
      for (let first = this.outstanding.first; first?.unsent !== undefined; first = this.outstanding.first) {
        count++
        tag = first.tag
        this.sent(first)
      }
      if (count > 0) emit("basic.ack", tag, count > 1)
    }
    for (const ticket of settled) {
      if (ticket.unsent === undefined) continue
      emit("basic.ack", ticket.tag, false)
      this.sent(ticket)
    }
  }

  private sent(ticket: Ticket): void {
    ticket.unsent = undefined
    this.outstanding.remove(ticket)
    this.uncommitted?.push(ticket)
  }

  /** Call when the channel turns transactional, and after each commit. */
  startTransaction(): void {
    this.uncommitted = []
  }

  rollBack(): void {
    for (const ticket of this.uncommitted ?? []) {
      ticket.status = "Unsettled"
      this.outstanding.append(ticket)
    }
    this.uncommitted = []
  }

  /** The broker has taken back every outstanding delivery. */
  forget(): void {
    if (this.uncommitted !== undefined) this.rollBack()
    for (const ticket of this.outstanding.toArray()) {
      ticket.status = "Stale"
      this.outstanding.remove(ticket)
    }
    this.settled = []
  }
}
