/**
 * Where a channel's consumer of a stream comes back. A start such as "next" or "last" means a later place each time,
 * so asking for it again would skip what was published during an outage.
 */
import * as Effect from "effect/Effect"
import { type Table, Typed } from "../../data/table.js"
import type { Delivery } from "../consuming/delivery.js"
import type { RawChannel } from "../raw/rawChannel.js"
import type { CallError } from "../raw/requests.js"
import { locateStart } from "../streams/locate.js"
import { OffsetProbe } from "../streams/offsetProbe.js"

const OFFSET = "x-stream-offset"
const FIRST_SWEEP = 16

interface Read {
  readonly offset: number
  readonly delivery: Delivery
  readonly rawChannel: RawChannel | undefined
}

const isSettled = ({ status }: Delivery): boolean => status !== "Unsettled" && status !== "Stale"

export const hasMovingStart = ({ [OFFSET]: start }: Table): boolean =>
  start === undefined || (typeof start === "string" && start !== "first")

export class StreamPosition {
  /** In the stream's order. Those that are settled for good are swept out now and then. */
  private read: Array<Read> = []
  private next: number | undefined = undefined
  /** Where the first subscription began. */
  private anchor: number | undefined = undefined
  private sweepAt = FIRST_SWEEP

  /** On a transactional channel a settlement counts only once it is committed. */
  constructor(private readonly isTransactional: () => boolean) {}

  /** Runs before each subscription. Before the first it asks the broker where that will start. */
  prepare(rawChannel: RawChannel, stream: string, { [OFFSET]: start = "next" }: Table): Effect.Effect<void, CallError> {
    if (this.anchor !== undefined) return Effect.sync(() => void (this.next ??= this.anchor))
    const located = OffsetProbe.use(rawChannel.rawConnection, stream, (probe) => locateStart(probe, start))
    return Effect.map(located, ({ offset }) => void (this.anchor = offset + 1))
  }

  add(delivery: Delivery, rawChannel: RawChannel | undefined): void {
    const offset = delivery.headers[OFFSET]
    if (typeof offset !== "number") return
    this.next = offset + 1
    if (this.read.push({ offset, delivery, rawChannel }) >= this.sweepAt) this.sweep()
  }

  committed(rawChannel: RawChannel): void {
    this.read = this.read.filter((each) => each.rawChannel !== rawChannel || !isSettled(each.delivery))
  }

  /** The argument for a new subscription, which delivers again all that follows it. */
  restart(): Table {
    this.sweep()
    this.next = this.read[0]?.offset ?? this.next
    this.read = []
    return this.next === undefined ? {} : { [OFFSET]: new Typed("int64", this.next) }
  }

  private sweep(): void {
    if (!this.isTransactional()) this.read = this.read.filter((each) => !isSettled(each.delivery))
    this.sweepAt = Math.max(FIRST_SWEEP, 2 * this.read.length)
  }
}
