/** Reading a token endpoint's answer, in the forms that servers really give it. */
import * as Effect from "effect/Effect"
import { CredentialsFailed } from "../../AmqpError.js"
import { scrub, textAt } from "../errors/secrets.js"
import type { Moment } from "./moment.js"
import { type Answer, describeUrl } from "./oauthHttp.js"
import { type Lifetime, lifetimeOf } from "./tokenLifetime.js"

export interface Token extends Lifetime {
  readonly accessToken: string
  readonly refreshToken: string | undefined
}

const CHECK_CLIENT = "Check clientId and clientSecret, and whether the server wants the other clientAuthentication"

const cures = new Map([
  ["invalid_client", CHECK_CLIENT],
  ["unauthorized_client", "Check clientSecret, and that the client may use the client credentials grant"],
  ["unsupported_grant_type", "Turn on the client credentials grant at the server"],
  ["invalid_scope", "Check scope against what the client may ask for"]
])

const refusal = (url: URL, { json, status }: Answer, secrets: ReadonlyArray<string | undefined>): CredentialsFailed => {
  const quote = (key: string): string | undefined => {
    const text = textAt(json, key)
    return text ? scrub(text, [...secrets, textAt(json, "access_token"), textAt(json, "refresh_token")]) : undefined
  }
  const code = textAt(json, "error") ?? ""
  const error = cures.has(code) ? code : quote("error")
  const errorDescription = quote("error_description")
  // A page is not quoted, since it could echo a secret in any encoding.
  const what = json === undefined ? "a body that is not a JSON object" : (error ?? "no token")
  const cure = cures.get(error ?? "") ?? (status === 401 ? CHECK_CLIENT : undefined)
  const hint = cure ?? (error === undefined && status < 500 ? "Check that this is the token endpoint" : undefined)
  const detail =
    `${describeUrl(url)} answered ${status} with ${what}` +
    (errorDescription === undefined ? "" : ` (${errorDescription})`) +
    (hint === undefined ? "" : `. ${hint}`)
  return new CredentialsFailed({ detail, status, error, errorDescription })
}

export const readToken = (
  url: URL,
  answer: Answer,
  secrets: ReadonlyArray<string | undefined>,
  now: Moment,
  previous: Token | undefined
): Effect.Effect<Token, CredentialsFailed> => {
  const { isOk, json, status } = answer
  const accessToken = textAt(json, "access_token")
  if (!isOk || !accessToken) return Effect.fail(refusal(url, answer, secrets))
  const knownExpiry = previous?.accessToken === accessToken ? previous.expiry : undefined
  const { expiry, lifetimeMillis } = lifetimeOf(accessToken, answer, now, knownExpiry)
  if (lifetimeMillis !== undefined && lifetimeMillis <= 0) {
    const detail = `${describeUrl(url)} gave a token that has expired. Check its clock, this machine's, and any cache between them`
    return Effect.fail(new CredentialsFailed({ detail, status }))
  }
  return Effect.succeed({
    accessToken,
    refreshToken: textAt(json, "refresh_token") || undefined,
    lifetimeMillis,
    expiry
  })
}
