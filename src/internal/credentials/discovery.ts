/** Finds the token endpoint in an issuer's metadata, by OpenID Connect discovery or by RFC 8414. */
import * as Effect from "effect/Effect"
import { CredentialsFailed } from "../../AmqpError.js"
import type { SendHttp } from "../effect/platformTypes.js"
import type { Json } from "./json.js"
import { describeUrl, exchange, parseHttpUrl, warnIfExposed } from "./oauthHttp.js"

export type ClientAuthentication = "body" | "basic"

export interface TokenEndpoint {
  readonly url: URL
  readonly authentication: ClientAuthentication
}

const OPENID = "/.well-known/openid-configuration"
const OAUTH = "/.well-known/oauth-authorization-server"
const WELL_KNOWN = /\/\.well-known\/(openid-configuration|oauth-authorization-server)(?=\/|$)/

/** Without a final slash. Users also give the address of the document in place of the issuer. */
const issuerPath = ({ pathname }: URL): string => pathname.replace(WELL_KNOWN, "").replace(/\/+$/, "")

const issuerName = (url: URL): string => url.origin + issuerPath(url)

/** OpenID Connect puts its suffix after the issuer's path, and RFC 8414 before it. Some servers mix the two. */
const documentUrls = (issuer: URL): ReadonlyArray<URL> => {
  if (WELL_KNOWN.test(issuer.pathname)) return [issuer]
  const path = issuerPath(issuer)
  return Array.from(new Set([path + OPENID, OAUTH + path, OPENID + path, path + OAUTH]), (pathname) =>
    Object.assign(new URL(issuer), { pathname })
  )
}

/** Not a failure, since a server behind a proxy or with several tenants often names itself otherwise. */
const warnIfOtherIssuer = (issuer: URL, document: Json): Effect.Effect<void> => {
  const named = parseHttpUrl(document.issuer)
  if (document.issuer === undefined || (named && issuerName(named) === issuerName(issuer))) return Effect.void
  return Effect.logWarning(
    `The metadata of ${issuerName(issuer)} names another issuer, ${named ? describeUrl(named) : "which is no URL"}. ` +
      "Check issuer, since the client secret goes to the token endpoint that this metadata gives."
  )
}

/** The body stays the default wherever the metadata does not rule it out. */
const authenticationFor = (issuer: URL, document: Json): Effect.Effect<ClientAuthentication> => {
  const methods = document.token_endpoint_auth_methods_supported
  if (!Array.isArray(methods) || methods.includes("client_secret_post")) return Effect.succeed("body")
  if (methods.includes("client_secret_basic")) return Effect.succeed("basic")
  return Effect.logWarning(
    `The metadata of ${issuerName(issuer)} offers neither client_secret_post nor client_secret_basic, so the server ` +
      "may refuse a client secret. It is sent in the body, unless clientAuthentication says otherwise."
  ).pipe(Effect.as("body"))
}

/** `chosen` is the user's own choice, which wins over the metadata. */
export const discover = (
  send: SendHttp,
  issuer: URL,
  chosen: ClientAuthentication | undefined
): Effect.Effect<TokenEndpoint, CredentialsFailed> =>
  Effect.gen(function* () {
    const misses: Array<{ readonly url: URL; readonly status: number }> = []
    for (const url of documentUrls(issuer)) {
      const { isOk, json, status } = yield* exchange(send, { url }, [])
      const found = isOk ? parseHttpUrl(json?.token_endpoint) : undefined
      if (json !== undefined && found !== undefined) {
        yield* warnIfOtherIssuer(issuer, json)
        yield* warnIfExposed(found)
        return { url: found, authentication: chosen ?? (yield* authenticationFor(issuer, json)) }
      }
      misses.push({ url, status })
    }
    const answers = misses.map(({ status, url }) => `${describeUrl(url)} answered ${status}`).join(", ")
    return yield* new CredentialsFailed({
      detail: `${answers} with no usable token_endpoint. Check issuer, or give tokenUrl`,
      status: (misses.find(({ status }) => status !== 404) ?? misses[0])?.status
    })
  })
