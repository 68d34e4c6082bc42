import { expect, it } from "@effect/vitest"
import { Effect } from "effect"
import { type Connection, Consumer, Credentials, type Delivery, Topology } from "effect-rabbitmq"
import { quietly, uniqueName } from "../support/live.js"
import { eventually } from "../support/loopback.js"
import { signToken } from "../support/tokenServer.js"
import { connect, mutualTls, node, on, tlsUrl } from "./setUp.js"

const moved = [undefined, "guest"]

const logins: ReadonlyArray<readonly [string, () => Connection.Options, ReadonlyArray<string | undefined>]> = [
  ["a token as the password", () => ({ url: node.url, password: signToken(600) }), moved],
  ["a provider's token", () => ({ url: node.url, credentials: Credentials.fixed({ secret: signToken(600) }) }), moved],
  ["a certificate", () => ({ url: tlsUrl(), tls: mutualTls, mechanism: "EXTERNAL" }), moved],
  ["guest's own password", () => ({ url: node.url }), ["guest", undefined]]
]

export const retryTests = () => {
  it.scopedLive.each(logins)("works after a login with %s", ([, options, expected]) =>
    Effect.gen(function* () {
      const queue = yield* on(yield* connect({ url: node.url }))(Topology.queue(uniqueName()))
      yield* queue.publish({ body: "", userId: "guest" })
      const seen: Array<Delivery.Delivery> = []
      const failOnce = (delivery: Delivery.Delivery) =>
        Effect.suspend(() => (seen.push(delivery) === 1 ? Effect.fail("not yet") : Effect.void))
      const start = Consumer.start(queue.name, failOnce, { onFailure: { retry: ["10 millis"] } })
      yield* on(yield* connect(options()))(quietly(start))
      yield* eventually(() => seen.length === 2)
      const { attempt, headers, userId } = seen[1]!
      expect([attempt, userId, headers["x-retry-user-id"]]).toEqual([2, ...expected])
    })
  )
}
