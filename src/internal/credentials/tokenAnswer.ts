/** Reading a token endpoint's answer, in the forms that servers really give it. */
import * as Either from "effect/Either"
import { CredentialsFailed } from "../../AmqpError.js"
import { scrub, textAt } from "../errors/secrets.js"
import { type Answer, describeUrl, parseJson } from "./oauthHttp.js"

export interface Token {
  readonly accessToken: string
  readonly refreshToken: string | undefined
  readonly lifetimeMillis: number | undefined
}

const CHECK_CLIENT = "Check clientId and clientSecret, and whether the server wants the other clientAuthentication"

const cures = new Map([
  ["invalid_client", CHECK_CLIENT],
  ["unauthorized_client", "Check clientSecret, and that the client may use the client credentials grant"],
  ["unsupported_grant_type", "Turn on the client credentials grant at the server"],
  ["invalid_scope", "Check scope against what the client may ask for"]
])

const toMillis = (seconds: unknown): number | undefined => {
  const value = typeof seconds === "number" || typeof seconds === "string" ? Number(seconds) : NaN
  return Number.isFinite(value) && value > 0 ? value * 1000 : undefined
}

/** The claims are not verified: they only decide when to renew. */
const lifetimeOfJwt = (token: string, now: number): number | undefined => {
  const claims = parseJson(Buffer.from(token.split(".")[1] ?? "", "base64url"))
  const expiresAt = toMillis(claims?.exp)
  // If this machine's clock is behind, the time of issue is the better guess at now.
  return expiresAt === undefined ? undefined : expiresAt - Math.max(now, toMillis(claims?.iat) ?? 0)
}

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
  now: number
): Either.Either<Token, CredentialsFailed> => {
  const { isOk, json, status } = answer
  const accessToken = textAt(json, "access_token")
  if (!isOk || !accessToken) return Either.left(refusal(url, answer, secrets))
  const lifetimeMillis = toMillis(json?.expires_in) ?? lifetimeOfJwt(accessToken, now)
  if (lifetimeMillis !== undefined && lifetimeMillis <= 0) {
    const detail = `${describeUrl(url)} gave a token that has expired. Check its clock and this machine's`
    return Either.left(new CredentialsFailed({ detail, status }))
  }
  return Either.right({ accessToken, refreshToken: textAt(json, "refresh_token") || undefined, lifetimeMillis })
}
