/** The stored format of a saved offset's copies. A copy is a JSON object, so a truncated one fails to parse. */
import * as Option from "effect/Option"
import * as Predicate from "effect/Predicate"
import type { Progress } from "./progress.js"

export interface Copy extends Progress {
  /** Rises with each write, so the copy with the higher serial is the newer. */
  readonly serial: number
  /** Whether the plain value was written in full. If not, whatever its key holds is out of date. */
  readonly complete: boolean
}

const isInteger = (value: unknown): value is number => Number.isSafeInteger(value)

const isOffset = (value: unknown): value is number => isInteger(value) && value >= -1

const isLandmark = (value: unknown): value is Progress["landmark"] =>
  Predicate.isRecord(value) &&
  isOffset(value.offset) &&
  (value.digest === undefined || typeof value.digest === "string")

const isChunkMark = (value: unknown): value is Progress["chunk"] =>
  Predicate.isRecord(value) && isOffset(value.offset) && isInteger(value.timeMillis)

const parseJson = Option.liftThrowable((text: string): unknown => JSON.parse(text))

export const parseCopy = (text: string | undefined): Copy | undefined => {
  const json = Option.getOrUndefined(parseJson(text ?? ""))
  if (!Predicate.isRecord(json)) return undefined
  const { chunk, complete, landmark, offset, passed, serial } = json
  if (!isInteger(serial) || typeof complete !== "boolean" || !isOffset(offset)) return undefined
  if ((landmark !== undefined && !isLandmark(landmark)) || (passed !== undefined && !isOffset(passed))) return undefined
  return {
    serial,
    complete,
    offset,
    ...(landmark && { landmark }),
    ...(isChunkMark(chunk) && { chunk }),
    ...(passed !== undefined && { passed })
  }
}

/** Only the stored fields, with their values of this moment. */
export const snapshot = ({ chunk, landmark, offset, passed }: Progress): Progress => ({
  offset,
  landmark: landmark && { offset: landmark.offset, digest: landmark.digest },
  passed,
  ...(chunk && { chunk })
})

export const printCopy = ({ complete, serial, ...progress }: Copy): string =>
  JSON.stringify({ serial, complete, ...snapshot(progress) })
