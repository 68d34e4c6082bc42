/**
 * One stream's offset on the broker: the last that was handled, as other clients keep it too.
 *
 * The broker forgets an offset that retention has passed, and cannot store "before the first". A reader that starts at
 * "next" would take either for its first run, and skip all that has come since. So it also stores a marker under a second
 * reference, with an offset that retention never reaches. Both references are a stored format.
 */
import { createHash } from "node:crypto"
import * as Effect from "effect/Effect"
import { Lock } from "../../effect/lock.js"
import type { OffsetKeeper } from "../../handlers/offsetSaver.js"
import type { Progress } from "../../handlers/progress.js"
import { failedHere } from "../raw/failures.js"
import type { CallError, RawConnection } from "../raw/rawConnection.js"
import { queryOffset, storeOffsetFrame } from "../wire/commands.js"
import { CODE } from "../wire/protocol.js"

const MARKER_OFFSET = Number.MAX_SAFE_INTEGER

const markerOf = (name: string): string => `started-${createHash("sha256").update(name).digest("hex").slice(0, 32)}`

export const readOffset = (
  raw: RawConnection,
  name: string,
  stream: string
): Effect.Effect<number | undefined, CallError> => raw.call(queryOffset(name, stream), CODE.NoOffset)

/** The broker does not answer a store, even if it fails, so the offset is read back. */
export const writeOffset = (
  raw: RawConnection,
  name: string,
  stream: string,
  offset: number
): Effect.Effect<void, CallError> =>
  Effect.suspend(() => {
    raw.send(storeOffsetFrame(name, stream, offset))
    return Effect.flatMap(readOffset(raw, name, stream), (stored) =>
      stored === offset
        ? Effect.void
        : Effect.fail(failedHere(stream, "Unavailable", `offset ${offset} was stored, but ${stored} was read back`))
    )
  })

export class BrokerOffset implements OffsetKeeper {
  readonly key: string
  private saved: number | undefined = undefined
  private isMarked: boolean
  /** From a loss until the next `load`, the stream of this name may be another, where the offset would hide messages. */
  private mayBeOtherStream = false
  private readonly lock = new Lock()

  constructor(
    private readonly name: string,
    private readonly stream: string,
    private readonly needsMarker: boolean,
    /** Gives nothing during an outage. */
    private readonly socket: () => RawConnection | undefined
  ) {
    this.key = `${name} of stream ${stream}`
    this.isMarked = !needsMarker
  }

  load(raw: RawConnection): Effect.Effect<Progress | undefined, CallError> {
    const { name, stream } = this
    return Effect.gen(this, function* () {
      this.mayBeOtherStream = false
      const stored = (this.saved = yield* readOffset(raw, name, stream))
      if (this.needsMarker) this.isMarked = (yield* readOffset(raw, markerOf(name), stream)) !== undefined
      if (stored !== undefined) return { offset: stored }
      return this.needsMarker && this.isMarked ? { offset: -1 } : undefined
    })
  }

  lose(): void {
    this.mayBeOtherStream = true
  }

  /** A failure is logged, and the next call tries again: an offset that lags only repeats messages. */
  save(current: () => Progress | undefined): Effect.Effect<void> {
    const { name, stream } = this
    const write = Effect.gen(this, function* () {
      const offset = current()?.offset
      const raw = this.socket()
      if (offset === undefined || raw === undefined) return
      // Offsets go with their stream, so one that is still there vouches for it.
      if (this.mayBeOtherStream && (yield* readOffset(raw, name, stream)) === undefined) return
      // The marker alone means "from the first message", so it comes second.
      if (offset >= 0 && offset !== this.saved) yield* writeOffset(raw, name, stream, offset)
      this.saved = offset
      if (!this.isMarked) yield* writeOffset(raw, markerOf(name), stream, MARKER_OFFSET)
      this.isMarked = true
    })
    return Effect.catchAll(this.lock.around(write), (error) =>
      Effect.logWarning(`Could not save the offset of "${name}". ${error.message}`)
    )
  }

  get idle(): Effect.Effect<void> {
    return this.lock.around(Effect.void)
  }
}
