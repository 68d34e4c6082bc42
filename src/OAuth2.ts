/**
 * Logging in with OAuth 2 tokens, for a broker that runs the `rabbitmq_auth_backend_oauth2` plugin.
 *
 * @module
 */
import type * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import * as Redacted from "effect/Redacted"
import type * as Scope from "effect/Scope"
import { type HttpClient, httpSender } from "#effect/platform"
import type { InvalidInput } from "./AmqpError.js"
import { type Grant, tokenFetcher } from "./internal/credentials/clientCredentials.js"
import { parseHttpUrl, warnIfExposed } from "./internal/credentials/oauthHttp.js"
import { type Provider, SourceKey } from "./internal/credentials/provider.js"
import { renewingSource } from "./internal/credentials/renewing.js"
import { reveal } from "./internal/errors/secrets.js"
import { checkChoice, refuse, validate } from "./internal/errors/validate.js"

/** Settings of `clientCredentials`. Give either `tokenUrl` or `issuer`. */
export type Options = {
  /** The client's name at the authorization server. */
  readonly clientId: string
  /** The client's password at the authorization server. */
  readonly clientSecret: string | Redacted.Redacted<string>
  /** The scopes to ask for, such as `rabbitmq.read:orders/*`. Default: whatever the server grants this client. */
  readonly scope?: string | ReadonlyArray<string> | undefined
  /** Further fields of the request, such as `audience` or `resource`. */
  readonly parameters?: Readonly<Record<string, string | Redacted.Redacted<string> | undefined>> | undefined
  /**
   * Whether the client's id and secret go in the request's body, or in a Basic header. Default: `"body"`, unless the
   * metadata of `issuer` offers Basic and not the body.
   */
  readonly clientAuthentication?: "body" | "basic" | undefined
  /** The deadline for getting one token, with discovery. Default: 10 seconds. */
  readonly timeout?: Duration.DurationInput | undefined
} & (
  | {
      /** The token endpoint. */
      readonly tokenUrl: string | URL
      readonly issuer?: undefined
    }
  | {
      /** The server whose metadata names the token endpoint, by OpenID Connect discovery or by RFC 8414. */
      readonly issuer: string | URL
      readonly tokenUrl?: undefined
    }
)

const OWN_FIELDS = ["grant_type", "refresh_token", "client_id", "client_secret"]

const required = (field: string, value: unknown): string =>
  typeof value === "string" && value !== "" ? value : refuse(field, "must be a string that is not empty")

const toGrant = (options: Options): Grant => {
  const { clientAuthentication, issuer, tokenUrl } = options
  const isIssuer = issuer !== undefined
  if (isIssuer === (tokenUrl !== undefined)) refuse("tokenUrl", "or issuer must be given, but not both")
  const url =
    parseHttpUrl(issuer ?? tokenUrl) ??
    refuse(isIssuer ? "issuer" : "tokenUrl", "must be an https:// or http:// URL with no user name or password")
  const scope = [options.scope ?? []].flat().join(" ")
  const fields: Record<string, string> = scope === "" ? {} : { scope }
  const secretValues: Array<string> = []
  for (const [name, value] of Object.entries(options.parameters ?? {})) {
    if (value === undefined) continue
    if (OWN_FIELDS.includes(name) || Object.hasOwn(fields, name)) refuse(`parameters.${name}`, "is already set")
    fields[name] = required(`parameters.${name}`, reveal(value))
    if (Redacted.isRedacted(value)) secretValues.push(fields[name])
  }
  return {
    url,
    isIssuer,
    clientId: required("clientId", options.clientId),
    clientSecret: required("clientSecret", reveal(options.clientSecret)),
    authentication:
      clientAuthentication === undefined
        ? undefined
        : checkChoice("clientAuthentication", clientAuthentication, ["body", "basic"]),
    fields,
    secretValues
  }
}

/**
 * A provider of tokens from the client credentials grant, for a connection's `credentials` option.
 *
 * The first token is fetched when a connection needs it. It is renewed after two thirds of its lifetime, which is
 * the earlier of `expires_in` and the JWT's `exp`, and live connections get the new one. A refresh token is used if
 * the server gives one, with the client's credentials as the fallback. A failed renewal is logged and retried with
 * backoff for as long as the scope is open.
 *
 * Requests go through the `HttpClient` service, which decides on TLS and proxies. They are not traced, since a failed
 * span would hold the client secret.
 *
 * @example
 * ```ts
 * const credentials = yield* OAuth2.clientCredentials({
 *   tokenUrl: "https://login.example.com/oauth/token",
 *   clientId: "orders",
 *   clientSecret: yield* Config.redacted("CLIENT_SECRET")
 * })
 * ```
 */
export const clientCredentials = (options: Options): Effect.Effect<Provider, InvalidInput, HttpClient | Scope.Scope> =>
  Effect.gen(function* () {
    const grant = yield* validate(() => toGrant(options))
    yield* warnIfExposed(grant.url)
    const send = yield* httpSender
    return { [SourceKey]: yield* renewingSource(tokenFetcher(send, grant), options.timeout) }
  })
