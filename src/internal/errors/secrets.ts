/** Taking secrets in, and keeping them out of errors. */
import * as Predicate from "effect/Predicate"
import * as Redacted from "effect/Redacted"

export const reveal = <A>(value: A | Redacted.Redacted<A>): A =>
  Redacted.isRedacted(value) ? Redacted.value(value as Redacted.Redacted<A>) : value

export const conceal = (value: string | Redacted.Redacted<string>): Redacted.Redacted<string> =>
  Redacted.isRedacted(value) ? value : Redacted.make(value)

export const formEncode = (text: string): string => new URLSearchParams({ "": text }).toString().slice(1)

const spellings = (secret: string): ReadonlyArray<string> => [
  secret,
  formEncode(secret),
  encodeURIComponent(Buffer.from(secret).toString()),
  JSON.stringify(secret).slice(1, -1)
]

const MAX_QUOTE_LENGTH = 500

/** One short line of someone else's text, less the known secrets, any JWT, and the login and query of any URL. */
export const scrub = (text: string, secrets: ReadonlyArray<string | undefined> = []): string =>
  secrets
    .flatMap((secret) => (secret ? spellings(secret) : []))
    // Longest first, since one secret may contain another.
    .sort((a, b) => b.length - a.length)
    .reduce((pieces, secret) => pieces.flatMap((piece) => piece.split(secret)), [text])
    .join("<redacted>")
    .slice(0, 20 * MAX_QUOTE_LENGTH)
    .replace(/eyJ[\w-]{8,}[\w.-]*/g, "<redacted>")
    .replace(/:\/\/\S*@/g, "://")
    .replace(/(:\/\/[^\s?]*)\?[^\s)]*/g, "$1")
    .replace(/[\s\p{Cc}]+/gu, " ")
    .trim()
    .slice(0, MAX_QUOTE_LENGTH)

export const textAt = (value: unknown, key: string): string | undefined =>
  Predicate.hasProperty(value, key) && typeof value[key] === "string" ? value[key] : undefined

const MAX_DEPTH = 8

const wrappedBy = (error: unknown): unknown => {
  if (error instanceof AggregateError) {
    // One error for each address of a host. A refusal says more than an address family that has no route.
    const errors: ReadonlyArray<unknown> = error.errors
    return errors.find((each) => textAt(each, "code") === "ECONNREFUSED") ?? errors[0]
  }
  if (Predicate.hasProperty(error, "cause")) return error.cause
  // Effect 4 nests the errors of sockets and of HTTP.
  if (Predicate.hasProperty(error, "reason") && error.reason instanceof Error) return error.reason
  // A WebSocket's error event.
  return Predicate.hasProperty(error, "error") ? error.error : undefined
}

/** What the innermost error says. The error itself may hold a socket or a request, and so a secret. */
export const rootOf = (error: unknown): { readonly code: string | undefined; readonly message: string } => {
  let code: string | undefined
  let message = ""
  for (let depth = 0, each = error; depth < MAX_DEPTH && each != null; depth++, each = wrappedBy(each)) {
    code = textAt(each, "code") ?? code
    message = (typeof each === "string" ? each : textAt(each, "message")) || message || (textAt(each, "_tag") ?? "")
  }
  return { code, message: message || (code ?? "an unknown error") }
}
