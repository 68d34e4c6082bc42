import { describe, expect, it } from "@effect/vitest"
import { Effect, TestClock } from "effect"
import { makeBroker } from "../../../../src/internal/amqp091/testBroker/broker.js"
import type { Message } from "../../../../src/internal/amqp091/testBroker/message.js"
import type { Queue } from "../../../../src/internal/amqp091/testBroker/queue.js"
import type { VirtualHost } from "../../../../src/internal/amqp091/testBroker/virtualHost.js"
import type { Table } from "../../../../src/internal/data/table.js"

const flags = { reserved: 0, passive: false, durable: true, exclusive: false, autoDelete: false, noWait: false }
const declare = (host: VirtualHost, queue: string, args: Table = {}): Queue =>
  host.declareQueue({ ...flags, queue, arguments: args }, {})

const message: Message = {
  exchange: "",
  routingKey: "",
  cc: [],
  bcc: [],
  properties: {},
  body: new Uint8Array(),
  deaths: []
}

const delay = (millis: number, next: string): Table => ({
  "x-queue-type": "quorum",
  "x-message-ttl": millis,
  "x-dead-letter-exchange": "",
  "x-dead-letter-routing-key": next,
  "x-dead-letter-strategy": "at-least-once",
  "x-overflow": "reject-publish",
  "x-delivery-limit": -1
})

describe("queues on a test clock", () => {
  it.scoped("pass a message along a chain of TTLs within one adjustment", () =>
    Effect.gen(function* () {
      const { host } = yield* makeBroker
      const target = declare(host, "target")
      declare(host, "second", delay(60_000, "target"))
      declare(host, "first", delay(1000, "second")).enqueue(message)
      yield* TestClock.adjust(60_999)
      expect(target.ready.size).toBe(0)
      yield* TestClock.adjust(1)
      expect(target.ready.size).toBe(1)
    })
  )

  it.scoped("keep an at-least-once dead letter until its queue exists", () =>
    Effect.gen(function* () {
      const { host } = yield* makeBroker
      declare(host, "wait", delay(1000, "target")).enqueue(message)
      yield* TestClock.adjust(1000)
      const target = declare(host, "target")
      yield* TestClock.adjust("10 minutes")
      expect(target.ready.size).toBe(1)
    })
  )
})

describe("a declaration", () => {
  it.scoped.each<[Table, string]>([
    [{ "x-queue-type": "stream" }, "stream queues"],
    [{ "x-max-priority": 5 }, "priority queues (x-max-priority)"],
    [{ "x-consumer-timeout": 5 }, "the queue argument 'x-consumer-timeout'"]
  ])("is refused by name: %j", ([args, feature]) =>
    Effect.map(makeBroker, ({ host }) => {
      expect(() => declare(host, "q", args)).toThrow(`PRECONDITION_FAILED - TestBroker does not support ${feature}`)
    })
  )
})
