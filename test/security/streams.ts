import { expect, it } from "@effect/vitest"
import { Effect } from "effect"
import { StreamConnection, StreamPublisher } from "effect-rabbitmq"
import { range } from "../support/consuming.js"
import { quietly } from "../support/live.js"
import { PASSWORD, USER } from "../support/secureBroker.js"
import { atLeast } from "../support/sharedBroker.js"
import { collect, contentOf, streaming, streamWith, textsOf } from "../support/streams.js"
import { signToken, tokenServer } from "../support/tokenServer.js"
import { mutualTls, node, oauth, strangers } from "./setUp.js"

const tlsUrl = () => `rabbitmq-stream+tls://127.0.0.1:${node.streamTlsPort}`
const roundTrip = Effect.flatMap(streamWith(["a"]), (stream) => contentOf(stream))

export const streamTests = () => {
  it.scopedLive("goes over TLS, logs in with a certificate, and refuses a broker that it does not trust", () =>
    Effect.gen(function* () {
      const url = tlsUrl()
      expect(yield* streaming({ url, tls: mutualTls, username: USER, password: PASSWORD })(roundTrip)).toEqual(["a"])
      const byCertificate = streaming({ url, tls: mutualTls })(roundTrip)
      if (atLeast("3.13")) expect(yield* byCertificate).toEqual(["a"])
      else expect((yield* Effect.flip(byCertificate)).message).toContain("cannot log in by certificate")
      const distrust = StreamConnection.make({ url, tls: { ...mutualTls, ca: strangers.ca.cert } })
      expect(yield* quietly(Effect.flip(distrust))).toMatchObject({ _tag: "ConnectionFailed" })
    })
  )

  it.scopedLive("keeps a publisher and a consumer at work through several token lifetimes", () =>
    Effect.gen(function* () {
      // Each renewal has a third of this to reach the broker.
      const server = yield* tokenServer({ lifetimeSeconds: 8 })
      const test = Effect.gen(function* () {
        const stream = yield* streamWith()
        const [reader, publisher] = [yield* collect(stream), yield* StreamPublisher.make(stream, { name: "writer" })]
        let sent = 0
        while (server.accessTokens.length < 5) yield* Effect.delay(publisher.publish({ body: `${sent++}` }), 50)
        expect(yield* reader.got(sent)).toEqual(textsOf(range(sent)))
      })
      // An old broker takes a token only on a new socket.
      yield* streaming({ url: node.streamUrl, credentials: yield* oauth(server), recovery: !atLeast("3.13") })(test)
    })
  )

  it.scopedLive("says that a user may not publish", () =>
    Effect.gen(function* () {
      const stream = yield* streaming({ url: node.streamUrl })(streamWith())
      const password = signToken(60, { scope: "rabbitmq.read:*/*" })
      const error = yield* streaming({ url: node.streamUrl, password })(Effect.flip(StreamPublisher.make(stream)))
      expect(error).toMatchObject({ _tag: "StreamFailed", reason: "AccessRefused" })
    })
  )

  it.scopedLive.runIf(atLeast("3.13"))("takes a new secret by hand", () =>
    Effect.gen(function* () {
      const test = Effect.gen(function* () {
        const stream = yield* streamWith()
        const { updateSecret } = yield* StreamConnection.StreamConnection
        yield* updateSecret(signToken(60, { scope: "rabbitmq.read:*/*" }))
        expect(yield* Effect.flip(stream.delete())).toMatchObject({ reason: "AccessRefused" })
      })
      yield* streaming({ url: node.streamUrl, password: signToken(60) })(test)
    })
  )
}
