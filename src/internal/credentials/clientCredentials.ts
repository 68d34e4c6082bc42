/** OAuth 2's client credentials grant. The secrets stay in closures, where inspecting a provider does not look. */
import type * as HttpClient from "@effect/platform/HttpClient"
import * as HttpClientRequest from "@effect/platform/HttpClientRequest"
import * as Clock from "effect/Clock"
import * as Effect from "effect/Effect"
import * as Redacted from "effect/Redacted"
import type { CredentialsFailed } from "../../AmqpError.js"
import { formEncode } from "../errors/secrets.js"
import { discover, exchange, warnIfExposed } from "./oauthHttp.js"
import type { Fetched } from "./renewing.js"
import { readToken, type Token } from "./tokenAnswer.js"

export interface Grant {
  readonly url: URL
  /** Whether `url` is the issuer, and not the token endpoint. */
  readonly isIssuer: boolean
  readonly clientId: string
  readonly clientSecret: string
  readonly isBasic: boolean
  /** The scope and the extra parameters. */
  readonly fields: Readonly<Record<string, string>>
  /** Those of the fields' values that were given as secrets. */
  readonly secretValues: ReadonlyArray<string>
}

/** Each run of the result gets a new token. Runs must not overlap. */
export const tokenFetcher = (
  client: HttpClient.HttpClient,
  grant: Grant
): Effect.Effect<Fetched, CredentialsFailed> => {
  const { clientId, clientSecret, fields, isBasic } = grant
  // RFC 6749, section 2.3.1: both parts are form-encoded first.
  const basic = Buffer.from(`${formEncode(clientId)}:${formEncode(clientSecret)}`).toString("base64")
  let endpoint = grant.isIssuer ? undefined : grant.url
  let previous: Token | undefined
  let mayRefresh = false

  const request = (url: URL, own: Readonly<Record<string, string>>): Effect.Effect<Token, CredentialsFailed> =>
    Effect.gen(function* () {
      const secrets = [clientSecret, basic, previous?.accessToken, previous?.refreshToken, ...grant.secretValues]
      const login = isBasic ? {} : { client_id: clientId, client_secret: clientSecret }
      const post = HttpClientRequest.post(url, { headers: isBasic ? { authorization: `Basic ${basic}` } : {} }).pipe(
        HttpClientRequest.bodyUrlParams({ ...own, ...login, ...fields })
      )
      const answer = yield* exchange(client, url, post, secrets)
      return yield* readToken(url, answer, secrets, yield* Clock.currentTimeMillis)
    })

  const refresh = (url: URL, refreshToken: string): Effect.Effect<Token, CredentialsFailed> =>
    request(url, { grant_type: "refresh_token", refresh_token: refreshToken }).pipe(
      // A server that does not rotate refresh tokens leaves them out of this answer.
      Effect.map((token) => ({ ...token, refreshToken: token.refreshToken ?? refreshToken })),
      Effect.tapError(({ detail }) => Effect.logDebug(`The refresh token did not work: ${detail}`))
    )

  return Effect.gen(function* () {
    const url = endpoint ?? (yield* Effect.tap(discover(client, grant.url), warnIfExposed))
    const refreshToken = mayRefresh ? previous?.refreshToken : undefined
    // Only a success restores these, so that after a failure or a timeout the next run starts afresh.
    mayRefresh = false
    if (grant.isIssuer) endpoint = undefined
    const anew = request(url, { grant_type: "client_credentials" })
    previous = yield* refreshToken === undefined ? anew : Effect.orElse(refresh(url, refreshToken), () => anew)
    mayRefresh = true
    endpoint = url
    // The broker takes the user's name from the token.
    const login = { username: "", secret: Redacted.make(previous.accessToken) }
    return { login, lifetimeMillis: previous.lifetimeMillis }
  })
}
