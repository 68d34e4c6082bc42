/**
 * The URLs of brokers. `URL` is no use here: it guesses where a password with a stray `@` or `/` ends.
 * In a malformed URL any part may be a piece of the password, so no error quotes one.
 */
import { isIPv6 } from "node:net"
import * as Redacted from "effect/Redacted"
import { checkChoice, checkText, refuse } from "../errors/validate.js"
import { AMQP, type Endpoint, type Schemes } from "./pipe.js"
import { file, mergeTls, type TlsOptions } from "./tls/options.js"

export type Mechanism = "PLAIN" | "AMQPLAIN" | "EXTERNAL" | "ANONYMOUS"

export const MECHANISMS: ReadonlyArray<Mechanism> = ["PLAIN", "AMQPLAIN", "EXTERNAL", "ANONYMOUS"]

/** What a URL says. What it leaves out is undefined, except for the host and the port. */
export interface Address {
  readonly endpoint: Endpoint
  readonly username: string | undefined
  readonly password: Redacted.Redacted<string> | undefined
  readonly vhost: string | undefined
  readonly heartbeatSeconds: number | undefined
  readonly connectTimeoutMillis: number | undefined
  readonly channelMax: number | undefined
  readonly frameMax: number | undefined
  readonly mechanisms: ReadonlyArray<Mechanism> | undefined
  readonly tls: TlsOptions | undefined
  /** Whether the scheme is plain text though the query asks for TLS, in the words of some other client. */
  readonly asksForTlsInVain: boolean
}

const ENCODE = "Percent-encode the user name, the password and the virtual host, each with encodeURIComponent"
const MIN_FRAME_MAX = 4096
const TLS_PARAMETERS = ["cacertfile", "certfile", "keyfile", "password", "verify", "server_name_indication"]
const TLS_SWITCH = /ssl|tls|^secure$|^encrypt/i
const SWITCHED_OFF = /^(false|0|no|off|none|disabled?)$/i

const cut = (text: string, separator: string): readonly [string, string | undefined] => {
  const at = text.indexOf(separator)
  return at < 0 ? [text, undefined] : [text.slice(0, at), text.slice(at + 1)]
}

const decode = (field: string, text: string): string => {
  try {
    return decodeURIComponent(text)
  } catch {
    return refuse(field, 'has a "%" that does not start an escape of UTF-8 text. Write a percent sign as %25')
  }
}

const integer = (field: string, text: string, min: number, max: number): number =>
  /^\d+$/.test(text) && Number(text) >= min && Number(text) <= max
    ? Number(text)
    : refuse(field, `must be an integer from ${min} to ${max}`)

const parseEndpoint = (text: string, tls: boolean, { plainPort, protocol, tlsPort }: Schemes): Endpoint => {
  if (/[,;]/.test(text)) refuse("url.host", "must be one host. For failover, give an array of URLs")
  const match =
    /^(?:\[([^\]]*)\]|([^:[\]]*))(?::([^:]*))?$/.exec(text) ??
    refuse("url.host", "must be a host with an optional port. Put an IPv6 address in brackets, as in [::1]:5672")
  const [, address, name, port] = match
  const host = decode("url.host", address ?? name!)
  if (address === undefined ? !/^[\p{L}\p{M}\p{N}._~-]*$/u.test(host) : !isIPv6(host)) {
    refuse("url.host", "must be a host name, an IPv4 address, or an IPv6 address in brackets")
  }
  return {
    host: host || "localhost",
    port: port ? integer("url.port", port, 1, 65535) : tls ? tlsPort : plainPort,
    tls,
    ...(protocol && { protocol })
  }
}

const parseLogin = (text: string | undefined): Pick<Address, "username" | "password"> => {
  if (text === undefined) return { username: undefined, password: undefined }
  const [username, password] = cut(text, ":")
  if (password?.includes(":")) refuse("url", `is ambiguous: its login has more than one ":". ${ENCODE} (":" is %3A)`)
  return {
    username: decode("url.username", username),
    password: password === undefined ? undefined : Redacted.make(decode("url.password", password))
  }
}

const parseVhost = (path: string | undefined): string | undefined => {
  if (!path) return undefined
  // Celery's way to write the default one.
  if (path === "/") return path
  if (path.includes("/")) refuse("url.vhost", 'must be one path segment. Write a "/" in its name as %2F')
  return checkText("url.vhost", decode("url.vhost", path))
}

/** Values are decoded when asked for, so that an unknown parameter is never an error. */
class Query {
  private readonly pairs: ReadonlyArray<readonly [string, string | undefined]>

  constructor(text: string) {
    this.pairs = text.split("&").map((pair) => cut(pair, "="))
  }

  all(name: string): ReadonlyArray<string> {
    return this.pairs.filter(([key]) => key === name).map(([, value]) => decode(`url.${name}`, value ?? ""))
  }

  get asksForTls(): boolean {
    return this.pairs.some(([key, value = ""]) => TLS_SWITCH.test(key) && !SWITCHED_OFF.test(value))
  }

  one<A>(name: string, read: (field: string, value: string) => A): A | undefined {
    const [first, ...others] = this.all(name)
    if (others.some((other) => other !== first)) refuse(`url.${name}`, "is given with different values. Keep one")
    if (first === "") refuse(`url.${name}`, "has no value. Give it one, or leave it out")
    return first === undefined ? undefined : read(`url.${name}`, first)
  }

  integer(name: string, min: number, max: number): number | undefined {
    return this.one(name, (field, value) => integer(field, value, min, max))
  }
}

const parseTls = (query: Query, isTls: boolean, { plain, tls }: Schemes): TlsOptions | undefined => {
  const given = TLS_PARAMETERS.find((name) => query.all(name).length > 0)
  if (given === undefined) return undefined
  if (!isTls) refuse(`url.${given}`, `is a TLS setting, but ${plain}:// is plain text. Use ${tls}://, or leave it out`)
  const path = (name: string) => query.one(name, (_, value) => file(value))
  return mergeTls(undefined, {
    ca: path("cacertfile"),
    cert: path("certfile"),
    key: path("keyfile"),
    passphrase: query.one("password", (_, value) => Redacted.make(value)),
    serverName: query.one("server_name_indication", (_, value) => (value === "disable" ? "" : value)),
    dangerouslySkipVerification: query.one(
      "verify",
      (field, value) => checkChoice(field, value, ["verify_peer", "verify_none"]) === "verify_none"
    )
  })
}

const parseTuning = (
  query: Query
): Pick<Address, "heartbeatSeconds" | "connectTimeoutMillis" | "channelMax" | "frameMax" | "mechanisms"> => {
  const frameMax = query.integer("frame_max", 0, 2 ** 32 - 1)
  if (frameMax && frameMax < MIN_FRAME_MAX) refuse("url.frame_max", `must be 0 or at least ${MIN_FRAME_MAX}`)
  const mechanisms = query
    .all("auth_mechanism")
    .map((name) => checkChoice("url.auth_mechanism", name.toUpperCase() as Mechanism, MECHANISMS))
  return {
    heartbeatSeconds: query.integer("heartbeat", 0, 65535),
    connectTimeoutMillis: query.integer("connection_timeout", 1, 2 ** 31 - 1),
    channelMax: query.integer("channel_max", 0, 65535),
    frameMax,
    mechanisms: mechanisms.length === 0 ? undefined : [...new Set(mechanisms)]
  }
}

/** Throws `InvalidInput`. */
export const parseUrl = (text: string, schemes: Schemes = AMQP): Address => {
  const start = `must start with ${schemes.plain}:// or ${schemes.tls}://`
  if (typeof text !== "string") refuse("url", `must be a string, such as ${schemes.plain}://localhost`)
  // A byte-order mark counts as white space. Celery names its own client in the scheme.
  const url = text.trim().replace(/^py(?=amqp)/i, "")
  if (/^["'<]/.test(url)) refuse("url", `${start}. Remove the quote or bracket before it`)
  const scheme =
    [schemes.plain, schemes.tls].find((each) => url.toLowerCase().startsWith(`${each}://`)) ?? refuse("url", start)
  const rest = url.slice(`${scheme}://`.length)
  if (/.(amqps?|rabbitmq-stream(\+tls)?):\/\//is.test(url))
    refuse("url", "must be one URL. For failover, give an array of URLs")
  if (/[\s\p{Cc}\p{Surrogate}]/u.test(rest)) refuse("url", `has white space or an unprintable character. ${ENCODE}`)
  if (rest.includes("#")) refuse("url", `is ambiguous: it has a "#". ${ENCODE} ("#" is %23)`)

  const [beforeAt, afterAt] = cut(rest, "@")
  if (afterAt?.includes("@")) refuse("url", `is ambiguous: it has more than one "@". ${ENCODE} ("@" is %40)`)
  if (afterAt !== undefined && /[/?]/.test(beforeAt)) {
    refuse("url", `is ambiguous: it has a "/" or "?" before an "@". ${ENCODE} ("/" is %2F, "?" is %3F, "@" is %40)`)
  }
  const [location, search] = cut(afterAt ?? beforeAt, "?")
  const [hostAndPort, path] = cut(location, "/")
  const query = new Query(search ?? "")
  const endpoint = parseEndpoint(hostAndPort, scheme === schemes.tls, schemes)
  return {
    endpoint,
    ...parseLogin(afterAt === undefined ? undefined : beforeAt),
    vhost: parseVhost(path),
    ...parseTuning(query),
    tls: parseTls(query, endpoint.tls, schemes),
    asksForTlsInVain: !endpoint.tls && query.asksForTls
  }
}
