/** The stored format of a saved offset's copies. A copy is a JSON object, so a truncated one fails to parse. */
import * as Option from "effect/Option"
import * as Schema from "effect/Schema"
import type { Progress } from "./progress.js"

export interface Copy extends Progress {
  /** Rises with each write, so the copy with the higher serial is the newer. */
  readonly serial: number
  /** Whether the plain value was written in full. If not, whatever its key holds is out of date. */
  readonly complete: boolean
}

const Offset = Schema.Int.pipe(Schema.greaterThanOrEqualTo(-1))

const decode = Schema.decodeUnknownOption(
  Schema.parseJson(
    Schema.Struct({
      serial: Schema.Int,
      complete: Schema.Boolean,
      offset: Offset,
      landmark: Schema.optional(Schema.Struct({ offset: Offset, digest: Schema.optional(Schema.String) })),
      passed: Schema.optional(Offset)
    })
  )
)

export const parseCopy = (text: string | undefined): Copy | undefined => Option.getOrUndefined(decode(text))

/** Only the stored fields, with their values of this moment. */
export const snapshot = ({ landmark, offset, passed }: Progress): Progress => ({
  offset,
  landmark: landmark && { offset: landmark.offset, digest: landmark.digest },
  passed
})

export const printCopy = ({ complete, serial, ...progress }: Copy): string =>
  JSON.stringify({ serial, complete, ...snapshot(progress) })
