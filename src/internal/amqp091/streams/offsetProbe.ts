/**
 * Finds out what a stream holds. AMQP 0-9-1 has no request for that, so a probe subscribes for a moment, on a channel
 * of its own, and looks at what comes.
 *
 * The broker never says that nothing will come. So a message that was seen is a fact, while "nothing" may be a slow
 * broker, and callers must not let it skip a message.
 */
import * as Effect from "effect/Effect"
import type { FieldValue } from "../../data/table.js"
import { waitAtMost } from "../../effect/time.js"
import { Signal } from "../../effect/waiting.js"
import type { Landmark } from "../../handlers/progress.js"
import type { RawChannel } from "../raw/rawChannel.js"
import type { RawConnection } from "../raw/rawConnection.js"
import type { CallError } from "../raw/requests.js"
import { MessageLandmark } from "./messageLandmark.js"
import { offsetArgument } from "./options.js"

/** The first delivery follows `consume-ok` within about a millisecond, however slow the network. */
const BRIEF_MILLIS = 40
/** For a message that should be there. It also lets a replica catch up. */
export const PATIENT_MILLIS = 1000
/** The largest prefetch. No chunk has more entries. */
const WHOLE_CHUNK = 65_535
const TAG = "offset-probe"

type Sighting = Effect.Effect<Landmark | undefined, CallError>

export class OffsetProbe {
  private constructor(
    private readonly rawChannel: RawChannel,
    private readonly stream: string
  ) {}

  static use<A>(
    rawConnection: RawConnection,
    stream: string,
    use: (probe: OffsetProbe) => Effect.Effect<A, CallError>
  ): Effect.Effect<A, CallError> {
    return Effect.uninterruptibleMask((restore) => {
      let opened: RawChannel | undefined
      const open = rawConnection.openChannel((rawChannel) => Effect.sync(() => void (opened = rawChannel)))
      return Effect.ensuring(
        restore(Effect.flatMap(open, (rawChannel) => use(new OffsetProbe(rawChannel, stream)))),
        Effect.sync(() => opened?.close())
      )
    })
  }

  /** The first message that a subscription from there gets. */
  firstFrom(from: FieldValue, waitMillis = BRIEF_MILLIS): Sighting {
    return Effect.map(this.read(from, 1, waitMillis), ({ first }) => first)
  }

  /** The latest message. It never names one that lies beyond the true end. */
  get end(): Sighting {
    return Effect.gen(this, function* () {
      const near = (yield* this.firstFrom("last")) ?? (yield* this.searchEnd)
      if (near === undefined) return undefined
      return (yield* this.read(offsetArgument(near.offset), WHOLE_CHUNK, BRIEF_MILLIS, true)).last ?? near
    })
  }

  /** On RabbitMQ 4 "last" can bring nothing while the broker begins a new segment. */
  private get searchEnd(): Sighting {
    return Effect.gen(this, function* () {
      let found = yield* this.firstFrom("first")
      let beyond = Infinity
      for (let step = 1; found !== undefined && found.offset + 1 < beyond; step *= 2) {
        const guess = found.offset + Math.min(step, Math.floor((beyond - found.offset) / 2))
        const next: Landmark | undefined = yield* this.firstFrom(offsetArgument(guess))
        if (next === undefined) beyond = guess
        else found = next
      }
      return found
    })
  }

  private read(from: FieldValue, prefetchCount: number, waitMillis: number, wantsLast = false) {
    const { rawChannel } = this
    return Effect.gen(this, function* () {
      const seen: { first?: Landmark; last?: Landmark } = {}
      const changes = new Signal()
      rawChannel.deliveries.receivers.set(TAG, {
        // They are never settled, and so stay out of the ledger and the metrics.
        noAck: true,
        deliver: (frame) => {
          const offset = frame.properties.headers?.["x-stream-offset"]
          if (typeof offset !== "number" || (seen.first !== undefined && !wantsLast)) return
          seen.last = new MessageLandmark(offset, frame)
          seen.first ??= seen.last
          changes.notify()
        },
        cancelledByBroker: () => {}
      })
      yield* rawChannel.call("basic.qos", { prefetchCount })
      yield* rawChannel.call("basic.consume", {
        queue: this.stream,
        consumerTag: TAG,
        arguments: { "x-stream-offset": from }
      })
      const hasCome = () => seen.first !== undefined
      if (!hasCome()) yield* waitAtMost(changes.until(hasCome), waitMillis)
      // What the broker has sent so far arrives before its answer.
      yield* rawChannel.call("basic.cancel", { consumerTag: TAG })
      return seen
    })
  }
}
