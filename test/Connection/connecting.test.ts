import { createServer, type Socket } from "node:net"
import { describe, expect, it } from "@effect/vitest"
import { Config, ConfigProvider, Effect, Fiber, Redacted, Schedule } from "effect"
import { Connection, Topology } from "effect-rabbitmq"
import { connected, faultProxy, quietly, uniqueName } from "../support/live.js"
import { dump, eventually, listen } from "../support/loopback.js"
import { connectError, withPeer } from "../support/requests.js"
import { ScriptedPeer } from "../support/ScriptedPeer.js"
import { atLeast, broker } from "../support/sharedBroker.js"

const info = Effect.flatMap(Connection.Connection, (connection) => connection.info)
const at = (login = "", path = "") => `amqp://${login}127.0.0.1:${broker.port}${path}`
const ctl = (...args: Array<string>) => Effect.promise(() => broker.ctl(...args))

describe.concurrent("with a real broker", () => {
  it.scopedLive("agrees on the defaults, and tells what the broker is", () =>
    Effect.map(connected()(info), (agreed) => {
      expect(agreed).toMatchObject({ endpoint: at(), frameMax: 131_072, channelMax: 2047, heartbeatSeconds: 60 })
      expect(agreed.serverProperties).toMatchObject({ product: "RabbitMQ", version: broker.version })
    })
  )

  it.scopedLive("takes no path, a bare slash and %2F for the default virtual host", () =>
    Effect.gen(function* () {
      for (const url of [at(), at("", "/"), at("", "/%2F"), ` ${at().toUpperCase()}\n`]) {
        expect((yield* connected({ url })(Topology.checkExchange("amq.topic"))).name).toBe("amq.topic")
      }
    })
  )

  it.scopedLive("takes settings as they come from the environment", () =>
    Effect.gen(function* () {
      const closed = yield* faultProxy()
      yield* Effect.promise(() => closed.refuse())
      const settings: Array<Connection.Options> = [
        { url: `"${at()}"\r` },
        { url: Redacted.make(`${closed.url}, ${at()}`) },
        { url: `amqp://guest:guest@127.0.0.1:${closed.port},127.0.0.1:${broker.port}//` },
        { url: at(), tls: { ca: undefined, cert: "", passphrase: Redacted.make("") } }
      ]
      for (const each of settings) expect((yield* connected(each)(info)).endpoint).toBe(at())
      for (const tls of [{}, { ca: "a certificate", cert: undefined }]) {
        expect(yield* connectError({ url: at(), tls })).toMatchObject({ _tag: "InvalidInput", field: "tls" })
      }
    })
  )

  it.scopedLive("takes a URL object, bare or redacted", () =>
    Effect.gen(function* () {
      const url = new URL(at("guest:guest@", "/%2F?heartbeat=7"))
      for (const each of [url, Redacted.make(url), [url]]) {
        expect(yield* connected({ url: each })(info)).toMatchObject({ endpoint: at(), heartbeatSeconds: 7 })
      }
    })
  )

  it.scopedLive("reports a refusal with the broker's words, after one attempt", () =>
    Effect.gen(function* () {
      const proxy = yield* faultProxy()
      const missing = yield* connectError({ url: `${proxy.url}/%2Fa` })
      expect(missing).toMatchObject({ _tag: "ConnectionFailed", reason: "VirtualHost", replyCode: 530 })
      expect(missing.message).toContain("vhost /a not found")
      const wrong = yield* connectError({ url: proxy.url, password: "hunter2" })
      expect(wrong).toMatchObject({ _tag: "AuthenticationFailed", replyCode: 403 })
      expect(dump(wrong)).not.toContain("hunter2")
      expect(proxy.accepted).toBe(2)
    })
  )

  it.scopedLive("logs in with special characters, decoded exactly once", () =>
    Effect.gen(function* () {
      const [username, password] = [uniqueName("a:b"), "@#?/%41+é"]
      const url = at(`${encodeURIComponent(username)}:${encodeURIComponent(password)}@`)
      const bytes = (text: string) => `<<${Buffer.from(text).join()}>>`
      const user = bytes(username)
      yield* ctl("eval", `rabbit_auth_backend_internal:add_user(${user}, ${bytes(password)}, <<"test">>).`)
      // Getting as far as the virtual host, for which it has no permissions, shows that the login was accepted.
      for (const options of [{ url }, { host: "127.0.0.1", port: broker.port, username, password }]) {
        expect(yield* connectError(options)).toMatchObject({ reason: "VirtualHost", replyCode: 530 })
      }
      const unencoded = yield* connectError({ url: at(`${username}:${password}@`) })
      expect(unencoded).toMatchObject({ _tag: "InvalidInput", field: "url" })
      expect(dump(unencoded)).not.toContain("%41")
    })
  )

  it.scopedLive.runIf(atLeast("4.1"))("says so when the frame size is too small for the broker", () =>
    Effect.map(connectError({ url: broker.url, frameMax: 4096 }), (error) => expect(error.message).toMatch(/8192/))
  )

  it.scopedLive("reads its options from the configuration", () =>
    Effect.gen(function* () {
      const provider = ConfigProvider.fromJson({ URL: broker.url, BEAT: "7 seconds" })
      const read = (options: Parameters<typeof Connection.layerConfig>[0]) =>
        info.pipe(Effect.provide(Connection.layerConfig(options)), Effect.withConfigProvider(provider))
      const each = { url: Config.redacted("URL"), heartbeat: Config.duration("BEAT") }
      expect(yield* read({ ...each, channelMax: 9 })).toMatchObject({ heartbeatSeconds: 7, channelMax: 9 })
      expect(yield* read(Config.all(each))).toMatchObject({ heartbeatSeconds: 7 })
      expect(yield* Effect.flip(read({ url: Config.redacted("ABSENT") }))).toMatchObject({ _tag: "ConfigError" })
    })
  )
})

describe("the handshake", () => {
  const offer = { frameMax: 65_536, channelMax: 100, heartbeat: 30 }
  const unlimited = { frameMax: 0, channelMax: 0, heartbeat: 0 }
  for (const [name, tune, query, options, expected] of [
    ["the broker's lower values", offer, "", {}, offer],
    ["its own where the broker sets none", unlimited, "", {}, { frameMax: 131_072, channelMax: 65_535, heartbeat: 60 }],
    [
      "the URL's",
      offer,
      "?heartbeat=5&channel_max=6&frame_max=9000",
      {},
      { frameMax: 9000, channelMax: 6, heartbeat: 5 }
    ],
    ["an option over the URL", offer, "?heartbeat=5", { ...unlimited }, { ...offer, heartbeat: 0 }]
  ] as const) {
    it.scopedLive(`tunes to ${name}`, () =>
      Effect.gen(function* () {
        const peer = yield* ScriptedPeer.make({ tune })
        yield* Connection.make({ url: Redacted.make(peer.url + query), ...options })
        expect((yield* peer.next("connection.tune-ok")).args).toEqual(expected)
      })
    )
  }

  it.scopedLive("announces the name, the properties and the virtual host, and closes in good order", () =>
    Effect.gen(function* () {
      const peer = yield* ScriptedPeer.make()
      const options = { url: peer.url, name: "billing", clientProperties: { team: "a" }, vhost: "v/1" }
      yield* connected(options)(Topology.checkQueue("q"))
      expect((yield* peer.next("connection.start-ok")).args.clientProperties).toMatchObject({
        product: "effect-rabbitmq",
        connection_name: "billing",
        team: "a",
        capabilities: { consumer_cancel_notify: true, "connection.blocked": true, authentication_failure_close: true }
      })
      expect((yield* peer.next("connection.open")).args.virtualHost).toBe("v/1")
      expect(peer.frames.slice(-2).map(({ name }) => name)).toEqual(["channel.close", "connection.close"])
      yield* peer.until(() => peer.connection.closed)
    })
  )

  for (const step of ["connection.start-ok", "connection.open"] as const) {
    it.scopedLive(`ends at its deadline, or when interrupted, if ${step} gets no answer`, () =>
      Effect.gen(function* () {
        const peer = yield* ScriptedPeer.make({ on: { [step]: () => {} } })
        const fiber = yield* Effect.fork(Connection.make({ url: peer.url }))
        yield* peer.next(step)
        yield* Fiber.interrupt(fiber)
        expect(yield* connectError({ url: peer.url, connectTimeout: 100 })).toMatchObject({ reason: "Timeout" })
        yield* peer.until(() => peer.connections.every(({ closed }) => closed))
      })
    )
  }

  it.scopedLive("is tried again only by `connectSchedule`", () =>
    Effect.gen(function* () {
      const peer = yield* ScriptedPeer.make()
      for (let n = 0; n < 3; n++) peer.once("connection.open", (_, connection) => connection.drop())
      expect(yield* connectError({ url: peer.url })).toMatchObject({ reason: "Closed" })
      yield* quietly(Connection.make({ url: peer.url, connectSchedule: Schedule.recurs(2) }))
      expect(peer.connections).toHaveLength(4)
    })
  )

  it.scopedLive("gives up on a close that gets no answer", () =>
    withPeer(
      (peer) =>
        Effect.gen(function* () {
          const connection = yield* Connection.Connection
          yield* Topology.checkQueue("q")
          peer.connection.mute()
          yield* Effect.all([connection.close, connection.close], { concurrency: 2 })
          expect(yield* connection.state).toMatchObject({ _tag: "Closed", cause: { closedBy: "application" } })
          yield* peer.until(() => peer.connection.closed)
        }),
      { closeTimeout: 50 }
    )
  )
})

describe("a port that does not speak AMQP", () => {
  const answer = (text: string) => (socket: Socket) => socket.write(Buffer.from(text, "latin1"))
  for (const [name, scheme, serve, reason, hint] of [
    ["stays silent", "amqp", () => {}, "Timeout", /port and the scheme/],
    ["stalls the TLS handshake", "amqps", () => {}, "Timeout", /TLS.*scheme/],
    ["speaks HTTP", "amqp", answer("HTTP/1.1 400 Bad Request\r\n\r\n"), "NotAmqp", /management port/],
    ["speaks TLS", "amqp", answer("\x15\x03\x03\x00\x02\x02\x0a"), "NotAmqp", /amqps:/],
    ["wants AMQP 1.0", "amqp", answer("AMQP\x00\x01\x00\x00"), "NotAmqp", /another version/],
    ["announces a frame of 4 GB", "amqp", answer("\x01\x00\x00\xff\xff\xff\xff"), "NotAmqp", /over the limit/],
    ["answers with less than a frame's prefix", "amqp", answer("-ERR\r\n"), "NotAmqp", /port and the scheme/],
    ["hangs up", "amqp", (socket: Socket) => socket.end(), "Closed", /plain AMQP port/]
  ] as const) {
    it.scopedLive(`is named as such if it ${name}`, () =>
      Effect.gen(function* () {
        const { endpoint, sockets } = yield* listen(createServer((socket) => void serve(socket.resume())))
        const url = `${scheme}://127.0.0.1:${endpoint.port}`
        const error = yield* connectError({ url, connectTimeout: reason === "Timeout" ? 500 : 5000 })
        expect(error).toMatchObject({ _tag: "ConnectionFailed", endpoint: url, reason })
        expect(error.message).toMatch(hint)
        yield* eventually(() => sockets.every((socket) => socket.destroyed))
      })
    )
  }

  it.scopedLive("is named as such if it refuses the connection", () =>
    Effect.gen(function* () {
      const proxy = yield* faultProxy()
      yield* Effect.promise(() => proxy.refuse())
      expect(yield* connectError({ url: proxy.url })).toMatchObject({ reason: "Refused" })
    })
  )
})

it.scopedLive("refuses a bad option by its name, without dialling", () =>
  Effect.gen(function* () {
    const peer = yield* ScriptedPeer.make()
    const fields = { url: undefined, host: "127.0.0.1", port: peer.port }
    const cases: ReadonlyArray<readonly [string, object]> = [
      ["url", { url: peer.url.replace("amqp", "http") }],
      ["url", { url: [] }],
      ["url", { url: 5672 }],
      ["url", { port: peer.port }],
      ["host", { ...fields, host: `127.0.0.1:${peer.port}` }],
      ["port", { ...fields, port: 65_536 }],
      ["vhost", { vhost: "x".repeat(256) }],
      ["username", { username: "a\0b" }],
      ["password", { password: Redacted.make("a\0b") }],
      ["password", { password: 1234 }],
      ["mechanism", { mechanism: "CRAM-MD5" }],
      ["mechanism", { mechanism: [] }],
      ["tls", { tls: true }],
      ["heartbeat", { heartbeat: 60 }],
      ["heartbeat", { heartbeat: "-1 seconds" }],
      ["frameMax", { frameMax: 100 }],
      ["channelMax", { channelMax: 65_536 }],
      ["maxMessageSize", { maxMessageSize: NaN }],
      ["connectTimeout", { connectTimeout: 0 }],
      ["requestTimeout", { requestTimeout: "soon" }],
      ["clientProperties.a", { clientProperties: { a: NaN } }]
    ]
    for (const [field, options] of cases) {
      const result = yield* Effect.merge(Effect.scoped(Connection.make({ url: peer.url, ...options })))
      expect.soft(result, field).toMatchObject({ _tag: "InvalidInput", field })
    }
    expect(peer.connections).toHaveLength(0)
  })
)

it.scopedLive("keeps the password out of the failure of a lookup", () =>
  Effect.gen(function* () {
    for (const bad of ["amqp://user:hunter2@host:port", "amqp://user:hunter2 too@host:port"]) {
      const fromConfig = Effect.withConfigProvider(Config.url("URL"), ConfigProvider.fromJson({ URL: bad }))
      for (const url of [Effect.try(() => new URL(bad)), fromConfig]) {
        const error = yield* connectError({ url })
        expect([error._tag, dump(error).includes("hunter2")]).toEqual(["ConnectionFailed", false])
      }
    }
  })
)

it.scopedLive("refuses an option of the wrong kind, which would otherwise be ignored", () =>
  Effect.gen(function* () {
    const wrong = { credentials: { secret: "secret" }, transport: {}, recovery: "false", connectSchedule: 3 }
    for (const [field, value] of Object.entries(wrong)) {
      expect(yield* connectError({ url: broker.url, [field]: value })).toMatchObject({ _tag: "InvalidInput", field })
    }
    const update = Effect.flatMap(Connection.Connection, (connection) => connection.updateSecret(undefined as never))
    expect(yield* Effect.flip(connected()(update))).toMatchObject({ _tag: "InvalidInput", field: "secret" })
  })
)
