/** What holds for a stream, whichever protocol declares it. */
import type * as Duration from "effect/Duration"
import { checkInteger } from "../bytes/codecErrors.js"
import { checkCount, checkMillis, refuse } from "../errors/validate.js"

/** A stream's folder is named for its virtual host, its name and the time, and a file name has at most 255 bytes. */
export const MAX_STREAM_PATH_BYTES = 234

export const ageArgument = (field: string, age: Duration.DurationInput): string =>
  `${checkInteger(field, Math.ceil(checkMillis(field, age, 1) / 1000), 1, Number.MAX_SAFE_INTEGER)}s`

/** The partitions of a super stream: how many, or their binding keys. */
export interface Partitioning {
  readonly partitions: number | ReadonlyArray<string>
}

const MAX_PARTITIONS = 10_000

/** Throws `InvalidInput`. */
export const bindingKeysOf = ({ partitions }: Partitioning): ReadonlyArray<string> => {
  if (typeof partitions === "number") {
    return Array.from({ length: checkCount("partitions", partitions, MAX_PARTITIONS) }, (_, index) => String(index))
  }
  const isValid = Array.isArray(partitions) && partitions.length > 0 && new Set(partitions).size === partitions.length
  return isValid ? partitions : refuse("partitions", "must be a count, or a list of different keys")
}
