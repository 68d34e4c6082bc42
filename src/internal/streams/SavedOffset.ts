/** One stream's offset in a `KeyValueStore`. The key and the value are a stored format, and never change. */
import type { KeyValueStore } from "@effect/platform/KeyValueStore"
import * as Effect from "effect/Effect"
import * as Option from "effect/Option"
import { OffsetStoreFailed } from "../../AmqpError.js"
import { Lock } from "../shared/Lock.js"

export class SavedOffset {
  private readonly key: string
  private saved: number | undefined = undefined
  /** An older value must not overtake a newer one. */
  private readonly lock = new Lock()

  constructor(
    private readonly store: KeyValueStore,
    reader: string,
    stream: string
  ) {
    this.key = `rabbitmq-offset:${encodeURIComponent(reader)}:${encodeURIComponent(stream)}`
  }

  /** The highest offset up to which everything was handled. It is -1 while offset 0 is unfinished. */
  get load(): Effect.Effect<number | undefined, OffsetStoreFailed> {
    const { key } = this
    return this.store.get(key).pipe(
      Effect.mapError((cause) => new OffsetStoreFailed({ key, detail: cause.message, cause })),
      Effect.flatMap((stored) => {
        if (Option.isNone(stored)) return Effect.succeed(undefined)
        const text = stored.value.trim()
        if (/^(-1|\d{1,15})$/.test(text)) return Effect.succeed((this.saved = Number(text)))
        // Starting anywhere else would skip or repeat messages without a word.
        const cure = "Set it to the last handled offset in plain digits, or remove it to start by the offset option"
        return new OffsetStoreFailed({ key, detail: `${JSON.stringify(text.slice(0, 40))} is not an offset. ${cure}` })
      })
    )
  }

  /** A failure is logged, and the next call tries again: an offset that lags only repeats messages. */
  save(current: () => number | undefined): Effect.Effect<void> {
    const write = Effect.suspend(() => {
      const offset = current()
      if (offset === undefined || offset === this.saved) return Effect.void
      return Effect.map(this.store.set(this.key, String(offset)), () => void (this.saved = offset))
    })
    return Effect.catchAllCause(this.lock.around(write), (cause) =>
      Effect.logError(`Could not save the stream offset under "${this.key}"`, cause)
    )
  }
}
