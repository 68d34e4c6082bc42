/** The consumers and the unsettled deliveries of one life of a channel. */
import * as metrics from "../shared/metrics.js"
import { AckLedger, Ticket } from "../state/AckLedger.js"
import { ByteWriter } from "../wire/ByteWriter.js"
import { type Frame, type SettleMethod, writeSettle } from "../wire/methodCodec.js"
import { ProtocolError } from "../wire/protocol.js"
import type { AckSource, Lane } from "./Lane.js"

export interface Receiver {
  readonly noAck: boolean
  readonly isStream?: boolean
  deliver(frame: Frame<"basic.deliver">, ticket: Ticket): void
  cancelledByBroker(): void
}

/** No prefetch is larger. */
const MAX_UNSENT_STRAYS = 65_535

export class Inbound implements AckSource {
  readonly ledger: AckLedger = new AckLedger()
  /** A tag stays here until its `cancel-ok`. */
  readonly receivers: Map<string, Receiver> = new Map()
  /** Between `basic.recover` and its reply, when what arrives has been taken back already. */
  isRecovering = false
  /** How many acks, nacks and rejects have been written. */
  settleFrames = 0

  private lastTag = 0
  private uncountedAcks = 0
  /** Deliveries for no consumer, whose nacks are waiting for the writer. */
  private unsentStrays = 0

  constructor(
    private readonly lane: Lane,
    private readonly channel: number
  ) {}

  get hasUnsent(): boolean {
    return this.ledger.hasUnsent
  }

  ticket(tag: number, noAck: boolean): Ticket {
    // A direct reply does not use up its tag, so the next delivery has the same one.
    if (noAck) return new Ticket(tag, "Acked")
    if (tag <= this.lastTag) throw new ProtocolError(`delivery tag ${tag} came after ${this.lastTag}`)
    this.lastTag = tag
    return this.isRecovering ? new Ticket(tag, "Stale") : this.ledger.deliver(tag)
  }

  deliver(frame: Frame<"basic.deliver">): void {
    const receiver = this.receivers.get(frame.args.consumerTag)
    const ticket = this.ticket(frame.args.deliveryTag, receiver?.noAck ?? false)
    if (receiver === undefined) {
      if (++this.unsentStrays > MAX_UNSENT_STRAYS) throw new ProtocolError("deliveries keep coming for no consumer")
      return this.settle(ticket, "basic.nack", true)
    }
    ticket.isFromStream = receiver.isStream === true
    if (ticket.status !== "Stale") receiver.deliver(frame, ticket)
  }

  settle(ticket: Ticket, asked: SettleMethod, requeue: boolean): void {
    // On a stream a nack acts as an ack, except that RabbitMQ before 3.13 closes the connection over it.
    const method = ticket.isFromStream ? "basic.ack" : asked
    if (!this.ledger.settle(ticket, method, requeue)) return
    if (method === "basic.ack") this.uncountedAcks++
    else metrics.record(requeue ? metrics.deliveries.requeued : metrics.deliveries.rejected, 1)
    this.lane.wake()
  }

  writeAcks(out: ByteWriter): void {
    this.ledger.flush((method, tag, flags) => {
      this.settleFrames++
      writeSettle(out, this.channel, method, tag, flags)
    })
    metrics.record(metrics.deliveries.acked, this.uncountedAcks)
    this.uncountedAcks = this.unsentStrays = 0
  }

  /** Queues what has been settled so far, for a method whose meaning depends on it. */
  sendAcks(): void {
    if (!this.hasUnsent) return
    const out = new ByteWriter(256)
    this.writeAcks(out)
    this.lane.send(out.take())
  }

  /** The broker takes back every delivery that is outstanding. */
  forget(): void {
    this.uncountedAcks = 0
    metrics.record(metrics.deliveries.stale, this.ledger.size)
    this.ledger.forget()
  }
}
