/** The consumers and the unsettled deliveries of one raw channel. */
import { ByteWriter } from "../../bytes/byteWriter.js"
import { ProtocolError } from "../../bytes/codecErrors.js"
import type { Background } from "../../effect/time.js"
import * as metrics from "../../telemetry/metrics.js"
import { AckLedger, AckState } from "../state/ackLedger.js"
import { type Frame, type SettleMethod, writeSettle } from "../wire/methodCodec.js"
import type { AckSource, ChannelWriter } from "./channelWriter.js"

export interface Receiver {
  readonly noAck: boolean
  readonly isStream?: boolean
  deliver(frame: Frame<"basic.deliver">, ackState: AckState): void
  cancelledByBroker(): void
}

/** No prefetch is larger. */
const MAX_UNSENT_ORPHAN_NACKS = 65_535

export class ChannelDeliveries implements AckSource {
  readonly ledger: AckLedger = new AckLedger()
  /** A tag stays here until its `cancel-ok`. */
  readonly receivers: Map<string, Receiver> = new Map()
  /** Between `basic.recover` and its reply, when what arrives has been taken back already. */
  isRecovering = false
  /** How many acks, nacks and rejects have been written. */
  settleFrames = 0
  onSettlementsWritten: (() => void) | undefined = undefined

  private lastTag = 0
  private uncountedAcks = 0
  private hasMovedAcks = false
  /** Deliveries for no consumer, whose nacks are waiting for the writer. */
  private unsentOrphanNacks = 0

  constructor(
    private readonly background: Background,
    private readonly channelWriter: ChannelWriter,
    private readonly channel: number,
    private readonly onAcksWritten: () => void
  ) {}

  get hasUnsent(): boolean {
    return this.ledger.hasUnsent
  }

  ackState(tag: number, noAck: boolean): AckState {
    // A direct reply does not use up its tag, so the next delivery has the same one.
    if (noAck) return new AckState(tag, "Acked")
    if (tag <= this.lastTag) throw new ProtocolError(`delivery tag ${tag} came after ${this.lastTag}`)
    this.lastTag = tag
    return this.isRecovering ? new AckState(tag, "Stale") : this.ledger.deliver(tag)
  }

  deliver(frame: Frame<"basic.deliver">): void {
    const receiver = this.receivers.get(frame.args.consumerTag)
    const ackState = this.ackState(frame.args.deliveryTag, receiver?.noAck ?? false)
    if (receiver === undefined) {
      if (++this.unsentOrphanNacks > MAX_UNSENT_ORPHAN_NACKS)
        throw new ProtocolError("deliveries keep coming for no consumer")
      return this.settle(ackState, "basic.nack", true)
    }
    ackState.isFromStream = receiver.isStream === true
    if (ackState.status !== "Stale") receiver.deliver(frame, ackState)
  }

  settle(ackState: AckState, asked: SettleMethod, requeue: boolean): void {
    // On a stream a nack acts as an ack, except that RabbitMQ before 3.13 closes the connection over it.
    const method = ackState.isFromStream ? "basic.ack" : asked
    if (!this.ledger.settle(ackState, method, requeue)) return
    if (method === "basic.ack") this.uncountedAcks++
    else metrics.record(this.background, requeue ? metrics.deliveries.requeued : metrics.deliveries.rejected, 1)
    this.channelWriter.wake()
  }

  /** A copy has taken the delivery's place. It is acked, but was not handled, and the metrics say so. */
  ackMoved(ackState: AckState, countedAs: "requeued" | "rejected"): void {
    if (!this.ledger.settle(ackState, "basic.ack", false)) return
    metrics.record(this.background, metrics.deliveries[countedAs], 1)
    this.hasMovedAcks = true
    this.channelWriter.wake()
  }

  writeAcks(out: ByteWriter): void {
    this.ledger.flush((method, tag, flags) => {
      this.settleFrames++
      writeSettle(out, this.channel, method, tag, flags)
    })
    if (this.uncountedAcks > 0 || this.hasMovedAcks) this.onAcksWritten()
    this.hasMovedAcks = false
    metrics.record(this.background, metrics.deliveries.acked, this.uncountedAcks)
    this.uncountedAcks = this.unsentOrphanNacks = 0
    this.onSettlementsWritten?.()
  }

  /** Queues what has been settled so far, for a method whose meaning depends on it. */
  sendAcks(): void {
    if (!this.hasUnsent) return
    const out = new ByteWriter(256)
    this.writeAcks(out)
    this.channelWriter.send(out.take())
  }

  /** The broker takes back every delivery that is outstanding. */
  forget(): void {
    this.uncountedAcks = 0
    metrics.record(this.background, metrics.deliveries.stale, this.ledger.size)
    this.ledger.forget()
  }
}
