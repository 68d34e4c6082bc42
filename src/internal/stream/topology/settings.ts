/** The names and settings of streams. The broker accepts bad ones without a word, so they are checked here. */
import type * as Duration from "effect/Duration"
import { checkInteger } from "../../bytes/codecErrors.js"
import { checkChoice, checkGivenName, refuse } from "../../errors/validate.js"
import { ageArgument, MAX_STREAM_PATH_BYTES } from "../../topology/streams.js"
import type { StringMap } from "../wire/fields.js"

/** What a stream keeps, and where. */
export interface StreamOptions {
  /** Drops segments that are older than this, in whole seconds. */
  readonly maxAge?: Duration.DurationInput | undefined
  /** Drops the oldest segments beyond this size. */
  readonly maxLengthBytes?: number | undefined
  readonly maxSegmentSizeBytes?: number | undefined
  /** How many nodes get a replica. */
  readonly initialReplicas?: number | undefined
  /** Which node of a cluster gets the leader. */
  readonly leaderLocator?: "client-local" | "balanced" | undefined
  /** The size of each chunk's Bloom filter, from 16 to 255. */
  readonly filterSizeBytes?: number | undefined
}

const integer =
  (min: number, max: number = Number.MAX_SAFE_INTEGER) =>
  (field: string, value: unknown): string =>
    String(checkInteger(field, value, min, max))

const ARGUMENTS: Readonly<Record<keyof StreamOptions, readonly [string, (field: string, value: never) => string]>> = {
  maxAge: ["max-age", ageArgument],
  maxLengthBytes: ["max-length-bytes", integer(0)],
  maxSegmentSizeBytes: ["stream-max-segment-size-bytes", integer(1)],
  initialReplicas: ["initial-cluster-size", integer(1)],
  leaderLocator: [
    "queue-leader-locator",
    (field, value: string) => checkChoice(field, value, ["client-local", "balanced"])
  ],
  filterSizeBytes: ["stream-filter-size-bytes", integer(16, 255)]
}

/** Throws `InvalidInput`, also for a misspelt option, which would leave a stream with no retention. */
export const argumentsOf = (options: StreamOptions): StringMap =>
  Object.fromEntries(
    Object.entries(options).flatMap(([field, value]) => {
      if (value === undefined) return []
      if (!Object.hasOwn(ARGUMENTS, field))
        refuse(field, `is no option of a stream. Those are ${Object.keys(ARGUMENTS).join(", ")}`)
      const [argument, convert] = ARGUMENTS[field as keyof StreamOptions]
      return [[argument, convert(field, value as never)]]
    })
  )

/** Throws `InvalidInput`. */
export const checkNewName = (field: string, name: string, vhost: string): string => {
  if (checkGivenName(field, name).startsWith("amq.")) refuse(field, 'must not start with "amq."')
  const size = Buffer.byteLength(name + vhost)
  return size <= MAX_STREAM_PATH_BYTES
    ? name
    : refuse(
        field,
        `and the virtual host may have ${MAX_STREAM_PATH_BYTES} bytes together for a stream, but have ${size}`
      )
}
