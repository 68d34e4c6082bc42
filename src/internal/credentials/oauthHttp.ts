/** One exchange with an authorization server. No error from here holds a request or a body. */
import { isIPv4 } from "node:net"
import * as HttpClient from "@effect/platform/HttpClient"
import { ResponseError } from "@effect/platform/HttpClientError"
import * as HttpClientRequest from "@effect/platform/HttpClientRequest"
import type { HttpClientResponse } from "@effect/platform/HttpClientResponse"
import * as Cause from "effect/Cause"
import * as Effect from "effect/Effect"
import * as Stream from "effect/Stream"
import { CredentialsFailed } from "../../AmqpError.js"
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

const read = (response: HttpClientResponse): Effect.Effect<Answer, ResponseError> =>
  Effect.suspend(() => {
    const { headers, status } = response
    const chunks: Array<Uint8Array> = []
    let size = 0
    return response.stream.pipe(
      Stream.runForEachWhile((chunk) =>
        Effect.sync(() => {
          chunks.push(chunk)
          return (size += chunk.length) <= MAX_BODY_BYTES
        })
      ),
      Effect.catchIf(
        (error) => error.reason === "EmptyBody",
        () => Effect.void
      ),
      Effect.map(() => ({
        status,
        headers,
        isOk: status >= 200 && status < 300,
        json: size > MAX_BODY_BYTES ? undefined : parseJson(Buffer.concat(chunks))
      }))
    )
  })

export const exchange = (
  client: HttpClient.HttpClient,
  url: URL,
  request: HttpClientRequest.HttpClientRequest,
  secrets: ReadonlyArray<string | undefined>
): Effect.Effect<Answer, CredentialsFailed> =>
  HttpClient.withScope(client)
    .execute(HttpClientRequest.acceptJson(request))
    .pipe(
      // The user's client may turn a status into an error, but the body has the reason.
      Effect.catchAll((error) =>
        error instanceof ResponseError && error.reason === "StatusCode"
          ? Effect.succeed(error.response)
          : Effect.fail(error)
      ),
      Effect.flatMap(read),
      Effect.scoped,
      // The client's span would end with an error that holds the request's body.
      Effect.withTracerEnabled(false),
      Effect.catchAllCause((cause) => {
        const why = scrub(rootOf(Cause.squash(cause)).message, secrets)
        return new CredentialsFailed({ detail: `the request to ${describeUrl(url)} failed: ${why}` })
      })
    )
