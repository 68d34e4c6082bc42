import { expect, it } from "vitest"
import { ChannelClosed, ConnectionClosed } from "../../../src/AmqpError.js"
import { kindOf, namesQueue } from "../../../src/internal/amqp091/managed/refusals.js"

const closed = (replyCode: number, replyText: string) =>
  new ConnectionClosed({ closedBy: "broker", replyCode, replyText })

it.each([
  [404, "no queue 'q' in vhost '/'", "absent"],
  [404, "its master replica <0.1.0> may be stopping or being demoted", "transient"],
  [404, "failed to perform operation on queue 'q' in vhost '/' due to timeout", "transient"],
  [405, "cannot obtain exclusive access to locked queue", "transient"],
  [403, "queue 'q' in vhost '/' in exclusive use", "transient"],
  [403, "read access to queue 'q' in vhost '/' refused", "absent"],
  [406, "does not have a running replica on the local node", "transient"],
  [406, "inequivalent arg 'durable'", "final"],
  [540, "automatic acknowledgement not supported", "final"],
  [541, "failed consuming from quorum queue 'q' in vhost '/': nodedown", "transient"],
  [541, "Feature `transient_nonexcl_queues` is deprecated", "final"]
])("%i %s is %s", (replyCode, replyText, kind) => {
  const error =
    replyCode < 500 ? new ChannelClosed({ reason: "Other", replyCode, replyText }) : closed(replyCode, replyText)
  expect(kindOf(error)).toBe(kind)
})

it.each([
  ["quorum queue 'orders' in vhost '/': nodedown", true],
  ["quorum queue 'orders.old' in vhost '/': nodedown", false],
  ["quorum queue 'ord...", true],
  ["quorum queue 'bill...", false],
  ["timed out", undefined]
])("whether %s names the queue orders: %s", (text, expected) => {
  expect(namesQueue(closed(541, text), "orders")).toBe(expected)
})
