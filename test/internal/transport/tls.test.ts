import { createPrivateKey, X509Certificate } from "node:crypto"
import * as Net from "node:net"
import * as NodeTls from "node:tls"
import { FileSystem } from "@effect/platform"
import { afterAll, afterEach, describe, expect, it } from "@effect/vitest"
import { Effect, Redacted } from "effect"
import { vi } from "vitest"
import { connectFailure } from "../../../src/internal/transport/connectFailure.js"
import { dialNode } from "../../../src/internal/transport/nodePipe.js"
import type { Endpoint } from "../../../src/internal/transport/pipe.js"
import * as Tls from "../../../src/Tls.js"
import { Certificates } from "../../support/certificates.js"
import { dump, eventually, listen, Recorder, recordLogs } from "../../support/loopback.js"

const certificates = new Certificates()
const { client, server } = certificates
const ca = certificates.ca.cert
const keyLine = client.key.split("\n")[2]!
afterAll(() => certificates.remove())
afterEach(() => void vi.unstubAllEnvs())

/** Tells each client the server name and the certificate that it saw. */
const serve = (options: NodeTls.TlsOptions = {}) => {
  const tell = (socket: NodeTls.TLSSocket & { readonly servername?: unknown }) =>
    socket.end(`${String(socket.servername)} ${socket.getPeerX509Certificate()?.subject ?? "anonymous"}`)
  return Effect.map(listen(NodeTls.createServer({ ...server, ca, ...options }, tell), true), (it) => it.endpoint)
}

const mutual = { requestCert: true, rejectUnauthorized: true }

const greeting = (endpoint: Endpoint, options: Tls.Options | undefined, dial = dialNode(options)) =>
  Effect.gen(function* () {
    const recorder = new Recorder()
    yield* dial(endpoint, recorder)
    yield* eventually(() => recorder.size > 0 || recorder.endings.length > 0)
    return recorder.size > 0 ? recorder.bytes.toString() : yield* connectFailure(endpoint, recorder.endings[0])
  }).pipe(Effect.scoped)

describe("the server's name", () => {
  it.scopedLive("is sent for names only, and can be overridden", () =>
    Effect.gen(function* () {
      const byAddress = yield* serve()
      const byName = { ...byAddress, host: "localhost" }
      expect(yield* greeting(byName, { ca })).toBe("localhost anonymous")
      expect(yield* greeting(byAddress, { ca })).toBe("false anonymous")
      expect(yield* greeting(byAddress, { ca, serverName: "localhost." })).toBe("localhost anonymous")
      expect(yield* greeting(byName, { ca, serverName: "127.0.0.1" })).toBe("false anonymous")
      expect(yield* greeting(byName, { ca, serverName: "" })).toBe("false anonymous")
    })
  )

  it.scopedLive("must be in the certificate", () =>
    Effect.gen(function* () {
      const endpoint = yield* serve(certificates.issue("other", { hosts: ["other.test"] }))
      for (const serverName of [undefined, "", "wrong.test"]) {
        const error = yield* Effect.flip(greeting(endpoint, { ca, serverName }))
        expect(error).toMatchObject({ reason: "Tls", tls: "WrongName" })
        expect(error.message).toContain("tls.serverName")
      }
      expect(yield* greeting(endpoint, { ca, serverName: "other.test" })).toBe("other.test anonymous")
    })
  )
})

describe("trust", () => {
  it.scopedLive("is not given to an unknown authority, whatever NODE_TLS_REJECT_UNAUTHORIZED says", () =>
    Effect.gen(function* () {
      vi.stubEnv("NODE_TLS_REJECT_UNAUTHORIZED", "0")
      expect(yield* Effect.flip(greeting(yield* serve(), undefined))).toMatchObject({ tls: "UnknownCa" })
    })
  )

  it.scopedLive("comes from the system's store if no authority is given", () =>
    Effect.gen(function* () {
      vi.stubEnv("SSL_CERT_FILE", certificates.ca.certFile)
      vi.resetModules()
      const fresh = yield* Effect.promise(() => import("../../../src/internal/transport/nodePipe.js"))
      expect(yield* greeting(yield* serve(), undefined, fresh.dialNode(undefined))).toBe("false anonymous")
    })
  )

  it.scopedLive("is not given to an authority that comes with the client's certificate", () =>
    Effect.gen(function* () {
      const endpoint = yield* serve()
      const pkcs12 = certificates.pkcs12(client, "", "-certfile", certificates.ca.certFile)
      for (const identity of [{ pkcs12 }, { cert: client.cert + ca, key: client.key }]) {
        for (const trusted of [undefined, NodeTls.rootCertificates[0]]) {
          expect(yield* Effect.flip(greeting(endpoint, { ...identity, ca: trusted }))).toMatchObject({
            tls: "UnknownCa"
          })
        }
      }
    })
  )

  it.scopedLive("can be skipped, with a warning", () =>
    Effect.gen(function* () {
      const logs: Array<string> = []
      yield* greeting(yield* serve(), { dangerouslySkipVerification: true }).pipe(recordLogs(logs))
      expect(logs).toEqual([expect.stringMatching(/^WARN .*not verified/)])
    })
  )
})

describe("a failure is named", () => {
  const expired = certificates.issue("localhost", { hosts: ["127.0.0.1"], isExpired: true })
  const cases: ReadonlyArray<readonly [string, NodeTls.TlsOptions, Tls.Options, string]> = [
    ["an expired certificate", expired, {}, "Expired"],
    ["no client certificate, TLS 1.3", mutual, {}, "ClientCertificateRequired"],
    ["no client certificate, TLS 1.2", mutual, { maxVersion: "TLSv1.2" }, "ClientCertificateRequired"],
    ["no common version", { maxVersion: "TLSv1.2" }, { minVersion: "TLSv1.3" }, "Other"]
  ]
  it.scopedLive.each(cases)("for %s", ([, serverOptions, options, tls]) =>
    Effect.gen(function* () {
      const error = yield* Effect.flip(greeting(yield* serve(serverOptions), { ca, ...options }))
      expect(error).toMatchObject({ reason: "Tls", tls })
    })
  )

  const plainPorts: ReadonlyArray<readonly [string, (socket: Net.Socket) => void]> = [
    ["sends its protocol header", (socket) => socket.end("AMQP\x00\x00\x09\x01")],
    ["hangs up", (socket) => socket.end()],
    ["resets", (socket) => socket.resetAndDestroy()]
  ]
  it.scopedLive.each(plainPorts)("for a plain port that %s", ([, answer]) =>
    Effect.gen(function* () {
      const plain = Net.createServer((socket) => socket.once("data", () => answer(socket)))
      const { endpoint } = yield* listen(plain, true)
      const error = yield* Effect.flip(greeting(endpoint, { ca, cert: client.cert, key: client.key }))
      expect(error).toMatchObject({ reason: "Tls", tls: "PlainPort" })
      expect(dump(error)).not.toContain(keyLine)
    })
  )

  it.each([
    ["ENOTFOUND", "Unreachable", undefined],
    ["EHOSTUNREACH", "Unreachable", undefined],
    ["ETIMEDOUT", "Timeout", undefined],
    ["EPIPE", "Closed", undefined],
    ["ERR_SSL_TLSV1_ALERT_UNKNOWN_CA", "Tls", "ClientCertificateRequired"],
    ["ERR_SSL_SSLV3_ALERT_CERTIFICATE_EXPIRED", "Tls", "Expired"],
    ["CERT_REVOKED", "Tls", "Other"],
    [undefined, "Closed", undefined]
  ])("for %s", (code, reason, tls) => {
    const error = connectFailure({ host: "::1", port: 1, tls: true }, code && Object.assign(new Error(code), { code }))
    expect([error.endpoint, error.reason, error.tls]).toEqual(["amqps://[::1]:1", reason, tls])
  })
})

describe("the client's certificate", () => {
  const passphrase = "open s3same"
  const pkcs12 = certificates.pkcs12(client, passphrase)
  const encrypted = certificates.encryptedKey(client, passphrase)
  const traditional = certificates.encryptedKey(client, passphrase, "traditional")

  const forms: ReadonlyArray<readonly [string, Tls.Options]> = [
    ["text", { cert: client.cert, key: Redacted.make(client.key) }],
    [
      "files",
      {
        ca: [client.cert, Tls.file(certificates.ca.certFile)],
        cert: Tls.file(client.certFile),
        key: Tls.file(client.keyFile)
      }
    ],
    ["one text, in any order", { cert: ca + client.key + client.cert }],
    ["an encrypted key", { cert: client.cert, key: encrypted, passphrase: Redacted.make(passphrase) }],
    ["PKCS#12", { pkcs12: Redacted.make(pkcs12), passphrase }],
    ["PKCS#12 in base64", { pkcs12: pkcs12.toString("base64"), passphrase }],
    [
      "DER",
      {
        cert: new X509Certificate(client.cert).raw,
        key: createPrivateKey(client.key).export({ type: "sec1", format: "der" })
      }
    ]
  ]
  const savedAs: Readonly<Record<string, (pem: string) => string | Uint8Array>> = {
    "a BOM and CRLF": (pem) => Buffer.from(`\uFEFF${pem.replaceAll("\n", "\r\n")}`),
    "UTF-16": (pem) => Buffer.from(`\uFEFF${pem}`, "utf16le"),
    "big-endian UTF-16": (pem) => Buffer.from(`\uFEFF${pem}`, "utf16le").swap16(),
    indentation: (pem) => `Bag Attributes\n${pem.replace(/^/gm, " \t ")}`,
    "escaped line breaks": (pem) => JSON.stringify(pem.replaceAll("\n", "\r\n")),
    "one line": (pem) => pem.replaceAll("\n", " "),
    base64: (pem) => btoa(pem)
  }
  const variants = Object.entries(savedAs).map(
    ([name, save]) =>
      [`PEM with ${name}`, { ca: save(ca), cert: save(client.cert), key: save(traditional), passphrase }] as const
  )

  it.scopedLive.each([...forms, ...variants])("can be %s", ([, options]) =>
    Effect.gen(function* () {
      expect(yield* greeting(yield* serve(mutual), { ca, ...options })).toBe("false CN=client")
    })
  )

  const indirect = certificates.issueIndirectly("indirect")
  it.scopedLive.each([
    ["AES-256-CBC", "pässwörd €"],
    ["AES-128-CBC", ""],
    ["CAMELLIA-256-CBC", passphrase],
    ["PBE-SHA1-3DES", "pässwörd €".repeat(5)],
    ["PBE-SHA1-3DES", ""],
    ["PBE-SHA1-2DES", passphrase],
    ["NONE", passphrase]
  ] as const)("is sent with its chain from PKCS#12 under %s and the passphrase %j", ([cipher, passphrase]) =>
    Effect.gen(function* () {
      const flags = ["-certfile", indirect.intermediate.certFile, "-keypbe", cipher, "-certpbe", cipher]
      const pkcs12 = certificates.pkcs12(indirect.client, passphrase, ...flags)
      expect(yield* greeting(yield* serve(mutual), { ca, pkcs12, passphrase })).toBe("false CN=indirect")
    })
  )

  it.scopedLive("is read again for each dial", () =>
    Effect.gen(function* () {
      const endpoint = yield* serve(mutual)
      const dial = dialNode({ ca, cert: Tls.file(certificates.write("rotating.pem", client.cert + client.key)) })
      expect(yield* greeting(endpoint, undefined, dial)).toBe("false CN=client")
      const next = certificates.issue("next")
      certificates.write("rotating.pem", next.cert + next.key)
      expect(yield* greeting(endpoint, undefined, dial)).toBe("false CN=next")
    })
  )

  it.scopedLive("is read through the FileSystem service if there is one", () =>
    Effect.gen(function* () {
      const files = FileSystem.layerNoop({ readFile: () => Effect.succeed(Buffer.from(client.cert + client.key)) })
      const greeted = greeting(yield* serve(mutual), { ca, cert: Tls.file("in-memory.pem") })
      expect(yield* Effect.provide(greeted, files)).toBe("false CN=client")
    })
  )

  const { cert, key } = client
  const refused: ReadonlyArray<readonly [string, string, Tls.Options]> = [
    ["tls.ca", "ENOENT", { ca: Tls.file(`${certificates.dir}/missing.pem`) }],
    ["tls.ca", "Tls.file", { ca: certificates.ca.certFile }],
    ["tls.ca", "empty", { ca: "" }],
    ["tls.ca", "empty", { ca: [] }],
    ["tls.ca[1]", "malformed", { ca: [ca, ca.slice(0, 200)] }],
    ["tls.cert", "holds a private key", { cert: key, key: cert }],
    ["tls.cert", "needed", { key }],
    ["tls.key", "needed", { cert }],
    ["tls.key", "malformed", { cert, key: key.slice(0, 180) }],
    ["tls.key", "does not belong", { cert: server.cert, key }],
    ["tls.key", "takes a path", { cert, key: Tls.file(key) }],
    ["tls.passphrase", "needed", { cert, key: encrypted }],
    ["tls.passphrase", "does not decrypt", { cert, key: traditional, passphrase: "wrong s3same" }],
    ["tls.passphrase", "does not decrypt", { pkcs12, passphrase: "wrong s3same" }],
    ["tls.pkcs12", "archive", { pkcs12: key }],
    ["tls.pkcs12", "one or the other", { pkcs12, cert }],
    ["tls.minVersion", "above", { minVersion: "TLSv1.3", maxVersion: "TLSv1.2" }],
    ["tls.dangerouslySkipVerification", "true, false", { dangerouslySkipVerification: "false" as never }]
  ]
  it.scopedLive.each(refused)("is refused before dialling: %s, %s", ([field, problem, options]) =>
    Effect.gen(function* () {
      const { endpoint, sockets } = yield* listen(Net.createServer(), true)
      const error = yield* Effect.flip(greeting(endpoint, { ca, ...options }))
      expect(error).toMatchObject({ _tag: "InvalidInput", field })
      expect(error.message).toContain(problem)
      for (const secret of [keyLine, "s3same"]) expect(dump(error)).not.toContain(secret)
      expect(sockets).toEqual([])
    })
  )
})

it.scopedLive("TLS options never give a plain connection", () =>
  Effect.gen(function* () {
    const { endpoint } = yield* listen(Net.createServer())
    expect(yield* Effect.flip(greeting(endpoint, { ca }))).toMatchObject({ _tag: "InvalidInput", field: "tls" })
  })
)
