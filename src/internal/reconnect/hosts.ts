/** From options and URLs to the hosts of an attempt. */
import * as Redacted from "effect/Redacted"
import { reveal } from "../errors/secrets.js"
import { checkChoice, checkCount, checkMillis, checkText, refuse } from "../errors/validate.js"
import { dialNode } from "../transport/nodePipe.js"
import { type Dial, DialKey, type Schemes, schemesOf } from "../transport/pipe.js"
import { mergeTls } from "../transport/tls/options.js"
import { type Address, type Mechanism, MECHANISMS, parseUrl } from "../transport/url.js"
import { splitUrls, unquote } from "../transport/urlList.js"
import type { Host } from "./connector.js"
import type { ConnectOptions, Urls } from "./options.js"

export interface Deadlines {
  readonly requestTimeoutMillis: number
  readonly closeTimeoutMillis: number
}

/** A host, with all that any protocol needs to dial it and log in. */
export interface HostSettings extends Host, Deadlines {
  readonly dial: Dial
  readonly vhost: string
  readonly mechanisms: ReadonlyArray<Mechanism>
  readonly heartbeatSeconds: number
  readonly connectTimeoutMillis: number
}

const MAX_SHORT = 0xffff

export const addressOfFields = ({ host = "localhost", port, tls }: ConnectOptions, schemes: Schemes): Address => {
  const defaults = parseUrl(`${tls ? schemes.tls : schemes.plain}://`, schemes)
  const bare = unquote(checkText("host", host)).replace(/^\[(.*)\]$/, "$1")
  if (!/^[^\s/@]+$/.test(bare) || /^[^:]*:[^:]*$/.test(bare)) {
    refuse("host", "must be a host name or an address alone. Give a URL as `url`, and a port as `port`")
  }
  const endpoint = {
    ...defaults.endpoint,
    host: bare,
    port: checkCount("port", port ?? defaults.endpoint.port, MAX_SHORT)
  }
  return { ...defaults, endpoint }
}

export const addressesOf = (urls: Urls, schemes: Schemes): Array<Address> => {
  const list = [urls].flat()
  if (list.length === 0) refuse("url", "must not be an empty list")
  return list.flatMap((url) => {
    const bare: unknown = reveal(url)
    if (typeof bare === "string" || bare instanceof URL)
      return splitUrls(String(bare)).map((each) => parseUrl(each, schemes))
    return refuse("url", "must be a string or a URL, a Redacted of one, or a list of them")
  })
}

const heartbeatOf = ({ heartbeat }: ConnectOptions, address: Address): number => {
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

/** As when each comes from an environment variable that is missing or empty. A bare `{}` still asks for TLS. */
const isAllUnset = (tls: ConnectOptions["tls"]): boolean => {
  const values = typeof tls === "object" && tls !== null ? Object.values(tls) : []
  return values.length > 0 && values.every((value) => !reveal(value))
}

const mechanismsOf = (wanted: Mechanism | ReadonlyArray<Mechanism>): Array<Mechanism> => {
  const list = [wanted].flat()
  if (list.length === 0) refuse("mechanism", "must not be an empty list")
  return list.map((mechanism) => checkChoice("mechanism", mechanism, MECHANISMS))
}

export const hostOf = (options: ConnectOptions, address: Address, deadlines: Deadlines): HostSettings => {
  const { endpoint } = address
  const givenTls = !endpoint.tls && isAllUnset(options.tls) ? undefined : options.tls
  if (givenTls !== undefined && !!givenTls !== endpoint.tls) {
    const { plain, tls } = schemesOf(endpoint)
    refuse(
      "tls",
      endpoint.tls ? `is false, but the URL is ${tls}://` : `needs a URL with ${tls}://, but this one is ${plain}://`
    )
  }
  const tls = mergeTls(address.tls, typeof givenTls === "object" ? givenTls : undefined)
  if (options.transport !== undefined && tls !== undefined) refuse("tls", "has no effect with a transport of your own")

  const username = options.username ?? address.username
  const password = options.password ?? address.password
  const hasLogin = (username ?? password ?? options.credentials) !== undefined
  const hasCertificate = (tls?.cert ?? tls?.pkcs12) !== undefined
  const usual: ReadonlyArray<Mechanism> = hasLogin
    ? ["PLAIN", "AMQPLAIN"]
    : [...(hasCertificate ? (["EXTERNAL"] as const) : []), "PLAIN", "AMQPLAIN", "ANONYMOUS"]
  return {
    ...deadlines,
    endpoint,
    dial: options.transport?.[DialKey] ?? dialNode(tls),
    username: checkLogin("username", username ?? "guest"),
    password: checkSecret("password", password ?? "guest"),
    vhost: checkText("vhost", options.vhost ?? address.vhost ?? "/"),
    mechanisms: mechanismsOf(options.mechanism ?? address.mechanisms ?? usual),
    heartbeatSeconds: heartbeatOf(options, address),
    connectTimeoutMillis: connectTimeoutOf(options, address)
  }
}

export const connectTimeoutOf = (options: ConnectOptions, address?: Address): number =>
  checkMillis("connectTimeout", options.connectTimeout ?? (address?.connectTimeoutMillis || 10_000), 1)
