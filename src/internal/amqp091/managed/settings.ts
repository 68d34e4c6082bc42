/** Checks a connection's options once, and turns URLs into the targets of an attempt. */
import * as Effect from "effect/Effect"
import * as Predicate from "effect/Predicate"
import * as Redacted from "effect/Redacted"
import * as Schedule from "effect/Schedule"
import { ConnectionFailed, type InvalidInput } from "../../../AmqpError.js"
import { ByteWriter } from "../../bytes/byteWriter.js"
import { type Source, SourceKey } from "../../credentials/provider.js"
import { mergeTables, type Table } from "../../data/table.js"
import { reveal, rootOf, scrub } from "../../errors/secrets.js"
import {
  checkChoice,
  checkCount,
  checkInteger,
  checkMillis,
  checkText,
  refuse,
  validate
} from "../../errors/validate.js"
import { backoff } from "../../reconnect/backoff.js"
import type { Host } from "../../reconnect/connector.js"
import type { ReconnectPolicy } from "../../reconnect/supervisor.js"
import { dialNode } from "../../transport/nodePipe.js"
import { describeEndpoint, DialKey } from "../../transport/pipe.js"
import { mergeTls } from "../../transport/tls/options.js"
import { type Address, type Mechanism, MECHANISMS, parseUrl } from "../../transport/url.js"
import type { Target } from "../raw/handshake.js"
import { writeTable } from "../wire/encodeTable.js"
import { MAX_FRAME_SIZE, MAX_MESSAGE_SIZE, MIN_FRAME_SIZE } from "../wire/protocol.js"
import type { ConnectionOptions, Filters, Urls } from "./options.js"

export interface Candidate extends Target, Host {}

export interface Settings extends ReconnectPolicy {
  readonly candidates: Effect.Effect<ReadonlyArray<Candidate>, ConnectionFailed | InvalidInput>
  readonly shuffle: boolean
  readonly sharesSocket: boolean
  readonly credentials: Source | undefined
  readonly filters: Filters
  readonly maxMessageSize: number
  readonly requestTimeoutMillis: number
  readonly closeTimeoutMillis: number
}

const DEFAULT_FRAME_MAX = 131_072
const MAX_SHORT = 0xffff
const none = (): boolean => false

const clientPropertiesOf = ({ clientProperties, name }: ConnectionOptions): Table => {
  writeTable(new ByteWriter(256), "clientProperties", clientProperties ?? {})
  return mergeTables({ product: "effect-rabbitmq", platform: `Node.js ${process.version}` }, clientProperties, {
    ...(name !== undefined && { connection_name: checkText("name", name) }),
    capabilities: {
      publisher_confirms: true,
      exchange_exchange_bindings: true,
      "basic.nack": true,
      consumer_cancel_notify: true,
      "connection.blocked": true,
      authentication_failure_close: true
    }
  })
}

const addressOfFields = ({ host = "localhost", port, tls }: ConnectionOptions): Address => {
  const defaults = parseUrl(tls ? "amqps://" : "amqp://")
  const bare = checkText("host", host)
    .trim()
    .replace(/^\[(.*)\]$/, "$1")
  if (!/^[^\s/@]+$/.test(bare) || /^[^:]*:[^:]*$/.test(bare)) {
    refuse("host", "must be a host name or an address alone. Give a URL as `url`, and a port as `port`")
  }
  const endpoint = { host: bare, port: checkCount("port", port ?? defaults.endpoint.port, MAX_SHORT), tls: !!tls }
  return { ...defaults, endpoint }
}

const addressesOf = (urls: Urls): Array<Address> => {
  const list = [urls].flat()
  if (list.length === 0) refuse("url", "must not be an empty list")
  return list.map((url) => {
    const bare: unknown = reveal(url)
    if (typeof bare === "string" || bare instanceof URL) return parseUrl(String(bare))
    return refuse("url", "must be a string or a URL, a Redacted of one, or a list of them")
  })
}

const heartbeatOf = ({ heartbeat }: ConnectionOptions, address: Address): number => {
  if (heartbeat === undefined) return address.heartbeatSeconds ?? 60
  const millis = checkMillis("heartbeat", heartbeat)
  // A bare number is milliseconds to Effect, but seconds to those who know other clients.
  if ((millis > 0 && millis < 1000) || millis > MAX_SHORT * 1000) {
    refuse("heartbeat", `must be 0, or from "1 second" to "${MAX_SHORT} seconds", but is ${millis} ms`)
  }
  return Math.round(millis / 1000)
}

/** PLAIN separates its parts by NUL. */
const checkLogin = (field: string, text: unknown): string =>
  typeof text === "string" && !text.includes("\0") ? text : refuse(field, "must be a string with no NUL character")

export const checkSecret = (field: string, secret: string | Redacted.Redacted<string>): Redacted.Redacted<string> =>
  Redacted.make(checkLogin(field, reveal(secret)))

const mechanismsOf = (wanted: Mechanism | ReadonlyArray<Mechanism>): Array<Mechanism> => {
  const list = [wanted].flat()
  if (list.length === 0) refuse("mechanism", "must not be an empty list")
  return list.map((mechanism) => checkChoice("mechanism", mechanism, MECHANISMS))
}

const candidateOf = (options: ConnectionOptions, address: Address, common: Common): Candidate => {
  const { endpoint } = address
  if (options.tls !== undefined && !!options.tls !== endpoint.tls) {
    refuse("tls", endpoint.tls ? "is false, but the URL is amqps://" : "needs an amqps:// URL, but this one is amqp://")
  }
  const tls = mergeTls(address.tls, typeof options.tls === "object" ? options.tls : undefined)
  if (options.transport !== undefined && tls !== undefined) refuse("tls", "has no effect with a transport of your own")

  const username = options.username ?? address.username
  const password = options.password ?? address.password
  const hasLogin = (username ?? password ?? options.credentials) !== undefined
  const hasCertificate = (tls?.cert ?? tls?.pkcs12) !== undefined
  const usual: ReadonlyArray<Mechanism> = hasLogin
    ? ["PLAIN", "AMQPLAIN"]
    : [...(hasCertificate ? (["EXTERNAL"] as const) : []), "PLAIN", "AMQPLAIN", "ANONYMOUS"]
  const frameMax = options.frameMax ?? address.frameMax ?? DEFAULT_FRAME_MAX
  const channelMax = options.channelMax ?? address.channelMax ?? MAX_SHORT
  return {
    ...common,
    endpoint,
    dial: options.transport?.[DialKey] ?? dialNode(tls),
    username: checkLogin("username", username ?? "guest"),
    password: checkSecret("password", password ?? "guest"),
    vhost: checkText("vhost", options.vhost ?? address.vhost ?? "/"),
    mechanisms: mechanismsOf(options.mechanism ?? address.mechanisms ?? usual),
    heartbeatSeconds: heartbeatOf(options, address),
    frameMax: frameMax === 0 ? MAX_FRAME_SIZE : checkInteger("frameMax", frameMax, MIN_FRAME_SIZE, MAX_FRAME_SIZE),
    channelMax: channelMax === 0 ? MAX_SHORT : checkCount("channelMax", channelMax, MAX_SHORT),
    connectTimeoutMillis: connectTimeoutOf(options, address)
  }
}

const connectTimeoutOf = (options: ConnectionOptions, address?: Address): number =>
  checkMillis("connectTimeout", options.connectTimeout ?? (address?.connectTimeoutMillis || 10_000), 1)

type Common = Pick<Target, "clientProperties" | "closeTimeoutMillis" | "maxMessageSize" | "requestTimeoutMillis">

const lookupFailed = (reason: "Unreachable" | "Timeout", detail: string): ConnectionFailed =>
  new ConnectionFailed({ endpoint: "the broker", reason, detail })

/** The error may hold a URL, and in a malformed one a password can be anywhere before the "@". */
const withoutLogin = (error: unknown): string => scrub(rootOf(error).message.replace(/\S*:.*@/s, "<redacted>@"))

const plainTextWarning = ({ endpoint }: Address): string =>
  `The connection to ${describeEndpoint(endpoint)} is plain text, its password included: ` +
  "a URL parameter such as ssl=true does not turn TLS on. Start the URL with amqps://"

const candidatesOf = (options: ConnectionOptions, common: Common): Settings["candidates"] => {
  const { url } = options
  let hasWarned = false
  /** Throws at once, but warns only when it is run. */
  const complete = (addresses: ReadonlyArray<Address>): Effect.Effect<ReadonlyArray<Candidate>> => {
    const candidates = addresses.map((each) => candidateOf(options, each, common))
    const plain = addresses.find((each) => each.asksForTlsInVain)
    return Effect.suspend(() => {
      if (plain === undefined || hasWarned) return Effect.succeed(candidates)
      hasWarned = true
      return Effect.as(Effect.logWarning(plainTextWarning(plain)), candidates)
    })
  }
  if (url === undefined) return complete([addressOfFields(options)])
  if (options.host !== undefined || options.port !== undefined) refuse("url", "cannot be given with `host` or `port`")
  if (!Effect.isEffect(url)) return complete(addressesOf(url))
  const duration = connectTimeoutOf(options)
  return url.pipe(
    Effect.catchAllDefect(Effect.fail),
    Effect.mapError((error) => lookupFailed("Unreachable", `the lookup of its URLs failed: ${withoutLogin(error)}`)),
    Effect.timeoutFail({ duration, onTimeout: () => lookupFailed("Timeout", `the lookup took over ${duration} ms`) }),
    Effect.flatMap((urls) => Effect.flatten(validate(() => complete(addressesOf(urls)))))
  )
}

/** For callers without types. An option of the wrong kind would be ignored, and the login be made as guest. */
const checkKinds = ({ connectSchedule, credentials, recovery, transport }: ConnectionOptions): void => {
  if (credentials !== undefined && !Predicate.hasProperty(credentials, SourceKey)) {
    refuse("credentials", "must be a provider from Credentials or OAuth2. Yield the effect that makes it")
  }
  if (transport !== undefined && !Predicate.hasProperty(transport, DialKey)) {
    refuse("transport", "must come from Transport.fromSocket")
  }
  if (recovery !== undefined && typeof recovery !== "boolean" && !Predicate.isRecord(recovery)) {
    refuse("recovery", "must be a boolean or an object")
  }
  const schedule = typeof recovery === "object" ? recovery.schedule : undefined
  for (const [field, each] of Object.entries({ connectSchedule, "recovery.schedule": schedule })) {
    if (each !== undefined && !Schedule.isSchedule(each)) refuse(field, "must be a Schedule")
  }
}

/** Throws `InvalidInput`. */
export const settingsOf = (options: ConnectionOptions): Settings => {
  checkKinds(options)
  if (options.credentials !== undefined && options.password !== undefined) {
    refuse("credentials", "cannot be given with `password`")
  }
  const common: Common = {
    clientProperties: clientPropertiesOf(options),
    maxMessageSize: checkCount("maxMessageSize", options.maxMessageSize ?? MAX_MESSAGE_SIZE, MAX_MESSAGE_SIZE),
    requestTimeoutMillis: checkMillis("requestTimeout", options.requestTimeout ?? 30_000, 1),
    closeTimeoutMillis: checkMillis("closeTimeout", options.closeTimeout ?? 5000)
  }
  const recovery = typeof options.recovery === "object" ? options.recovery : {}
  const { topology = true } = recovery
  return {
    ...common,
    candidates: candidatesOf(options, common),
    shuffle: options.shuffle ?? false,
    sharesSocket:
      checkChoice("publishSocket", options.publishSocket ?? "separate", ["separate", "shared"]) === "shared",
    credentials: options.credentials?.[SourceKey],
    connectSchedule: options.connectSchedule,
    schedule: options.recovery === false ? undefined : (recovery.schedule ?? backoff()),
    stableAfterMillis: checkMillis("recovery.stableAfter", recovery.stableAfter ?? 5000),
    filters: topology === true ? {} : topology || { exchanges: none, queues: none, bindings: none }
  }
}
