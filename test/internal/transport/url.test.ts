import { describe, expect, it } from "@effect/vitest"
import { Redacted } from "effect"
import { InvalidInput } from "../../../src/AmqpError.js"
import { mergeTls } from "../../../src/internal/transport/tls/options.js"
import { parseUrl } from "../../../src/internal/transport/url.js"
import { splitUrls } from "../../../src/internal/transport/urlList.js"
import * as Tls from "../../../src/Tls.js"
import { dump } from "../../support/loopback.js"

const parts = (url: string): ReadonlyArray<unknown> => {
  const { endpoint, password, username, vhost } = parseUrl(url)
  return [username, password && Redacted.value(password), endpoint.host, endpoint.port, vhost]
}

const refusal = (url: string): InvalidInput => {
  try {
    parseUrl(url)
  } catch (error) {
    if (error instanceof InvalidInput) return error
    throw error
  }
  throw new Error("The URL was accepted")
}

const _ = undefined

describe("parseUrl", () => {
  it.each([
    ["amqp://", [_, _, "localhost", 5672, _]],
    ["amqps://h", [_, _, "h", 5671, _]],
    ["amqp://:@/", ["", "", "localhost", 5672, _]],
    ["amqp://user@", ["user", _, "localhost", 5672, _]],
    ["amqp://:10000", [_, _, "localhost", 10000, _]],
    ["amqp:///vhost", [_, _, "localhost", 5672, "vhost"]],
    ["amqp://[::1]", [_, _, "::1", 5672, _]],
    ["amqp://[fe80::1%25eth0]:1/", [_, _, "fe80::1%eth0", 1, _]],
    ["amqp://rabbit_1:/%2f", [_, _, "rabbit_1", 5672, "/"]],
    ["pyamqp://guest@h//", ["guest", _, "h", 5672, "/"]],
    ["amqp://h//?heartbeat=1", [_, _, "h", 5672, "/"]],
    ["amqp://h/%2Fa", [_, _, "h", 5672, "/a"]],
    ["amqp://user%61:%61pass@ho%61st:10000/v%2fhost", ["usera", "apass", "hoast", 10000, "v/host"]],
    ["amqp://u:a+b%2541@h/%252F", ["u", "a+b%41", "h", 5672, "%2F"]],
    [`amqp://a%3Ab:${encodeURIComponent("@#?/%+é")}@h`, ["a:b", "@#?/%+é", "h", 5672, _]],
    ["\uFEFF  AMQPS://u:P@h/V\r\n", ["u", "P", "h", 5671, "V"]],
    ["amqp://h?unknown=%&&locale", [_, _, "h", 5672, _]]
  ])("reads %j", (url, expected) => {
    expect(parts(url)).toEqual(expected)
  })

  it("reads the tuning parameters", () => {
    const query = "heartbeat=0&connection_timeout=2500&channel_max=7&frame_max=8192"
    expect(parseUrl(`amqp://h/?${query}&auth_mechanism=external&auth_mechanism=PLAIN`)).toMatchObject({
      heartbeatSeconds: 0,
      connectTimeoutMillis: 2500,
      channelMax: 7,
      frameMax: 8192,
      mechanisms: ["EXTERNAL", "PLAIN"],
      tls: undefined
    })
  })

  it("reads the TLS parameters, and hides the secrets", () => {
    const files = "cacertfile=/a/ca.pem&certfile=c.pem&keyfile=k%20.pem"
    const address = parseUrl(`amqps://u:s3cret@h?${files}&password=s3cret&verify=verify_none&server_name_indication=n`)
    expect(address.tls).toEqual({
      ca: Tls.file("/a/ca.pem"),
      cert: Tls.file("c.pem"),
      key: Tls.file("k .pem"),
      passphrase: Redacted.make("s3cret"),
      serverName: "n",
      dangerouslySkipVerification: true
    })
    expect(dump(address)).not.toContain("s3cret")
    expect(parseUrl("amqps://h?verify=verify_peer&server_name_indication=disable").tls).toEqual({
      serverName: "",
      dangerouslySkipVerification: false
    })
  })

  it.each([
    ["", "url", "amqp://"],
    ["http://u:s3cret@h", "url", "amqp://"],
    ['"amqp://u:s3cret@h', "url", "quote"],
    ["amqp://u:s3cret@a,amqp://u:s3cret@b", "url", "array"],
    ["amqp://u:s3cret@x@h", "url", "%40"],
    ["amqp://u:12/s3cret@h", "url", "%2F"],
    ["amqp://u:12?s3cret@h", "url", "%3F"],
    ["amqp://u:12#s3cret@h", "url", "%23"],
    ["amqp://a:b:s3cret@h", "url", "%3A"],
    ["amqp://u:s3cret x@h", "url", "white space"],
    ["amqp://u:s3cret%@h", "url.password", "%25"],
    ["amqp://u:s3cret%E9@h", "url.password", "UTF-8"],
    ["amqp://u:s3cret", "url.port", "65535"],
    ["amqp://h:0", "url.port", "65535"],
    ["amqp://a:1,b:2", "url.host", "array"],
    ["amqp://::1", "url.host", "brackets"],
    ["amqp://[s3cret]", "url.host", "IPv6"],
    ["amqp://h//a", "url.vhost", "%2F"],
    [`amqp://h/${"v".repeat(256)}`, "url.vhost", "255"],
    ["amqp://h?heartbeat=s3cret", "url.heartbeat", "integer"],
    ["amqp://h?heartbeat=65536", "url.heartbeat", "65535"],
    ["amqp://h?heartbeat=", "url.heartbeat", "no value"],
    ["amqp://h?heartbeat=1&heartbeat=2", "url.heartbeat", "different"],
    ["amqp://h?frame_max=100", "url.frame_max", "4096"],
    ["amqp://h?auth_mechanism=s3cret", "url.auth_mechanism", "EXTERNAL"],
    ["amqps://h?verify=s3cret", "url.verify", "verify_peer"],
    ["amqp://h?password=s3cret", "url.password", "amqps://"],
    ["amqp://h?cacertfile=ca.pem", "url.cacertfile", "amqps://"]
  ])("refuses %j without quoting it", (url, field, cure) => {
    const error = refusal(url)
    expect(error.field).toBe(field)
    expect(error.problem).toContain(cure)
    expect(dump(error)).not.toContain("s3cret")
  })
})

describe("splitUrls", () => {
  it.each([
    "amqp://a,amqp://b",
    "amqp://a, amqp://b,",
    "amqp://a;amqp://b",
    "amqp://a\r\namqp://b\r\n",
    '"amqp://a,amqp://b"\r',
    "'amqp://a', 'amqp://b'",
    '[ "amqp://a", "amqp://b" ]',
    `'["amqp://a","amqp://b"]'`,
    "amqp://a,b"
  ])("finds two in %j", (text) => {
    expect(splitUrls(text)).toEqual(["amqp://a", "amqp://b"])
  })

  it("gives each host of one URL its login and the rest", () => {
    expect(splitUrls("amqps://u:p,q@a:1,[::1]/v?x=1,2")).toEqual([
      "amqps://u:p,q@a:1/v?x=1,2",
      "amqps://u:p,q@[::1]/v?x=1,2"
    ])
  })

  it.each(["amqp://u:a,b;'c@h/v,w", "amqp://[::1]", "amqp://a,", "amqp://u:1,2/3@h", ""])("leaves %j whole", (text) => {
    expect(splitUrls(text)).toEqual([text])
  })
})

describe("mergeTls", () => {
  it("lets the defined entries of the second win", () => {
    expect(mergeTls(undefined, undefined)).toBeUndefined()
    expect(mergeTls({ ca: "a", key: "a" }, { ca: undefined, key: "b" })).toStrictEqual({ ca: "a", key: "b" })
  })
})
