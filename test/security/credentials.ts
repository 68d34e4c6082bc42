import { expect, it } from "@effect/vitest"
import { Effect, Redacted, Schedule } from "effect"
import { Consumer, Credentials, Publisher, Topology } from "effect-rabbitmq"
import type { TappedFrame } from "../support/FaultProxy.js"
import { faultProxy, quietly, recordEvents, uniqueName } from "../support/live.js"
import { eventually } from "../support/loopback.js"
import { PASSWORD, USER } from "../support/secureBroker.js"
import { atLeast } from "../support/sharedBroker.js"
import { signToken, tokenServer } from "../support/tokenServer.js"
import { attemptFailed, connect, echoAs, loginOf, node, oauth, on, recovered, refusal } from "./setUp.js"

const SUBJECT = "orders"
const recovery = { schedule: Schedule.spaced("50 millis") }

const hasExpired = (token: string) =>
  Date.now() > 1000 * JSON.parse(Buffer.from(token.split(".")[1]!, "base64url").toString()).exp

/** The secrets of the `connection.update-secret` frames of one connection. */
const updatesOf = (frames: ReadonlyArray<TappedFrame>, connection: number) =>
  frames
    .filter((frame) => frame.connection === connection && frame.classId === 10 && frame.methodId === 70)
    .map(({ payload }) => payload.toString("utf8", 8, 8 + payload.readUInt32BE(4)))

export const credentialsTests = () => {
  it.scopedLive("keeps a publisher and a consumer unbroken through three token lifetimes", () =>
    Effect.gen(function* () {
      // Each renewal has a third of this to reach the broker, the one that fails at first too.
      const lifetimeSeconds = 8
      const server = yield* tokenServer({ lifetimeSeconds, givesRefreshTokens: true })
      const credentials = yield* oauth(server)
      const proxy = yield* faultProxy(node.port)
      const frames = proxy.record()
      const connection = yield* connect({ url: proxy.url, credentials, recovery: false })
      const end = Date.now() + 3 * lifetimeSeconds * 1000
      server.failNext()

      const queue = yield* on(connection)(Topology.queue(uniqueName()))
      const [sent, received]: [Array<string>, Array<string>] = [[], []]
      yield* on(connection)(Consumer.start(queue, ({ text }) => Effect.sync(() => received.push(text))))
      const publisher = yield* on(connection)(Publisher.make({ republish: false }))
      while (Date.now() < end) {
        const body = `${sent.length}`
        yield* publisher.publish({ routingKey: queue.name, body })
        sent.push(body)
        yield* Effect.sleep("50 millis")
      }
      yield* eventually(() => received.length >= sent.length)
      expect(received).toEqual(sent)
      expect(hasExpired(server.accessTokens[1]!)).toBe(true)
      // A channel that is in use may remember its permissions, but a new one asks for them.
      expect(yield* echoAs(connection, SUBJECT)).toBe(SUBJECT)
      const closes = frames.filter((frame) => frame.classId === 20 && frame.methodId === 40)
      expect(closes.filter((frame) => frame.direction === "toClient")).toEqual([])
      expect(proxy.accepted).toBe(2)
    })
  )

  it.scopedLive("comes back with a fresh token after an outage that outlasts the old one", () =>
    Effect.gen(function* () {
      const server = yield* tokenServer({ lifetimeSeconds: 3 })
      const proxy = yield* faultProxy(node.port)
      const connection = yield* connect({ url: proxy.url, credentials: yield* oauth(server), recovery })
      const events = yield* recordEvents(connection)
      server.settings.override = () => ({ status: 503, body: "<h1>Down</h1>" })
      yield* Effect.promise(() => proxy.refuse())
      proxy.cut()
      yield* eventually(() => server.accessTokens.every(hasExpired))
      yield* Effect.promise(() => proxy.accept())
      const attempts = events.length
      yield* eventually(() => events.length > attempts + 1)
      expect(events.at(-1)).toMatchObject({ cause: { _tag: "CredentialsFailed", status: 503 } })
      expect(proxy.accepted).toBe(1)

      Object.assign(server.settings, { override: undefined, lifetimeSeconds: 60 })
      yield* recovered(events)
      expect(yield* echoAs(connection, SUBJECT)).toBe(SUBJECT)
    })
  )

  it.scopedLive("works again by itself when the token server returns after the token has expired", () =>
    Effect.gen(function* () {
      const server = yield* tokenServer({ lifetimeSeconds: 3 })
      const connection = yield* connect({ url: node.url, credentials: yield* oauth(server), recovery })
      const queue = yield* on(connection)(Topology.queue(uniqueName()))
      const received: Array<string> = []
      yield* quietly(on(connection)(Consumer.start(queue, ({ text }) => Effect.sync(() => received.push(text)))))
      server.settings.override = () => "reset"
      yield* eventually(() => server.accessTokens.every(hasExpired))
      Object.assign(server.settings, { override: undefined, lifetimeSeconds: 60 })
      // Older brokers keep the connection, and refuse what it does until the new token has come.
      yield* Effect.retry(queue.publish({ body: "after" }), Schedule.spaced("50 millis"))
      yield* eventually(() => received.length > 0)
      expect(received[0]).toBe("after")
    })
  )

  it.scopedLive("renews once for all the connections of a provider, and leaves a closed one out", () =>
    Effect.gen(function* () {
      const tokens: Array<string> = []
      const mayRenew = yield* Effect.makeLatch()
      const fetch = Effect.gen(function* () {
        if (tokens.length > 0) yield* mayRenew.await
        tokens.push(signToken(600))
        return { secret: tokens.at(-1)!, lifetime: tokens.length === 1 ? 6000 : 600_000 }
      })
      const credentials = yield* Credentials.fromEffect(fetch, { timeout: "1 minute" })
      const proxy = yield* faultProxy(node.port)
      const frames = proxy.record()
      const open = connect({ url: proxy.url, credentials })
      const [closed] = yield* Effect.all([open, open, open], { concurrency: "unbounded" })
      yield* closed.close
      yield* mayRenew.open
      const updates = () => [1, 2, 3].map((connection) => updatesOf(frames, connection)).sort()
      yield* eventually(() => updates().flat().length >= 2)
      expect(updates()).toEqual([[], [tokens[1]], [tokens[1]]])
      expect(tokens).toHaveLength(2)
    })
  )

  it.scopedLive("takes a secret by hand, at once and for later reconnects", () =>
    Effect.gen(function* () {
      const proxy = yield* faultProxy(node.port)
      const readOnly = signToken(600, { scope: ["rabbitmq.read:*/*"] })
      const connection = yield* connect({ url: proxy.url, password: readOnly })
      const events = yield* recordEvents(connection)
      expect(yield* Effect.flip(echoAs(connection, SUBJECT))).toMatchObject({ reason: "AccessRefused" })
      yield* connection.updateSecret(Redacted.make(signToken(600)))
      expect(yield* echoAs(connection, SUBJECT)).toBe(SUBJECT)
      proxy.cut()
      yield* recovered(events)
      expect(yield* echoAs(connection, SUBJECT)).toBe(SUBJECT)
    })
  )

  it.scopedLive("reports a secret that the broker refuses, and comes back with the old one", () =>
    Effect.gen(function* () {
      const connection = yield* connect({ url: node.url, password: signToken(600) })
      const events = yield* recordEvents(connection)
      const error = yield* Effect.flip(connection.updateSecret("not a token"))
      expect(error).toMatchObject({ _tag: "ConnectionClosed", closedBy: "broker", replyCode: 530 })
      yield* recovered(events)
      expect(yield* echoAs(connection, SUBJECT)).toBe(SUBJECT)
    })
  )

  it.scopedLive("comes back with the old secret after bad ones whose refusal no caller has seen", () =>
    Effect.gen(function* () {
      const proxy = yield* faultProxy(node.port)
      const connection = yield* connect({ url: proxy.url, password: signToken(600), recovery, requestTimeout: 10_000 })
      const events = yield* recordEvents(connection)
      const frames = proxy.record()
      proxy.hold("toClient")
      const updates = Effect.all([connection.updateSecret("bad"), connection.updateSecret("worse")], { concurrency: 2 })
      yield* Effect.raceFirst(
        updates,
        eventually(() => updatesOf(frames, 1).length > 0)
      )
      proxy.release("toClient")
      yield* recovered(events)
      expect(yield* echoAs(connection, SUBJECT)).toBe(SUBJECT)
    })
  )

  it.scopedLive("ends an outage that is due to an expired token when it gets a new one by hand", () =>
    Effect.gen(function* () {
      const proxy = yield* faultProxy(node.port)
      const token = signToken(3)
      const connection = yield* connect({ url: proxy.url, password: token, recovery })
      const events = yield* recordEvents(connection)
      yield* eventually(() => hasExpired(token))
      proxy.cut()
      yield* attemptFailed(events, "AuthenticationFailed")
      yield* connection.updateSecret(signToken(600))
      expect(yield* echoAs(connection, SUBJECT)).toBe(SUBJECT)
    })
  )

  it.scopedLive("logs in with a fixed provider", () =>
    Effect.gen(function* () {
      const credentials = Credentials.fixed({ username: USER, secret: Redacted.make(PASSWORD) })
      expect(yield* loginOf({ url: node.url, credentials }, USER)).toBe(USER)
    })
  )

  it.scopedLive("asks a provider again for each attempt, also for another user name", () =>
    Effect.gen(function* () {
      const answers: Array<Effect.Effect<Credentials.Credentials, string>> = [
        Effect.succeed({ username: "guest", secret: "guest" }),
        Effect.fail("the vault is sealed"),
        Effect.succeed({ username: USER, secret: "revoked", lifetime: "1 hour" }),
        Effect.succeed({ username: USER, secret: PASSWORD })
      ]
      const credentials = yield* Credentials.fromEffect(Effect.suspend(() => answers.shift()!))
      const proxy = yield* faultProxy(node.port)
      const connection = yield* connect({ url: proxy.url, credentials, recovery })
      const events = yield* recordEvents(connection)
      proxy.cut()
      yield* recovered(events)
      const causes = events.flatMap((event) => (event._tag === "Reconnecting" ? [event.cause._tag] : []))
      expect(causes).toEqual(["ConnectionClosed", "CredentialsFailed", "AuthenticationFailed"])
      expect(yield* echoAs(connection, USER)).toBe(USER)
    })
  )

  it.scopedLive("fails with the token server's answer, before it dials", () =>
    Effect.gen(function* () {
      const proxy = yield* faultProxy(node.port)
      const credentials = yield* oauth(yield* tokenServer(), { clientSecret: "wrong" })
      const error = yield* refusal({ url: proxy.url, credentials })
      expect(error).toMatchObject({ _tag: "CredentialsFailed", status: 401, error: "invalid_client" })
      expect(proxy.accepted).toBe(0)
    })
  )

  it.scopedLive("tells of a token that does not reach the virtual host", () =>
    Effect.gen(function* () {
      const credentials = yield* oauth(yield* tokenServer(), { scope: "rabbitmq.read:other/*" })
      expect(yield* refusal({ url: node.url, credentials })).toMatchObject({ reason: "VirtualHost", replyCode: 530 })
    })
  )

  it.scopedLive.each([6, 12])("copes with a token of %d KB, or says that it is too large", (kilobytes) =>
    Effect.gen(function* () {
      const claims = { padding: "x".repeat(kilobytes * 700) }
      const options = { url: node.url, credentials: yield* oauth(yield* tokenServer({ claims, lifetimeSeconds: 60 })) }
      if (kilobytes < 8 && atLeast("4.1")) return expect(yield* loginOf(options, SUBJECT)).toBe(SUBJECT)
      const error = yield* refusal(options)
      expect(error).toMatchObject({ _tag: "AuthenticationFailed", message: expect.stringContaining("too large") })
    })
  )
}
