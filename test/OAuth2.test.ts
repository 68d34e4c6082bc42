import { NodeHttpClient } from "@effect/platform-node"
import { FetchHttpClient, HttpClient } from "@effect/platform"
import { describe, expect, it } from "@effect/vitest"
import { Effect, Fiber, Layer, Logger, LogLevel, Redacted, TestClock, Tracer } from "effect"
import { SourceKey } from "../src/internal/credentials/provider.js"
import * as OAuth2 from "../src/OAuth2.js"
import { dump, eventually, recordLogs } from "./support/loopback.js"
import { CLIENT_ID, CLIENT_SECRET, type Reply, tokenServer } from "./support/tokenServer.js"

const strictClient = Layer.effect(HttpClient.HttpClient, Effect.map(HttpClient.HttpClient, HttpClient.filterStatusOk))

describe.each([
  ["fetch", FetchHttpClient.layer],
  ["node:http, with errors for statuses", Layer.provide(strictClient, NodeHttpClient.layer)]
])("OAuth2.clientCredentials over %s", (_, layer) => {
  const make = (options: OAuth2.Options) =>
    Effect.gen(function* () {
      const provider = yield* Effect.provide(OAuth2.clientCredentials(options), yield* Layer.build(layer))
      const source = provider[SourceKey]
      const current = Effect.map(source.current, (login) => Redacted.value(login.secret))
      return { provider, current, renew: Effect.zipRight(Effect.flatMap(source.current, source.invalidate), current) }
    })

  it.scoped("keeps the OAuth 2 code of a refusal, however short the secret", () =>
    Effect.gen(function* () {
      const { current } = yield* make({ ...(yield* tokenServer()).options, clientSecret: "e" })
      expect((yield* Effect.flip(current)).error).toBe("invalid_client")
    })
  )

  it.scoped("sends the client's credentials, the scope and the parameters in the body", () =>
    Effect.gen(function* () {
      const server = yield* tokenServer()
      const parameters = { audience: "rabbitmq", absent: undefined }
      const { current } = yield* make({ ...server.options, scope: ["a", "b"], parameters })
      expect(yield* current).toBe(server.accessTokens[0])
      expect(server.requests.map(({ fields }) => fields)).toEqual([
        {
          grant_type: "client_credentials",
          client_id: CLIENT_ID,
          client_secret: CLIENT_SECRET,
          scope: "a b",
          audience: "rabbitmq"
        }
      ])
    })
  )

  it.scoped("authenticates by Basic", () =>
    Effect.gen(function* () {
      const server = yield* tokenServer()
      yield* (yield* make({ ...server.options, clientAuthentication: "basic" })).current
      expect(server.requests[0]!.fields).toEqual({ grant_type: "client_credentials" })
    })
  )

  it.scoped("discovers the endpoint once", () =>
    Effect.gen(function* () {
      const server = yield* tokenServer()
      const client = { ...server.options, tokenUrl: undefined }
      yield* (yield* make({ ...client, issuer: `${server.issuer}/` })).renew
      expect([server.discoveries, server.accessTokens.length]).toEqual([1, 2])
      const lost = yield* make({ ...client, issuer: `${server.issuer}/other` })
      expect((yield* Effect.flip(lost.current)).detail).toContain("Check issuer")
    })
  )

  it.scoped.each(["number", "string", "missing"] as const)("renews in time when expires_in is %s", (expiresIn) =>
    Effect.gen(function* () {
      const server = yield* tokenServer({ expiresIn, lifetimeSeconds: 300 })
      const { current } = yield* make(server.options)
      const first = yield* current
      yield* TestClock.adjust("199 seconds")
      expect([yield* current, server.requests.length]).toEqual([first, 1])
      yield* TestClock.adjust("2 seconds")
      yield* eventually(() => server.accessTokens.length === 2)
    })
  )

  it.scopedLive("refuses a token that has expired", () =>
    Effect.gen(function* () {
      const server = yield* tokenServer({ expiresIn: "missing", lifetimeSeconds: -60 })
      expect((yield* Effect.flip((yield* make(server.options)).current)).detail).toContain("clock")
    })
  )

  it.scoped("uses a refresh token, and falls back on the client's credentials", () =>
    Effect.gen(function* () {
      const server = yield* tokenServer({ givesRefreshTokens: true })
      const { renew } = yield* make(server.options)
      yield* renew
      server.refreshTokens.clear()
      expect(yield* renew).toBe(server.accessTokens[2])
      const grants = server.requests.map(({ fields }) => fields.grant_type)
      expect(grants).toEqual(["client_credentials", "refresh_token", "refresh_token", "client_credentials"])
    })
  )

  it.scoped("carries the server's error", () =>
    Effect.gen(function* () {
      const server = yield* tokenServer()
      const error = yield* Effect.flip((yield* make({ ...server.options, clientSecret: "wrong" })).current)
      expect(error).toMatchObject({ _tag: "CredentialsFailed", status: 401, error: "invalid_client" })
      expect(error.message).toContain("Check clientId and clientSecret")
    })
  )

  const oddReplies: ReadonlyArray<readonly [string, Reply]> = [
    ["502 with a body that is not a JSON object", { status: 502, body: "<h1>Bad gateway</h1>" }],
    ["204 with a body that is not", { status: 204, body: "" }],
    ["200 with a body that is not", { status: 200, body: { access_token: "x".repeat(2_000_000) } }],
    ["200 with no token", { status: 200, body: { access_token: 7 } }],
    ["/token failed", "reset"]
  ]
  it.scoped.each(oddReplies)("reports %s, and recovers", ([detail, reply]) =>
    Effect.gen(function* () {
      const server = yield* tokenServer()
      const { current } = yield* make(server.options)
      server.failNext(reply)
      expect((yield* Effect.flip(current)).detail).toContain(detail)
      yield* current
    })
  )

  it.scoped("gives up on a server that does not answer", () =>
    Effect.gen(function* () {
      const server = yield* tokenServer()
      const { current } = yield* make(server.options)
      server.failNext("hang")
      const waiting = yield* Effect.fork(Effect.flip(current))
      yield* eventually(() => server.requests.length === 1)
      yield* TestClock.adjust("10 seconds")
      expect((yield* Fiber.join(waiting)).detail).toContain("10000 ms")
      yield* current
    })
  )

  it.scoped.each(["body", "basic"] as const)("lets no secret out, with authentication by %s", (clientAuthentication) =>
    Effect.gen(function* () {
      const server = yield* tokenServer({ givesRefreshTokens: true })
      const logs: Array<string> = []
      const spans: Array<Tracer.Span> = []
      const native = yield* Effect.tracer
      const tracer = Tracer.make({
        context: (run, fiber) => native.context(run, fiber),
        span: (...args) => spans[spans.push(native.span(...args)) - 1]!
      })
      const { current, provider, renew } = yield* make({
        ...server.options,
        tokenUrl: `${server.tokenUrl}?key=query-s3cret`,
        clientAuthentication,
        parameters: { assertion: Redacted.make("extra-s3cret") }
      }).pipe(recordLogs(logs), Logger.withMinimumLogLevel(LogLevel.All), Effect.withTracer(tracer))
      const secrets = ["s3cret", yield* current, ...server.refreshTokens]
      secrets.push(server.requests[0]!.authorization?.slice("Basic ".length) ?? "s3cret")

      const seen: Array<unknown> = [provider, spans, logs]
      server.settings.override = (request) => ({
        status: 400,
        body: { error: CLIENT_SECRET, error_description: JSON.stringify([request, server.accessTokens]) }
      })
      seen.push(yield* Effect.flip(renew))
      server.settings.override = (request) => ({ status: 500, body: request.body })
      seen.push(yield* Effect.flip(current))
      server.settings.override = () => "reset"
      seen.push(yield* Effect.flip(current))
      expect(logs.join()).toContain("<redacted>")
      for (const secret of secrets) expect(dump(seen)).not.toContain(secret)
    })
  )
})

describe("the options of OAuth2.clientCredentials", () => {
  const valid = { tokenUrl: "https://login.test/token", clientId: "id", clientSecret: "s3cret" }
  const make = (change: object) =>
    Effect.provideService(
      OAuth2.clientCredentials({ ...valid, ...change }),
      HttpClient.HttpClient,
      HttpClient.make(() => Effect.dieMessage("No request is expected"))
    )

  it.scoped.each([
    ["https://login.test/token", 0],
    ["http://localhost:8080/token", 0],
    ["http://[::1]/token", 0],
    ["http://login.test/token", 1],
    ["http://127.0.0.1.login.test/token", 1]
  ] as const)("for %s give %i warnings", ([tokenUrl, count]) =>
    Effect.gen(function* () {
      const logs: Array<string> = []
      yield* make({ tokenUrl }).pipe(recordLogs(logs))
      expect(logs).toHaveLength(count)
    })
  )

  it.scoped.each([
    ["tokenUrl", { tokenUrl: undefined }],
    ["tokenUrl", { issuer: "https://login.test" }],
    ["tokenUrl", { tokenUrl: "login.test/token" }],
    ["tokenUrl", { tokenUrl: "https://id:s3cret@login.test" }],
    ["clientSecret", { clientSecret: Redacted.make("") }],
    ["clientAuthentication", { clientAuthentication: "header" }],
    ["parameters.grant_type", { parameters: { grant_type: "password" } }],
    ["timeout", { timeout: -1 }]
  ] as const)("are refused for a bad %s", ([field, change]) =>
    Effect.gen(function* () {
      const error = yield* Effect.flip(make(change))
      expect(error.field).toBe(field)
      expect(dump(error)).not.toContain("s3cret")
    })
  )
})
