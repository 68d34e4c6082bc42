/** A small OAuth 2 server on loopback, whose tokens RabbitMQ's OAuth 2 plugin accepts. */
import { generateKeyPairSync, type KeyPairKeyObjectResult, randomUUID, sign } from "node:crypto"
import { once } from "node:events"
import { createServer, type IncomingMessage } from "node:http"
import type { AddressInfo } from "node:net"
import { join } from "node:path"
import { text } from "node:stream/consumers"
import { Effect, type Scope } from "effect"

export const CLIENT_ID = "orders service"
export const CLIENT_SECRET = 'c1ient s3cret/+&=%é"'

const FULL_ACCESS = ["rabbitmq.configure:*/*", "rabbitmq.read:*/*", "rabbitmq.write:*/*"]

let keys: KeyPairKeyObjectResult | undefined

/** One pair for the whole test file, so that one broker trusts all its token servers. */
const signingKeys = (): KeyPairKeyObjectResult => (keys ??= generateKeyPairSync("rsa", { modulusLength: 2048 }))

/** What `startBroker` needs for a broker that accepts these tokens, and its own users too. */
export const oauthBrokerOptions = (): {
  readonly plugins: ReadonlyArray<string>
  readonly files: Readonly<Record<string, string | Uint8Array>>
  readonly config: (context: { readonly dir: string }) => Record<string, string>
} => ({
  plugins: ["rabbitmq_auth_backend_oauth2"],
  files: { "token-key.pem": signingKeys().publicKey.export({ type: "spki", format: "pem" }) },
  config: ({ dir }) => ({
    "auth_backends.1": "rabbit_auth_backend_oauth2",
    "auth_backends.2": "internal",
    "auth_oauth2.resource_server_id": "rabbitmq",
    "auth_oauth2.signing_keys.k1": join(dir, "token-key.pem"),
    "auth_oauth2.default_key": "k1"
  })
})

/** A token with full access. `exp` is rounded up, so that it lasts at least as long as asked. */
export const signToken = (lifetimeSeconds: number, claims: Readonly<Record<string, unknown>> = {}): string => {
  const now = Date.now() / 1000
  const times = { iat: Math.floor(now), exp: Math.ceil(now + lifetimeSeconds) }
  const signed = [
    { alg: "RS256", typ: "JWT", kid: "k1" },
    { aud: ["rabbitmq"], sub: "orders", scope: FULL_ACCESS, jti: randomUUID(), ...times, ...claims }
  ]
    .map((part) => Buffer.from(JSON.stringify(part)).toString("base64url"))
    .join(".")
  return `${signed}.${sign("sha256", Buffer.from(signed), signingKeys().privateKey).toString("base64url")}`
}

export interface TokenRequest {
  readonly fields: Readonly<Record<string, string>>
  readonly authorization: string | undefined
  readonly body: string
}

/** An object is sent as JSON, and a string as an HTML page. */
export type Reply = { readonly status: number; readonly body: object | string } | "hang" | "reset"

export interface TokenSettings {
  lifetimeSeconds: number
  expiresIn: "number" | "string" | "missing"
  givesRefreshTokens: boolean
  /** Added to each token, for instance to make it large. */
  claims: Readonly<Record<string, unknown>>
  /** While set, this answers every token request for which it returns a reply. */
  override: ((request: TokenRequest) => Reply | undefined) | undefined
}

const oauthError = (status: number, error: string): Reply => ({ status, body: { error } })

export class TokenServer {
  readonly requests: Array<TokenRequest> = []
  readonly accessTokens: Array<string> = []
  /** Those that are still good. Each works once. */
  readonly refreshTokens = new Set<string>()
  /** May be changed at any time. */
  readonly settings: TokenSettings
  discoveries = 0
  private readonly planned: Array<Reply> = []
  private readonly server = createServer((request, response) => {
    this.route(request).then(
      (reply) => {
        if (reply === "reset") response.destroy()
        if (typeof reply === "string") return
        const { body, status } = reply
        response.writeHead(status, { "content-type": typeof body === "string" ? "text/html" : "application/json" })
        response.end(typeof body === "string" ? body : JSON.stringify(body))
      },
      () => response.destroy()
    )
  })

  private constructor(settings: Partial<TokenSettings>) {
    const defaults = { lifetimeSeconds: 5, givesRefreshTokens: false, claims: {}, override: undefined }
    this.settings = { ...defaults, expiresIn: "number", ...settings }
  }

  static async start(settings: Partial<TokenSettings> = {}): Promise<TokenServer> {
    const started = new TokenServer(settings)
    await once(started.server.listen(0, "127.0.0.1"), "listening")
    return started
  }

  get issuer(): string {
    return `http://127.0.0.1:${(this.server.address() as AddressInfo).port}/realm`
  }

  get tokenUrl(): string {
    return `${this.issuer}/token`
  }

  /** What `OAuth2.clientCredentials` needs. */
  get options(): { readonly tokenUrl: string; readonly clientId: string; readonly clientSecret: string } {
    return { tokenUrl: this.tokenUrl, clientId: CLIENT_ID, clientSecret: CLIENT_SECRET }
  }

  /** Answers one token request so, after those already planned. */
  failNext(reply: Reply = oauthError(503, "temporarily_unavailable")): void {
    this.planned.push(reply)
  }

  async close(): Promise<void> {
    this.server.close().closeAllConnections()
    await once(this.server, "close")
  }

  private async route(incoming: IncomingMessage): Promise<Reply> {
    const route = `${incoming.method} ${incoming.url?.split("?")[0]}`
    if (route === "GET /realm/.well-known/openid-configuration") {
      this.discoveries++
      return { status: 200, body: { issuer: this.issuer, token_endpoint: this.tokenUrl } }
    }
    if (route !== "POST /realm/token") return { status: 404, body: "<h1>Not found</h1>" }
    const body = await text(incoming)
    const fields = Object.fromEntries(new URLSearchParams(body))
    const request = { fields, body, authorization: incoming.headers.authorization }
    this.requests.push(request)
    return this.planned.shift() ?? this.settings.override?.(request) ?? this.grant(request)
  }

  private grant({ authorization, fields }: TokenRequest): Reply {
    const [id, secret] =
      authorization === undefined
        ? [fields.client_id, fields.client_secret]
        : atob(authorization.replace("Basic ", ""))
            .split(":")
            .map((part) => decodeURIComponent(part.replaceAll("+", " ")))
    if (id !== CLIENT_ID || secret !== CLIENT_SECRET) return oauthError(401, "invalid_client")
    if (fields.grant_type === "refresh_token") {
      if (!this.refreshTokens.delete(fields.refresh_token ?? "")) return oauthError(400, "invalid_grant")
    } else if (fields.grant_type !== "client_credentials") return oauthError(400, "unsupported_grant_type")

    const { claims, expiresIn, givesRefreshTokens, lifetimeSeconds } = this.settings
    const token = signToken(lifetimeSeconds, { scope: fields.scope ?? FULL_ACCESS, ...claims })
    const refreshToken = givesRefreshTokens ? randomUUID() : undefined
    this.accessTokens.push(token)
    if (refreshToken !== undefined) this.refreshTokens.add(refreshToken)
    const expiry = { number: lifetimeSeconds, string: `${lifetimeSeconds}`, missing: undefined }[expiresIn]
    return {
      status: 200,
      body: { access_token: token, token_type: "Bearer", expires_in: expiry, refresh_token: refreshToken }
    }
  }
}

export const tokenServer = (settings?: Partial<TokenSettings>): Effect.Effect<TokenServer, never, Scope.Scope> =>
  Effect.acquireRelease(
    Effect.promise(() => TokenServer.start(settings)),
    (server) => Effect.promise(() => server.close())
  )
