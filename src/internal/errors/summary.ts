/** Describes any failure in a few words, for a span or a header. Others read those, so secrets are taken out. */
import * as Cause from "effect/Cause"
import * as Predicate from "effect/Predicate"
import * as Redacted from "effect/Redacted"
import { scrub } from "./secrets.js"

/** The tag or the class of an error. */
export const errorType = (error: unknown): string => {
  if (Predicate.hasProperty(error, "_tag") && typeof error._tag === "string") return error._tag
  return error instanceof Error ? error.name : "Error"
}

const SUMMARY_LENGTH = 500
/** So that one long field leaves room for the others, and for the cause. */
const FIELD_LENGTH = 120
const MAX_FIELDS = 12
const MAX_NESTING = 2
const MAX_CAUSES = 3
const NOT_FIELDS = new Set(["_tag", "name", "message", "stack", "cause"])

const SECRET_WORDS =
  "pass(?:word|wd|phrase)|pwd|secret|token|credential|authorization|cookie|(?:api|access|private)[-_]?key"
const SECRET_NAME = new RegExp(`${SECRET_WORDS}|^(?:pass|auth|pin|cv[cv])$`, "i")
/** Such as `password=x` in a connection string, or `"token": "x"` in an error that prints its own fields. */
const NAMED_SECRET = new RegExp(
  `((?:${SECRET_WORDS})\\w*(?:"? ?=|": ?|: ?(?="))\\s?|\\bBearer |authorization: Basic )(?:"(?:\\\\.|[^"\\\\])*"?|[^\\s,;]+)`,
  "gi"
)

const clean = (text: string, length: number): string =>
  scrub(text)
    .replace(NAMED_SECRET, "$1<redacted>")
    .slice(0, length)
    .replace(/\p{Surrogate}$/u, "")

const messageOf = (error: unknown): string => {
  const message = Predicate.hasProperty(error, "message") ? error.message : error
  return typeof message === "string" || typeof message === "number" ? String(message) : ""
}

const entriesOf = (entries: ReadonlyArray<[string, unknown]>, nesting: number): string =>
  entries
    .filter(([, value]) => value !== undefined && typeof value !== "function")
    .slice(0, MAX_FIELDS)
    .map(([key, value]) => `${key}: ${SECRET_NAME.test(key) ? "<redacted>" : show(value, nesting)}`)
    .join(", ")

/** Only plain data is shown. An instance of a class may be a socket or a request, and so hold a secret. */
const show = (value: unknown, nesting: number): string => {
  if (typeof value === "string") return JSON.stringify(clean(value, FIELD_LENGTH))
  if (typeof value !== "object" || value === null) return typeof value === "function" ? "…" : String(value)
  if (Redacted.isRedacted(value)) return "<redacted>"
  if (value instanceof Date) return String(value.toJSON())
  if (value instanceof Error) return clean(headOf(value), FIELD_LENGTH)
  if (nesting >= MAX_NESTING) return "…"
  if (Array.isArray(value)) {
    const items = value.slice(0, MAX_FIELDS).map((each) => show(each, nesting + 1))
    return `[${items.join(", ")}]`
  }
  return Object.getPrototypeOf(value) === Object.prototype
    ? `{ ${entriesOf(Object.entries(value), nesting + 1)} }`
    : "…"
}

const headOf = (error: unknown): string => {
  const message = messageOf(error)
  return message === "" ? errorType(error) : `${errorType(error)}: ${message}`
}

/** An error whose class computes its message has said what matters of its fields. */
const withFields = (error: unknown): string => {
  if (typeof error !== "object" || error === null) return headOf(error)
  if (messageOf(error) !== "" && !Object.hasOwn(error, "message")) return headOf(error)
  const fields = entriesOf(
    Object.entries(error).filter(([key]) => !NOT_FIELDS.has(key)),
    0
  )
  return fields === "" ? headOf(error) : `${headOf(error)} { ${fields} }`
}

const withCauses = (error: unknown): string => {
  let line = withFields(error)
  for (let count = 0, each = error; count < MAX_CAUSES && Predicate.hasProperty(each, "cause"); count++) {
    each = each.cause
    const message = messageOf(each)
    if (each == null || (message !== "" && line.includes(message))) continue
    line += `; caused by ${typeof each === "string" ? each : withFields(each)}`
  }
  return line
}

/** A getter of the error may throw, and its message must be settled all the same. */
const lineOf = (describe: (error: unknown) => string, cause: Cause.Cause<unknown>): string => {
  try {
    return clean(describe(Cause.squash(cause)), SUMMARY_LENGTH)
  } catch {
    return "Error"
  }
}

/** The type and the message of a failure, for another program. */
export const headline = (cause: Cause.Cause<unknown>): string => lineOf(headOf, cause)

/** One short line for an operator, with the failure's fields and causes too. It has no stack trace. */
export const summarize = (cause: Cause.Cause<unknown>): string => lineOf(withCauses, cause)
