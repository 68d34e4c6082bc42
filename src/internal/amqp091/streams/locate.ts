/** The two questions that a reader puts to a probe: where it starts, and whether this is the stream that it knew. */
import * as Effect from "effect/Effect"
import type { FieldValue } from "../../data/table.js"
import type { Landmark, Progress } from "../../handlers/progress.js"
import type { CallError } from "../raw/requests.js"
import { type OffsetProbe, PATIENT_MILLIS } from "./offsetProbe.js"
import { offsetArgument } from "./options.js"

const before = (landmark: Landmark): Progress => ({ offset: landmark.offset - 1, landmark })
const after = (landmark: Landmark | undefined): Progress => ({ offset: landmark?.offset ?? -1, landmark })

/** Turns a place that moves with time into an offset, by the broker's word and not by any clock of ours. */
export const locateStart = (probe: OffsetProbe, from: FieldValue): Effect.Effect<Progress, CallError> =>
  Effect.gen(function* () {
    // The end comes first, so that a message that is published between the two questions lies after it.
    const end = from === "first" ? undefined : yield* probe.end
    const first = from === "first" || (end !== undefined && from !== "next") ? yield* probe.firstFrom(from) : undefined
    return first === undefined ? after(end) : before(first)
  })

export type Recognition =
  /** Nothing came, as from a new stream, from one that retention has emptied, or from a replica that is starting. */
  | { readonly _tag: "Empty" }
  | { readonly _tag: "MadeAnew"; readonly oldest: Landmark }
  | { readonly _tag: "Same"; readonly oldest: Landmark; readonly landmark: Landmark }

/** `hasMessages` tells that the stream is known not to be empty. */
export const recognize = (
  probe: OffsetProbe,
  known: Landmark,
  hasMessages: boolean
): Effect.Effect<Recognition, CallError> =>
  Effect.gen(function* () {
    const first = yield* probe.firstFrom("first", hasMessages ? PATIENT_MILLIS : undefined)
    const shouldHold = first !== undefined && first.offset <= known.offset
    // A mistake here would repeat the whole stream, so a miss is asked about twice.
    for (const waitMillis of shouldHold ? [PATIENT_MILLIS, undefined] : []) {
      const found = yield* probe.firstFrom(offsetArgument(known.offset), waitMillis)
      if (first === undefined || found === undefined || !matches(known, found)) continue
      return { _tag: "Same", oldest: first, landmark: found.digest === undefined ? known : found }
    }
    // Retention may have removed the message since the first question.
    const oldest = shouldHold ? yield* probe.firstFrom("first", PATIENT_MILLIS) : first
    if (oldest === undefined) return { _tag: "Empty" }
    // Whichever stream begins after the landmark, all that it holds is still to be read.
    return oldest.offset > known.offset ? { _tag: "Same", oldest, landmark: oldest } : { _tag: "MadeAnew", oldest }
  })

/** An offset without a digest may be that of a tracking record, so any message from there on will do. */
const matches = (known: Landmark, found: Landmark): boolean =>
  known.digest === undefined || (found.offset === known.offset && (found.digest ?? known.digest) === known.digest)
