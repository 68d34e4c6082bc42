import { inspect } from "node:util"
import { FetchHttpClient } from "@effect/platform"
import { expect, it } from "@effect/vitest"
import { Cause, Config, ConfigProvider, Effect, Layer, Logger, LogLevel, Schedule, type Scope, Tracer } from "effect"
import { Channel, Connection, Consumer, Credentials, OAuth2, Publisher, Rpc, Tls, Topology } from "effect-rabbitmq"
import { faultProxy, recordEvents } from "../support/live.js"
import { eventually } from "../support/loopback.js"
import { PASSWORD, USER } from "../support/secureBroker.js"
import { CLIENT_SECRET, signToken, tokenServer } from "../support/tokenServer.js"
import { attemptFailed, certificates, mutualTls, node, on, recovered, strangers, tlsUrl } from "./setUp.js"

/** The paths at which a value holds one of the secrets, as text or as bytes, however deep or hidden. */
const leaksOf = (root: unknown, secrets: ReadonlyArray<string>): Array<string> => {
  const spellings = secrets.flatMap((secret) => [secret, encodeURIComponent(secret)])
  const paths = new Map<unknown, string>([[root, "root"]])
  const leaks: Array<string> = []
  for (const [value, path] of paths) {
    if (typeof value === "string" || ArrayBuffer.isView(value)) {
      const text = typeof value === "string" ? value : Buffer.from(value.buffer, value.byteOffset, value.byteLength)
      if (spellings.some((secret) => text.includes(secret))) leaks.push(path)
    } else if (typeof value === "object" && value !== null) {
      const own = Reflect.ownKeys(value).map((key) => [key, Object.getOwnPropertyDescriptor(value, key)?.value])
      const held = value instanceof Map || value instanceof Set ? [["entries", [...value]]] : []
      for (const [key, each] of [...own, ...held]) if (!paths.has(each)) paths.set(each, `${path}.${String(key)}`)
    }
  }
  return leaks
}

const printed = (value: unknown) => [inspect(value, { depth: 6 }), String(value), value instanceof Error && value.stack]

/** Runs a scene with every log and span recorded, and searches those and what it returns. */
const search = <E>(
  scene: Effect.Effect<ReadonlyArray<unknown>, E, Scope.Scope>,
  secrets: () => ReadonlyArray<string>
) =>
  Effect.gen(function* () {
    const [logs, spans]: [Array<string>, Array<Tracer.Span>] = [[], []]
    const native = yield* Effect.tracer
    const tracer = Tracer.make({
      context: (run, fiber) => native.context(run, fiber),
      span: (...args) => spans[spans.push(native.span(...args)) - 1]!
    })
    const logger = Logger.map(Logger.jsonLogger, (line) => void logs.push(line))
    const leaks = yield* scene.pipe(
      // While the services are still open.
      Effect.map((values) => leaksOf([values, values.map(printed)], secrets())),
      Effect.scoped,
      Effect.withSpan("scene"),
      Effect.withTracer(tracer),
      Logger.withMinimumLogLevel(LogLevel.All),
      Effect.provide(Logger.replace(Logger.defaultLogger, logger))
    )
    expect([...leaks, ...leaksOf({ logs, spans }, secrets())]).toEqual([])
    return { logs, spans }
  })

/** Uses every kind of service and handle, through an outage. */
const everything = (options: Connection.Options, target: number, url: (port: number) => string) =>
  Effect.gen(function* () {
    const proxy = yield* faultProxy(target)
    const layer = Connection.layer({ ...options, url: url(proxy.port), recovery: { schedule: Schedule.spaced(20) } })
    const context = yield* Layer.build(layer)
    const connection = yield* Effect.provide(Connection.Connection, context)
    const events = yield* recordEvents(connection)
    const values = yield* Effect.gen(function* () {
      const [queue, idle] = [yield* Topology.temporaryQueue(), yield* Topology.temporaryQueue()]
      const [publisher, channel] = [yield* Publisher.make(), yield* Channel.make()]
      const deliveries: Array<unknown> = []
      const failing = (delivery: unknown) => Effect.fail(deliveries.push(delivery))
      const consumer = yield* Consumer.start(queue, failing, { onFailure: "reject" })
      const receipt = yield* publisher.send({ routingKey: queue.name, body: "hello" })
      yield* eventually(() => deliveries.length > 0)
      const handles = [queue, yield* Topology.checkExchange("amq.topic"), yield* channel.consume(idle), consumer]
      const errors = [
        yield* Effect.flip(publisher.publish({ routingKey: "nowhere", body: "" })),
        yield* Effect.flip(Topology.checkQueue("missing"))
      ]
      return [publisher, channel, receipt, yield* Rpc.client(), ...handles, ...deliveries, ...errors]
    }).pipe(on(connection))
    yield* Effect.promise(() => proxy.refuse())
    proxy.cut()
    yield* attemptFailed(events, "ConnectionFailed")
    const state = yield* connection.state
    yield* Effect.promise(() => proxy.accept())
    yield* recovered(events)
    return [layer, context, connection, yield* connection.info, state, ...events, ...values]
  })

const failureOf = <E, R>(attempt: Effect.Effect<unknown, E, R>) =>
  attempt.pipe(
    Effect.withSpan("attempt"),
    Effect.tapErrorCause(Effect.logError),
    Effect.sandbox,
    Effect.flip,
    Effect.map((cause) => {
      expect(Cause.isFailType(cause), Cause.pretty(cause)).toBe(true)
      const error = Cause.squash(cause)
      return [cause, Cause.pretty(cause, { renderErrorCause: true }), JSON.stringify(error), printed(error)]
    })
  )

const withPassword = (port: number) => `amqp://${USER}:${encodeURIComponent(PASSWORD)}@127.0.0.1:${port}`
const secondLine = (pem: string) => pem.split("\n")[2]!

export const secretTests = () => {
  it("by a search that finds one where there is one", () => {
    const hidden = Object.defineProperty({}, Symbol("key"), { value: new Map([[1, Buffer.from(`\0${PASSWORD}`)]]) })
    expect(leaksOf([hidden, new Error("", { cause: withPassword(1) })], [PASSWORD])).toHaveLength(2)
  })

  it.live("of a password in the URL", () =>
    Effect.gen(function* () {
      const { logs, spans } = yield* search(everything({}, node.port, withPassword), () => [PASSWORD])
      expect(logs.join()).toContain("Reconnecting")
      expect(spans.length).toBeGreaterThan(2)
    })
  )

  it.live("of a key or its passphrase", () => {
    const key = certificates.encryptedKey(certificates.client, "s3cret-phrase")
    const scene = everything({ tls: { ...mutualTls, key, passphrase: "s3cret-phrase" } }, node.tlsPort, tlsUrl)
    return search(scene, () => ["s3cret", secondLine(key), secondLine(mutualTls.key)])
  })

  it.scopedLive("of a token, a refresh token or the client's secret", () =>
    Effect.gen(function* () {
      const server = yield* tokenServer({ lifetimeSeconds: 60, givesRefreshTokens: true })
      const byHand = signToken(60)
      const scene = Effect.gen(function* () {
        const credentials = yield* Effect.provide(OAuth2.clientCredentials(server.options), FetchHttpClient.layer)
        const values = yield* everything({ credentials }, node.port, (port) => `amqp://127.0.0.1:${port}`)
        const connection = yield* Connection.make({ url: node.url, credentials, recovery: false })
        yield* connection.updateSecret(byHand)
        const refused = yield* failureOf(connection.updateSecret("s3cret"))
        return [credentials, connection, refused, yield* connection.state, ...values]
      })
      yield* search(scene, () => [CLIENT_SECRET, "s3cret", byHand, ...server.accessTokens, ...server.refreshTokens])
    })
  )

  it.live("of a connection that fails", () => {
    const address = `127.0.0.1:${node.port}`
    const tls = (change: Tls.Options) => ({ url: tlsUrl(), tls: { ...mutualTls, ...change } })
    const attempts: ReadonlyArray<Connection.Options> = [
      { url: `amqp://${USER}:s3cret@${address}` },
      { url: `${withPassword(node.port)}/missing` },
      { url: withPassword(node.tlsPort) },
      { url: `amqp://${USER}:s3cret/@#?@${address}` },
      { url: `amqp://${USER}:s3cret%zz@${address}` },
      { url: `http://${USER}:s3cret@${address}` },
      { url: `${tlsUrl()}?password=s3cret&heartbeat=soon` },
      { host: `${USER}:s3cret@127.0.0.1`, port: node.port },
      { url: node.url, password: "s3cret", mechanism: "EXTERNAL" },
      { url: node.url, credentials: Credentials.fixed({ secret: "s3cret" }) },
      { url: node.url, password: `s3cret${"x".repeat(200_000)}` },
      tls({ ca: strangers.ca.cert, passphrase: "s3cret" }),
      tls({ key: strangers.client.key }),
      tls({ cert: mutualTls.key }),
      tls({ key: Tls.file(mutualTls.key) }),
      tls({ key: certificates.encryptedKey(certificates.client, "right"), passphrase: "s3cret" })
    ]
    const misconfigured = Effect.withConfigProvider(
      Layer.build(Connection.layerConfig({ url: Config.redacted("URL") })),
      ConfigProvider.fromJson({ URL: `amqp://${USER}:s3cret@127.0.0.1:port` })
    )
    const scene = Effect.forEach([...attempts.map(Connection.make), misconfigured], failureOf<unknown, Scope.Scope>, {
      concurrency: "unbounded"
    })
    return search(scene, () => ["s3cret", PASSWORD, secondLine(mutualTls.key), secondLine(strangers.client.key)])
  })
}
