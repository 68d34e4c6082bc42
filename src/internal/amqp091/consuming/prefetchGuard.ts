/** The prefetch is what bounds a consumer's memory, so a peer that ignores it is a broken one. */
import { ProtocolError } from "../../bytes/codecErrors.js"

/** Roomy, because a stream sends whole chunks whatever the prefetch, and one may be consumed as if it were a queue. */
const QUEUE_SLACK_BYTES = 256 * 1024 * 1024
/** No chunk is larger. */
const STREAM_SLACK_BYTES = 2 ** 32
/** What a delivery takes beside its body, so that empty ones count too. */
const DELIVERY_BYTES = 1024

export class PrefetchGuard {
  private readonly slack: number
  private excess = 0

  constructor(
    private readonly prefetch: number,
    isStream: boolean
  ) {
    this.slack = isStream ? STREAM_SLACK_BYTES : QUEUE_SLACK_BYTES
  }

  /** `held` includes this delivery. Call within the dispatch loop, where a `ProtocolError` ends the raw connection. */
  admit(held: number, body: Uint8Array): void {
    if (held <= this.prefetch) this.excess = 0
    else if (this.excess > this.slack)
      throw new ProtocolError(`deliveries keep coming beyond the prefetch of ${this.prefetch}`)
    else this.excess += body.length + DELIVERY_BYTES
  }
}
