import { expect, it } from "@effect/vitest"
import { Effect } from "effect"
import { Connection } from "effect-rabbitmq"
import { recordLogs } from "../support/loopback.js"
import { broker } from "../support/sharedBroker.js"

const warningsOf = (url: Connection.Options["url"]) =>
  Effect.gen(function* () {
    const lines: Array<string> = []
    yield* recordLogs(lines)(Effect.scoped(Connection.make({ url })))
    return lines.filter((line) => line.startsWith("WARN"))
  })

it.live("warns that a URL's parameter does not turn TLS on, and names the cure", () =>
  Effect.gen(function* () {
    for (const query of ["ssl=true", "ssl=1", "ssl", "TLS=yes", "heartbeat=5&sslmode=require", "ssl_options=secret"]) {
      const url = `${broker.url}?${query}`
      for (const given of [url, [broker.url, url], Effect.succeed(url)]) {
        const warnings = yield* warningsOf(given)
        expect(warnings, query).toEqual([expect.stringMatching(/is plain text.*amqps:\/\//)])
        expect(warnings[0]).not.toContain("secret")
      }
    }
    for (const query of ["", "ssl=false", "tls=0", "sslmode=disable", "other=ssl"]) {
      expect(yield* warningsOf(`${broker.url}?${query}`), query).toEqual([])
    }
  })
)
