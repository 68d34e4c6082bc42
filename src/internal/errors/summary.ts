/** Describes any failure in a few words, for a span or a header. */
import * as Cause from "effect/Cause"
import * as Predicate from "effect/Predicate"

/** The tag or the class of an error. */
export const errorType = (error: unknown): string => {
  if (Predicate.hasProperty(error, "_tag") && typeof error._tag === "string") return error._tag
  return error instanceof Error ? error.name : "Error"
}

const SUMMARY_LENGTH = 500

/** One short line about a handler's failure, for a header. It has no stack trace. */
export const summarize = (cause: Cause.Cause<unknown>): string => {
  const error = Cause.squash(cause)
  const message = Predicate.hasProperty(error, "message") ? error.message : error
  const text = typeof message === "string" || typeof message === "number" ? String(message) : ""
  const line = `${errorType(error)}${text === "" ? "" : `: ${text}`}`.slice(0, SUMMARY_LENGTH)
  return line.replace(/\s+/g, " ").replace(/\p{Surrogate}$/u, "")
}
