/**
 * One stream's offset in a `KeyValueStore`. The keys and the values are a stored format, and never change.
 *
 * A store may empty a value before it writes the next, so any write can leave just the start of one. A save therefore
 * writes a copy, then the plain value, then a copy that says so. The copies alternate between two keys, so a write
 * never damages the latest intact copy.
 */
import * as Cause from "effect/Cause"
import * as Effect from "effect/Effect"
import { type KeyValueStore, readStored } from "#effect/platform"
import { OffsetStoreFailed } from "../../AmqpError.js"
import { Lock } from "../effect/lock.js"
import { withTimeout } from "../effect/time.js"
import { parseCopy, printCopy, snapshot } from "./offsetCopy.js"
import type { Progress } from "./progress.js"

/** The first release saved the time to start from while nothing had come. */
const parsePlain = (text: string): Progress | Date | undefined => {
  if (/^(-1|\d{1,15})$/.test(text)) return { offset: Number(text) }
  const time = new Date(text)
  return time.getTime() >= 0 && time.toISOString() === text ? time : undefined
}

/** After a power cut a file may have its new size, with zeros for what was not written. */
const isStartOf = (offset: number, text: string): boolean => String(offset).startsWith(text.replace(/\0+$/, ""))

export class SavedOffset {
  readonly key: string
  /** No longer than `key`, so they fit wherever that does. */
  private readonly copyKeys: readonly [string, string]
  /** The serial of the latest intact copy. Its parity tells which of the two keys holds that copy. */
  private serial = -1
  private saved: string | undefined = undefined
  /** Runs saves one at a time, so that a slow write of an old offset cannot overwrite a newer one. */
  private readonly lock = new Lock()

  constructor(
    private readonly store: KeyValueStore,
    reader: string,
    stream: string,
    private readonly timeoutMillis: number
  ) {
    const name = `${encodeURIComponent(reader)}:${encodeURIComponent(stream)}`
    this.key = `rabbitmq-offset:${name}`
    this.copyKeys = [`rabbitmq-copy-0:${name}`, `rabbitmq-copy-1:${name}`]
  }

  get load(): Effect.Effect<Progress | Date | undefined, OffsetStoreFailed> {
    const { key } = this
    return Effect.gen(this, function* () {
      const plain = yield* this.read(key)
      const copies = yield* Effect.forEach(this.copyKeys, (copyKey) => Effect.map(this.read(copyKey), parseCopy))
      const [copy] = copies.filter((each) => each !== undefined).sort((a, b) => b.serial - a.serial)
      this.serial = copy?.serial ?? -1

      if (copy !== undefined && (!copy.complete || (plain !== undefined && isStartOf(copy.offset, plain)))) {
        if (plain !== String(copy.offset)) {
          const found = plain === undefined ? "missing" : JSON.stringify(plain.slice(0, 40))
          yield* Effect.logWarning(
            `The stream offset under "${key}" was not saved in full, and is ${found}. Its copy, ${copy.offset}, is used`
          )
        }
        const progress = snapshot(copy)
        if (copy.complete && plain === String(copy.offset)) this.saved = JSON.stringify(progress)
        return progress
      }
      // Somebody else has set or removed the value, so the copy says nothing about it.
      if (plain === undefined) return undefined
      const text = plain.trim()
      const progress = parsePlain(text)
      if (progress !== undefined) return progress
      // Starting anywhere else would skip or repeat messages without a word.
      const cure = "Set it to the last handled offset in plain digits, or remove it to start by the offset option"
      const detail = `${JSON.stringify(text.slice(0, 40))} is not an offset. ${cure}`
      return yield* new OffsetStoreFailed({ key, detail })
    })
  }

  /** A failure is logged, and the next call tries again: an offset that lags only repeats messages. */
  save(current: () => Progress | undefined): Effect.Effect<void> {
    const write = Effect.gen(this, function* () {
      const latest = current()
      if (latest === undefined) return
      const progress = snapshot(latest)
      const text = JSON.stringify(progress)
      if (text === this.saved) return
      this.saved = undefined
      yield* this.writeCopy(progress, false)
      yield* this.write(this.key, String(progress.offset))
      yield* this.writeCopy(progress, true)
      this.saved = text
    })
    return Effect.catchAllCause(this.lock.around(write), (cause) =>
      Effect.logError(`Could not save the stream offset under "${this.key}"`, cause)
    )
  }

  /** Waits for the saves that are under way. */
  get idle(): Effect.Effect<void> {
    return this.lock.around(Effect.void)
  }

  private writeCopy(progress: Progress, complete: boolean): Effect.Effect<void, Error> {
    const serial = this.serial + 1
    const written = this.write(this.copyKeys[serial % 2]!, printCopy({ ...progress, serial, complete }))
    return Effect.map(written, () => void (this.serial = serial))
  }

  private write(key: string, value: string): Effect.Effect<void, Error> {
    return this.inTime(Effect.suspend(() => this.store.set(key, value)))
  }

  private read(key: string): Effect.Effect<string | undefined, OffsetStoreFailed> {
    return Effect.mapError(
      this.inTime(readStored(this.store, key)),
      (cause) => new OffsetStoreFailed({ key, detail: cause.message, cause })
    )
  }

  /** It does not wait for a call that cannot be interrupted. */
  private inTime<A, E>(call: Effect.Effect<A, E>): Effect.Effect<A, E | Cause.TimeoutException> {
    const { timeoutMillis } = this
    const late = () => new Cause.TimeoutException(`the store did not answer within ${timeoutMillis} ms`)
    return withTimeout(Effect.disconnect(call), timeoutMillis, late)
  }
}
