/** One stream's offset in a `KeyValueStore`. The key and the value are a stored format, and never change. */
import type { KeyValueStore } from "@effect/platform/KeyValueStore"
import * as Effect from "effect/Effect"
import * as Option from "effect/Option"
import { OffsetStoreFailed } from "../../AmqpError.js"
import { Lock } from "../shared/Lock.js"

/** The highest offset up to which everything was handled, or the time to start from while nothing has come. */
export type Progress = number | Date

const textOf = (progress: Progress): string => (progress instanceof Date ? progress.toISOString() : String(progress))

const parse = (text: string): Progress | undefined => {
  // It is -1 while offset 0 is unfinished.
  if (/^(-1|\d{1,15})$/.test(text)) return Number(text)
  const time = new Date(text)
  return time.getTime() >= 0 && time.toISOString() === text ? time : undefined
}

export class SavedOffset {
  private readonly key: string
  private saved: string | undefined = undefined
  /** An older value must not overtake a newer one. */
  private readonly lock = new Lock()

  constructor(
    private readonly store: KeyValueStore,
    reader: string,
    stream: string
  ) {
    this.key = `rabbitmq-offset:${encodeURIComponent(reader)}:${encodeURIComponent(stream)}`
  }

  get load(): Effect.Effect<Progress | undefined, OffsetStoreFailed> {
    const { key } = this
    return this.store.get(key).pipe(
      Effect.mapError((cause) => new OffsetStoreFailed({ key, detail: cause.message, cause })),
      Effect.flatMap((stored) => {
        if (Option.isNone(stored)) return Effect.succeed(undefined)
        const text = stored.value.trim()
        const progress = parse(text)
        if (progress !== undefined) {
          this.saved = textOf(progress)
          return Effect.succeed(progress)
        }
        // Starting anywhere else would skip or repeat messages without a word.
        const cure = "Set it to the last handled offset in plain digits, or remove it to start by the offset option"
        return new OffsetStoreFailed({ key, detail: `${JSON.stringify(text.slice(0, 40))} is not an offset. ${cure}` })
      })
    )
  }

  /** A failure is logged, and the next call tries again: an offset that lags only repeats messages. */
  save(current: () => Progress | undefined): Effect.Effect<void> {
    const write = Effect.suspend(() => {
      const progress = current()
      const text = progress === undefined ? undefined : textOf(progress)
      if (text === undefined || text === this.saved) return Effect.void
      return Effect.map(this.store.set(this.key, text), () => void (this.saved = text))
    })
    return Effect.catchAllCause(this.lock.around(write), (cause) =>
      Effect.logError(`Could not save the stream offset under "${this.key}"`, cause)
    )
  }
}
