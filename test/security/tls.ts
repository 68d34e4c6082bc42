import * as Net from "node:net"
import * as NodeTls from "node:tls"
import { expect, it } from "@effect/vitest"
import { Effect, Redacted, Schedule } from "effect"
import { type AmqpError, Connection, Tls, Topology } from "effect-rabbitmq"
import type { Identity } from "../support/certificates.js"
import { faultProxy, recordEvents } from "../support/live.js"
import { listen, recordLogs } from "../support/loopback.js"
import { USER } from "../support/secureBroker.js"
import {
  attemptFailed,
  certificates,
  connect,
  echoAs,
  loginOf,
  mutualTls,
  node,
  on,
  recovered,
  refusal,
  strangers,
  tlsUrl
} from "./setUp.js"

const { ca, client } = certificates

/** Ends TLS in front of the broker's plain port, as a load balancer does, and notes each SNI name. */
const terminator = ({ cert, key }: Identity) =>
  Effect.gen(function* () {
    const names: Array<string | false | null> = []
    const server = NodeTls.createServer({ cert, key }, (socket) => {
      names.push(socket.servername)
      const upstream = Net.connect(node.port, "127.0.0.1").on("error", () => socket.destroy())
      socket.on("close", () => upstream.destroy())
      socket.pipe(upstream).pipe(socket)
    })
    return { names, port: (yield* listen(server, true)).endpoint.port }
  })

const identityOf = ({ cert, key }: Identity) => ({ ...mutualTls, cert, key })

export const tlsTests = () => {
  const forms: ReadonlyArray<[string, Tls.Options]> = [
    ["PEM text", mutualTls],
    ["files", { ca: Tls.file(ca.certFile), cert: Tls.file(client.certFile), key: Tls.file(client.keyFile) }],
    ["an encrypted key", { ...mutualTls, key: certificates.encryptedKey(client, "word"), passphrase: "word" }],
    ["PKCS#12", { ca: ca.cert, pkcs12: certificates.pkcs12(client, "word"), passphrase: Redacted.make("word") }],
    ["TLS 1.2", { ...mutualTls, maxVersion: "TLSv1.2" }],
    ["TLS 1.3", { ...mutualTls, minVersion: "TLSv1.3" }]
  ]
  it.scopedLive.each(forms)("connects with %s", ([, tls]) =>
    Effect.map(loginOf({ url: tlsUrl(), tls }, USER), (user) => expect(user).toBe(USER))
  )

  it.scopedLive("takes its files from the URL", () =>
    Effect.gen(function* () {
      const files = new URLSearchParams({ cacertfile: ca.certFile, certfile: client.certFile, keyfile: client.keyFile })
      expect(yield* loginOf({ url: `${tlsUrl()}?${files}` }, USER)).toBe(USER)
    })
  )

  it.scopedLive("is turned on by its options when there is no URL, and carries a large zero-copy body", () =>
    Effect.gen(function* () {
      const connection = yield* connect({ host: "127.0.0.1", port: node.tlsPort, tls: mutualTls })
      expect((yield* connection.info).endpoint).toBe(tlsUrl())
      const queue = yield* on(connection)(Topology.temporaryQueue())
      const body = Buffer.alloc(2_000_000, "0123456")
      yield* queue.publish({ body, release: () => body.fill(0) })
      const delivery = yield* Effect.flatten(queue.get())
      expect(Buffer.alloc(2_000_000, "0123456").equals(delivery.body)).toBe(true)
    })
  )

  const failures: ReadonlyArray<[string, AmqpError.TlsProblem, Tls.Options]> = [
    ["the system's trust store", "UnknownCa", { ...mutualTls, ca: undefined }],
    ["another authority", "UnknownCa", { ...mutualTls, ca: strangers.ca.cert }],
    ["another name", "WrongName", { ...mutualTls, serverName: "other.test" }],
    ["no client certificate", "ClientCertificateRequired", { ca: ca.cert }],
    ["no client certificate on TLS 1.2", "ClientCertificateRequired", { ca: ca.cert, maxVersion: "TLSv1.2" }],
    ["a stranger's client certificate", "ClientCertificateRequired", identityOf(strangers.client)],
    ["an expired client certificate", "Expired", identityOf(certificates.issue(USER, { isExpired: true }))]
  ]
  it.scopedLive.each(failures)("with %s fails as %s", ([, problem, tls]) =>
    Effect.map(refusal({ url: tlsUrl(), tls }), (error) =>
      expect(error, error.message).toMatchObject({ _tag: "ConnectionFailed", reason: "Tls", tls: problem })
    )
  )

  it.scopedLive("tells of a broker's certificate that has expired, or is for another host", () =>
    Effect.gen(function* () {
      const problemWith = (identity: Identity) =>
        Effect.flatMap(terminator(identity), ({ port }) => refusal({ url: tlsUrl(port), tls: { ca: ca.cert } }))
      const expired = certificates.issue("old", { hosts: ["127.0.0.1"], isExpired: true })
      expect(yield* problemWith(expired)).toMatchObject({ tls: "Expired" })
      const other = certificates.issue("other", { hosts: ["other.test"] })
      expect(yield* problemWith(other)).toMatchObject({ tls: "WrongName" })
    })
  )

  it.scopedLive("tells of the plain port", () =>
    Effect.map(refusal({ url: tlsUrl(node.port), tls: mutualTls }), (error) =>
      expect(error, error.message).toMatchObject({ reason: "Tls", tls: "PlainPort" })
    )
  )

  it.scopedLive("suggests amqps:// for the TLS port", () =>
    Effect.map(refusal({ url: `amqp://127.0.0.1:${node.tlsPort}` }), (error) =>
      expect(error).toMatchObject({ _tag: "ConnectionFailed", message: expect.stringContaining("amqps://") })
    )
  )

  it.scopedLive("never falls back on plain text", () =>
    Effect.gen(function* () {
      const proxy = yield* faultProxy(node.port)
      const urls = [proxy.url, [tlsUrl(), proxy.url], Effect.succeed(proxy.url)]
      for (const url of urls) expect(yield* refusal({ url, tls: mutualTls })).toMatchObject({ field: "tls" })
      expect(yield* refusal({ url: `${proxy.url}?cacertfile=${ca.certFile}` })).toMatchObject({ _tag: "InvalidInput" })
      expect(proxy.accepted).toBe(0)
    })
  )

  it.scopedLive("skips verification on request, with a warning", () =>
    Effect.gen(function* () {
      const logs: Array<string> = []
      const tls = { ...mutualTls, ca: undefined, dangerouslySkipVerification: true }
      yield* recordLogs(logs)(Connection.make({ url: tlsUrl(), tls }))
      expect(logs).toEqual([expect.stringMatching(/^WARN .*verif/i)])
    })
  )

  it.scopedLive("sends SNI for names only, and for the host that it is trying", () =>
    Effect.gen(function* () {
      const hosts = ["localhost", "127.0.0.1", "broker.test"]
      const { names, port } = yield* terminator(certificates.issue("front", { hosts }))
      const away = yield* faultProxy(node.tlsPort)
      yield* Effect.promise(() => away.refuse())
      const byName = (port: number) => `amqps://localhost:${port}`
      yield* connect({ url: [tlsUrl(away.port), byName(port)], tls: { ca: ca.cert } })
      yield* connect({ url: [byName(away.port), tlsUrl(port)], tls: { ca: ca.cert } })
      yield* connect({ url: tlsUrl(port), tls: { ca: ca.cert, serverName: "broker.test" } })
      expect(names).toEqual(["localhost", false, "broker.test"])
    })
  )

  it.scopedLive("takes rotated files on a reconnect, and outlasts a rotation that is half done", () =>
    Effect.gen(function* () {
      const proxy = yield* faultProxy(node.tlsPort)
      const cert = Tls.file(certificates.write("rotating.pem", client.cert))
      const key = Tls.file(certificates.write("rotating.key", client.key))
      const recovery = { schedule: Schedule.spaced("20 millis") }
      const connection = yield* connect({ url: tlsUrl(proxy.port), tls: { ca: ca.cert, cert, key }, recovery })
      const events = yield* recordEvents(connection)
      expect(yield* echoAs(connection, USER)).toBe(USER)

      const next = certificates.issue("guest")
      certificates.write("rotating.pem", next.cert)
      proxy.cut()
      yield* attemptFailed(events, "InvalidInput")
      certificates.write("rotating.key", next.key)
      yield* recovered(events)
      expect(yield* echoAs(connection, "guest")).toBe("guest")
    })
  )
}
