// An option that the broker would refuse for a type of queue does not compile.
import { type Channel, Topology } from "effect-rabbitmq"
import { test } from "vitest"

declare const channel: Channel.Channel

test("each type takes its own options", () => {
  Topology.queue("", { exclusive: true, durable: false, maxPriority: 5, overflow: "reject-publish-dlx" })
  Topology.queue("", { type: "quorum", durable: true, deliveryLimit: 5, messageTtl: "1 minute" })
  Topology.queue("", { type: "stream", maxAge: "7 days", maxLengthBytes: 1 })
  Topology.queue("", { type: "jms", selectorFields: ["*"] })
  Topology.queue("", { type: "from-a-plugin", durable: false, arguments: { "x-own": 1 } })
  Topology.queue("", { type: undefined, maxLength: undefined })
})

test("a classic queue", () => {
  // @ts-expect-error Only for a quorum queue.
  Topology.queue("", { deliveryLimit: 5 })
  // @ts-expect-error Only for a stream.
  Topology.queue("", { type: "classic", maxAge: "1 day" })
  // @ts-expect-error No such option.
  Topology.queue("", { maxLenght: 1 })
  // @ts-expect-error Not a duration.
  Topology.queue("", { messageTtl: "soon" })
  // @ts-expect-error A temporary queue is always exclusive.
  Topology.temporaryQueue({ exclusive: false })
})

test("a quorum queue", () => {
  // @ts-expect-error It is always durable.
  Topology.queue("", { type: "quorum", durable: false })
  // @ts-expect-error It is never exclusive.
  Topology.queue("", { type: "quorum", exclusive: true })
  // @ts-expect-error It never deletes itself.
  channel.declareQueue("", { type: "quorum", autoDelete: true })
  // @ts-expect-error Only for a classic queue.
  Topology.queue("", { type: "quorum", overflow: "reject-publish-dlx" })
  const options = { type: "quorum", maxPriority: 5 } as const
  // @ts-expect-error Only for a classic queue, also when the options are not written in place.
  Topology.queue("", options)
})

test("a stream, and a type of a plugin", () => {
  // @ts-expect-error A stream has no TTL.
  Topology.queue("", { type: "stream", messageTtl: "1 day" })
  // @ts-expect-error A stream has no dead letters.
  Topology.queue("", { type: "stream", deadLetterExchange: "dead" })
  // @ts-expect-error Nothing is known of its options, so they go in `arguments`.
  Topology.queue("", { type: "from-a-plugin", deliveryLimit: 5 })
})
