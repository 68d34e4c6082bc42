import { expect, it } from "@effect/vitest"
import { Effect } from "effect"
import { faultProxy, recordEvents } from "../support/live.js"
import { PASSWORD, USER } from "../support/secureBroker.js"
import { atLeast } from "../support/sharedBroker.js"
import { certificates, connect, echoAs, loginOf, mutualTls, node, recovered, refusal, tlsUrl } from "./setUp.js"

const login = { username: USER, password: PASSWORD }

export const mechanismTests = () => {
  it.scopedLive.each(["PLAIN", "AMQPLAIN"] as const)("logs in by %s, with the right password only", (mechanism) =>
    Effect.gen(function* () {
      expect(yield* loginOf({ url: node.url, mechanism, ...login }, USER)).toBe(USER)
      expect(yield* refusal({ url: node.url, mechanism, ...login, password: "wrong" })).toMatchObject({
        _tag: "AuthenticationFailed",
        replyCode: 403,
        replyText: expect.stringContaining(`mechanism ${mechanism}`)
      })
    })
  )

  it.scopedLive("prefers a given password to the certificate, unless EXTERNAL is asked for", () =>
    Effect.gen(function* () {
      const options = { url: tlsUrl(), tls: mutualTls, username: "guest", password: "guest" }
      expect(yield* loginOf(options, "guest")).toBe("guest")
      expect(yield* loginOf({ ...options, mechanism: "EXTERNAL" }, USER)).toBe(USER)
    })
  )

  it.scopedLive("does not go on as guest when the certificate's user is unknown", () =>
    Effect.gen(function* () {
      const { cert, key } = certificates.issue("nobody")
      const error = yield* refusal({ url: tlsUrl(), tls: { ...mutualTls, cert, key } })
      expect(error).toMatchObject({ _tag: "AuthenticationFailed", replyText: expect.stringContaining("EXTERNAL") })
    })
  )

  it.scopedLive("takes the first mechanism that is on offer, and lists the offer if none is", () =>
    Effect.gen(function* () {
      expect(yield* loginOf({ url: node.url, mechanism: ["EXTERNAL", "AMQPLAIN"], ...login }, USER)).toBe(USER)
      const error = yield* refusal({ url: node.url, mechanism: "EXTERNAL" })
      expect(error).toMatchObject({ offered: expect.arrayContaining(["PLAIN", "AMQPLAIN"]) })
      expect(error.message).toMatch(/offers \w*PLAIN, \w*PLAIN, but not EXTERNAL/)
    })
  )
}

const offerOnly = (mechanism: string) =>
  Effect.promise(() => node.ctl("eval", `application:set_env(rabbit, auth_mechanisms, ['${mechanism}']).`))

export const restrictedMechanismTests = () => {
  it.scopedLive("logs in by certificate alone, also after an outage, and turns a password down", () =>
    Effect.gen(function* () {
      yield* offerOnly("EXTERNAL")
      const proxy = yield* faultProxy(node.tlsPort)
      const connection = yield* connect({ url: tlsUrl(proxy.port), tls: mutualTls })
      const events = yield* recordEvents(connection)
      proxy.cut()
      yield* recovered(events)
      expect(yield* echoAs(connection, USER)).toBe(USER)

      const error = yield* refusal({ url: tlsUrl(), tls: mutualTls, ...login })
      expect(error).toMatchObject({ _tag: "AuthenticationFailed", offered: ["EXTERNAL"] })
      // Without TLS there is no certificate, so the broker has nothing to offer.
      expect((yield* refusal({ url: node.url })).message).toMatch(/offers no mechanism.*amqps:\/\//)
    })
  )

  it.scopedLive.runIf(atLeast("4.0"))("logs in by ANONYMOUS, unless a login was given", () =>
    Effect.gen(function* () {
      yield* offerOnly("ANONYMOUS")
      const address = { host: "127.0.0.1", port: node.port }
      expect(yield* loginOf(address, "guest")).toBe("guest")
      expect(yield* loginOf({ ...address, ...login, mechanism: "ANONYMOUS" }, "guest")).toBe("guest")
      expect(yield* refusal({ ...address, ...login })).toMatchObject({ offered: ["ANONYMOUS"] })
    })
  )
}
