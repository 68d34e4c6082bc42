// Answers that a test must write to the byte: cached tokens, wrong clocks and an issuer's metadata.
import { HttpClient, HttpClientResponse } from "@effect/platform"
import type { HttpClientRequest } from "@effect/platform/HttpClientRequest"
import { describe, expect, it } from "@effect/vitest"
import { Effect, TestClock } from "effect"
import { SourceKey } from "../src/internal/credentials/provider.js"
import * as OAuth2 from "../src/OAuth2.js"
import { eventually, recordLogs } from "./support/loopback.js"
import { signToken } from "./support/tokenServer.js"

const ORIGIN = "https://login.test"
const tokenUrl = `${ORIGIN}/token`
const issuer = `${ORIGIN}/realm`

/** No request leaves the process. A path that has no answer gets a 404. */
const make = (answers: Record<string, () => Response>, options: object) =>
  Effect.gen(function* () {
    const posts: Array<HttpClientRequest> = []
    const logs: Array<string> = []
    const client = HttpClient.make((request, url) =>
      Effect.sync(() => {
        if (request.method === "POST") posts.push(request)
        return HttpClientResponse.fromWeb(request, answers[url.pathname]?.() ?? new Response("", { status: 404 }))
      })
    )
    const provider = yield* OAuth2.clientCredentials({
      clientId: "id",
      clientSecret: "s3cret",
      tokenUrl,
      ...options
    }).pipe(Effect.provideService(HttpClient.HttpClient, client), recordLogs(logs))
    return { ...provider[SourceKey], posts, logs }
  })

describe("a token's lifetime", () => {
  /** In seconds, as are the claims. */
  const NOW = 1_000_000
  const HOUR = 3600
  const jwt = (left: number) => signToken(0, { iat: NOW + left - HOUR, exp: NOW + left })
  const date = (offset = 0) => new Date((NOW + offset) * 1000).toUTCString()
  const answering = (token: string, expiresIn: number, headers: Record<string, string>, clockError = 0) =>
    Effect.zipRight(
      TestClock.setTime((NOW + clockError) * 1000),
      make({ "/token": () => Response.json({ access_token: token, expires_in: expiresIn }, { headers }) }, {})
    )

  it.scoped.each([
    ["exp, if that is earlier", answering(jwt(60), HOUR, {})],
    ["expires_in, if that is earlier", answering(jwt(HOUR), 60, {})],
    ["exp, though the server's date is stale", answering(jwt(60), HOUR, { date: date(-600) })],
    ["expires_in less the age in a cache", answering("opaque", HOUR, { age: `${HOUR - 60}` })],
    ["exp by the server's date, if this clock is behind", answering(jwt(60), HOUR, { date: date() }, -HOUR)],
    ["exp by the server's date, if this clock is ahead", answering(jwt(61), HOUR, { date: date() }, HOUR)],
    ["expires_in, if this clock is ahead and there is no date", answering(jwt(60), 60, {}, HOUR)]
  ] as const)("ends with %s", ([, setUp]) =>
    Effect.gen(function* () {
      const { current, posts } = yield* setUp
      yield* current
      yield* TestClock.adjust("39 seconds")
      expect(posts).toHaveLength(1)
      yield* TestClock.adjust("1 second")
      yield* eventually(() => posts.length === 2)
    })
  )

  it.scoped("is over if exp has passed at the server, whatever expires_in says", () =>
    Effect.gen(function* () {
      const { current } = yield* answering(jwt(-5), HOUR, { date: date() })
      expect((yield* Effect.flip(current)).detail).toContain("has expired")
    })
  )

  it.scoped("does not start again when the server repeats the token", () =>
    Effect.gen(function* () {
      const { current } = yield* answering(jwt(6), HOUR, {})
      yield* current
      yield* TestClock.adjust("7 seconds")
      expect((yield* Effect.flip(current)).detail).toContain("expired")
    })
  )
})

describe("discovery", () => {
  const OPENID = "/realm/.well-known/openid-configuration"
  const RFC_8414 = "/.well-known/oauth-authorization-server/realm"
  const discovering = (path: string, metadata: object, options: object = {}) => {
    const answers = {
      [path]: () => Response.json({ issuer, token_endpoint: tokenUrl, ...metadata }),
      "/token": () => Response.json({ access_token: "opaque" })
    }
    return Effect.tap(make(answers, { tokenUrl: undefined, issuer, ...options }), ({ current }) => current)
  }

  it.scoped.each([
    [RFC_8414, issuer],
    [RFC_8414, `${issuer}/`],
    [RFC_8414, ORIGIN + RFC_8414],
    [OPENID, ORIGIN + OPENID],
    ["/.well-known/openid-configuration/realm", issuer],
    ["/realm/.well-known/oauth-authorization-server", issuer]
  ] as const)("finds %s from %s, with no warning", ([path, given]) =>
    Effect.gen(function* () {
      const { logs, posts } = yield* discovering(path, {}, { issuer: given })
      expect([posts.map(({ url }) => url), logs]).toEqual([[tokenUrl], []])
    })
  )

  it.scoped.each([
    [["client_secret_basic", "private_key_jwt"], undefined, "basic", 0],
    [["client_secret_basic", "client_secret_post"], undefined, "body", 0],
    [undefined, undefined, "body", 0],
    [["client_secret_basic"], "body", "body", 0],
    [["private_key_jwt"], undefined, "body", 1]
  ] as const)("with the methods %j and the option %s, authenticates by %s", ([methods, option, way, warnings]) =>
    Effect.gen(function* () {
      const metadata = { token_endpoint_auth_methods_supported: methods }
      const { logs, posts } = yield* discovering(OPENID, metadata, { clientAuthentication: option })
      expect([posts[0]!.headers.authorization ? "basic" : "body", logs.length]).toEqual([way, warnings])
    })
  )

  it.scoped.each(["https://other.test/realm", `${ORIGIN}/other`])("warns if the metadata names %s", (named) =>
    Effect.gen(function* () {
      const { logs } = yield* discovering(OPENID, { issuer: named })
      expect(logs).toEqual([expect.stringMatching(new RegExp(`^WARN .*another issuer, ${named}`))])
    })
  )
})
