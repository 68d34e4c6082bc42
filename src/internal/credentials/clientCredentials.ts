/** OAuth 2's client credentials grant. The secrets stay in closures, where inspecting a provider does not look. */
import * as Effect from "effect/Effect"
import * as Redacted from "effect/Redacted"
import type { CredentialsFailed } from "../../AmqpError.js"
import type { SendHttp } from "../effect/platformTypes.js"
import { formEncode } from "../errors/secrets.js"
import { type ClientAuthentication, discover, type TokenEndpoint } from "./discovery.js"
import { currentMoment } from "./moment.js"
import { exchange } from "./oauthHttp.js"
import type { Fetched } from "./renewing.js"
import { readToken, type Token } from "./tokenAnswer.js"

export interface Grant {
  readonly url: URL
  /** Whether `url` is the issuer, and not the token endpoint. */
  readonly isIssuer: boolean
  readonly clientId: string
  readonly clientSecret: string
  /** Undefined if the user left it open. */
  readonly authentication: ClientAuthentication | undefined
  /** The scope and the extra parameters. */
  readonly fields: Readonly<Record<string, string>>
  /** Those of the fields' values that were given as secrets. */
  readonly secretValues: ReadonlyArray<string>
}

/** Each run of the result gets a new token. Runs must not overlap. */
export const tokenFetcher = (send: SendHttp, grant: Grant): Effect.Effect<Fetched, CredentialsFailed> => {
  const { authentication, clientId, clientSecret, fields } = grant
  // RFC 6749, section 2.3.1: both parts are form-encoded first.
  const basic = Buffer.from(`${formEncode(clientId)}:${formEncode(clientSecret)}`).toString("base64")
  let known: TokenEndpoint | undefined = grant.isIssuer
    ? undefined
    : { url: grant.url, authentication: authentication ?? "body" }
  let previous: Token | undefined
  let mayRefresh = false

  const request = (
    endpoint: TokenEndpoint,
    own: Readonly<Record<string, string>>
  ): Effect.Effect<Token, CredentialsFailed> =>
    Effect.gen(function* () {
      const { url } = endpoint
      const isBasic = endpoint.authentication === "basic"
      const secrets = [clientSecret, basic, previous?.accessToken, previous?.refreshToken, ...grant.secretValues]
      const login = isBasic ? {} : { client_id: clientId, client_secret: clientSecret }
      const headers = isBasic ? { authorization: `Basic ${basic}` } : {}
      const answer = yield* exchange(send, { url, headers, form: { ...own, ...login, ...fields } }, secrets)
      return yield* readToken(url, answer, secrets, yield* currentMoment, previous)
    })

  const refresh = (endpoint: TokenEndpoint, refreshToken: string): Effect.Effect<Token, CredentialsFailed> =>
    request(endpoint, { grant_type: "refresh_token", refresh_token: refreshToken }).pipe(
      // A server that does not rotate refresh tokens leaves them out of this answer.
      Effect.map((token) => ({ ...token, refreshToken: token.refreshToken ?? refreshToken })),
      Effect.tapError(({ detail }) => Effect.logDebug(`The refresh token did not work: ${detail}`))
    )

  return Effect.gen(function* () {
    const endpoint = known ?? (yield* discover(send, grant.url, authentication))
    const refreshToken = mayRefresh ? previous?.refreshToken : undefined
    // Only a success restores these, so that after a failure or a timeout the next run starts afresh.
    mayRefresh = false
    if (grant.isIssuer) known = undefined
    const anew = request(endpoint, { grant_type: "client_credentials" })
    previous = yield* refreshToken === undefined ? anew : Effect.catchAll(refresh(endpoint, refreshToken), () => anew)
    mayRefresh = true
    known = endpoint
    // The broker takes the user's name from the token.
    const login = { username: "", secret: Redacted.make(previous.accessToken) }
    return { login, lifetimeMillis: previous.lifetimeMillis }
  })
}
