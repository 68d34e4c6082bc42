/** One exchange with an authorization server. No error from here holds a request or a body. */
import { isIPv4 } from "node:net"
import * as Cause from "effect/Cause"
import * as Effect from "effect/Effect"
import { CredentialsFailed } from "../../AmqpError.js"
import type { HttpRequest, SendHttp } from "../effect/platformTypes.js"
import { rootOf, scrub } from "../errors/secrets.js"
import { type Json, parseJson } from "./json.js"

export interface Answer {
  readonly status: number
  readonly isOk: boolean
  /** By name in lower case. */
  readonly headers: Readonly<Record<string, string | undefined>>
  /** Undefined if the body is not a JSON object. */
  readonly json: Json | undefined
}

const MAX_BODY_BYTES = 1024 * 1024

/** Leaves out the query, which may hold a key. */
export const describeUrl = (url: URL): string => url.origin + url.pathname

/** Undefined unless it is an HTTP or HTTPS URL without a login. */
export const parseHttpUrl = (input: unknown): URL | undefined => {
  const text = typeof input === "string" || input instanceof URL ? input.toString().trim() : ""
  const url = URL.canParse(text) ? new URL(text) : undefined
  return url && /^https?:$/.test(url.protocol) && url.username === "" && url.password === "" ? url : undefined
}

const isLoopback = ({ hostname }: URL): boolean =>
  /^(.+\.)?localhost$|^\[::1\]$/.test(hostname) || (isIPv4(hostname) && hostname.startsWith("127."))

export const warnIfExposed = (url: URL): Effect.Effect<void> =>
  url.protocol === "https:" || isLoopback(url)
    ? Effect.void
    : Effect.logWarning(
        `${describeUrl(url)} is not HTTPS, so anyone on the network can take the client secret and the tokens.`
      )

export const exchange = (
  send: SendHttp,
  request: HttpRequest,
  secrets: ReadonlyArray<string | undefined>
): Effect.Effect<Answer, CredentialsFailed> =>
  Effect.gen(function* () {
    const chunks: Array<Uint8Array> = []
    let size = 0
    const { headers, status } = yield* send(request, (chunk) => {
      chunks.push(chunk)
      return (size += chunk.length) <= MAX_BODY_BYTES
    })
    const json = size > MAX_BODY_BYTES ? undefined : parseJson(Buffer.concat(chunks))
    return { status, headers, isOk: status >= 200 && status < 300, json }
  }).pipe(
    // The client's span would end with an error that holds the request's body.
    Effect.withTracerEnabled(false),
    Effect.catchAllCause((cause) => {
      const why = scrub(rootOf(Cause.squash(cause)).message, secrets)
      return new CredentialsFailed({ detail: `the request to ${describeUrl(request.url)} failed: ${why}` })
    })
  )
