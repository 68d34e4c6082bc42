import { Redacted } from "effect"
import assert from "node:assert/strict"
import { inspect } from "node:util"
import { InvalidInput } from "../../src/AmqpError.js"
import { parseUrl } from "../../src/internal/transport/url.js"
import { mutate } from "./mutate.js"
import type { Random } from "./Random.js"
import type { Target } from "./Target.js"

/** Every piece of a password has this in it, so a leak shows wherever the parser takes the password to end. */
const SECRET = "zqxj"

const PUNCTUATION = [..."@:/?#%&=+[],;. \t\n\0\\\"'<é€🐇\ufeff"]
const ESCAPES = ["%2F", "%40", "%3a", "%00", "%0A", "%25", "%c3", "%C3%A9", "%ed%a0%80", "%zz"]
const HOSTS = ["localhost", "127.0.0.1:5672", "[::1]", "[::1]:5671", "broker.invalid:65535", "bücher.invalid", ""]
const PATHS = ["", "/", "/%2F", "/vhost", "/a%2Fb", `/${"v".repeat(255)}`]
const PARAMETERS = [
  "heartbeat=60",
  "connection_timeout=1000",
  "channel_max=2047",
  "frame_max=8192",
  "auth_mechanism=plain",
  "verify=verify_none",
  "server_name_indication=disable",
  "cacertfile=ca.pem",
  `certfile=cert.pem&keyfile=key.pem&password=${SECRET}`,
  "__proto__=1",
  "unknown"
]
const TOKENS = [...PUNCTUATION, ...ESCAPES, ...PARAMETERS, "amqp://", "0", "-1", "65536", "1e3", SECRET].map((token) =>
  Buffer.from(token)
)

const password = (random: Random): string =>
  random.some(1, 3, () => SECRET + random.pick(["", ...PUNCTUATION, ...ESCAPES])).join("")

export const urls = (): Target => ({
  name: "urls",
  generate(random) {
    const secret = random.oneIn(4) ? password(random) : encodeURIComponent(password(random))
    const query = random.some(0, 3, () => random.pick(PARAMETERS)).join("&")
    const url = Buffer.from(
      random.pick(["amqp://", "amqps://", "amqps://", " AMQPS://"]) +
        random.pick(["", "user@", `user:${secret}@`, `a%3Ab:${secret}@`, `:${secret}@`]) +
        random.pick(HOSTS) +
        random.pick(PATHS) +
        (query && `?${query}`)
    )
    return random.oneIn(8) ? url : mutate(random, url, TOKENS)
  },
  check(input, random) {
    // UTF-8 cannot hold a lone surrogate, so one stands in for some of the broken sequences.
    const text = input.toString().replace("\ufffd", random.pick(["\ufffd", "\ud800"]))
    try {
      const { endpoint, password } = parseUrl(text)
      assert.ok(endpoint.host !== "" && Number.isInteger(endpoint.port) && endpoint.port > 0 && endpoint.port < 65_536)
      assert.ok(password === undefined || Redacted.isRedacted(password))
      return true
    } catch (error) {
      if (!(error instanceof InvalidInput)) throw error
      const shown = [error.message, JSON.stringify(error), inspect({ ...error, cause: error.cause }, { depth: null })]
      assert.ok(!shown.join().toLowerCase().includes(SECRET), `the error holds the password: ${error.message}`)
      return false
    }
  }
})
