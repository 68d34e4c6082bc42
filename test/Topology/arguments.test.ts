import { describe, expect, it } from "@effect/vitest"
import { Effect } from "effect"
import { Topology } from "effect-rabbitmq"
import { connected } from "../support/live.js"
import { scratchQueue, withPeer } from "../support/requests.js"
import { atLeast } from "../support/sharedBroker.js"

const queueing = {
  leaderLocator: "balanced",
  maxLengthBytes: 2 ** 40,
  messageTtl: "1 minute",
  expires: "1 hour",
  maxLength: 0,
  deadLetterExchange: { name: "amq.direct" },
  deadLetterRoutingKey: "dead",
  singleActiveConsumer: true,
  overflow: "reject-publish"
} as const
const queueingArguments = {
  "x-queue-leader-locator": "balanced",
  "x-max-length-bytes": 2 ** 40,
  "x-message-ttl": 60_000,
  "x-expires": 3_600_000,
  "x-max-length": 0,
  "x-dead-letter-exchange": "amq.direct",
  "x-dead-letter-routing-key": "dead",
  "x-single-active-consumer": true,
  "x-overflow": "reject-publish"
}
const classic = { type: "classic", ...queueing, maxPriority: 5 } as const
const quorum = {
  type: "quorum",
  ...queueing,
  initialReplicas: 1,
  deliveryLimit: 3,
  deadLetterStrategy: "at-least-once",
  delayedRetry: { min: 100 }
} as const
const stream = {
  type: "stream",
  maxAge: "7 days",
  maxLengthBytes: 5000,
  maxSegmentSizeBytes: 1000,
  filterSizeBytes: 32,
  initialReplicas: 1
} as const

const sent = (declare: ReturnType<typeof Topology.queue>) =>
  withPeer((peer) => Effect.map(Effect.andThen(declare, peer.next("queue.declare")), ({ args }) => args))

describe("a queue's declaration", () => {
  const cases = {
    "no options": [Topology.queue("q"), {}],
    classic: [Topology.queue("q", classic), { "x-queue-type": "classic", ...queueingArguments, "x-max-priority": 5 }],
    quorum: [
      Topology.queue("q", quorum),
      {
        "x-queue-type": "quorum",
        ...queueingArguments,
        "x-quorum-initial-group-size": 1,
        "x-delivery-limit": 3,
        "x-dead-letter-strategy": "at-least-once",
        "x-delayed-retry-type": "all",
        "x-delayed-retry-min": 100
      }
    ],
    stream: [
      Topology.queue("q", stream),
      {
        "x-queue-type": "stream",
        "x-max-age": "604800s",
        "x-max-length-bytes": 5000,
        "x-stream-max-segment-size-bytes": 1000,
        "x-stream-filter-size-bytes": 32,
        "x-initial-cluster-size": 1
      }
    ],
    "Tanzu's delayed": [
      Topology.queue("q", { type: "delayed", delayedRetry: { type: "failed", min: "1 second", max: "1 minute" } }),
      {
        "x-queue-type": "delayed",
        "x-delayed-retry-type": "failed",
        "x-delayed-retry-min": 1000,
        "x-delayed-retry-max": 60_000
      }
    ],
    "Tanzu's JMS": [
      Topology.queue("q", { type: "jms", selectorFields: ["a", "b"], selectorFieldMaxBytes: 64 }),
      { "x-queue-type": "jms", "x-selector-fields": ["a", "b"], "x-selector-field-max-bytes": 64 }
    ],
    "a custom type": [
      Topology.queue("q", { type: "x-mine", maxLengthBytes: 1, arguments: { "x-max-length-bytes": 2, own: [1] } }),
      { "x-queue-type": "x-mine", "x-max-length-bytes": 1, own: [1] }
    ]
  } as const

  for (const [name, [declare, table]] of Object.entries(cases)) {
    it.scopedLive(`is durable, and has exactly the arguments, for ${name}`, () =>
      Effect.map(sent(declare), (args) => {
        expect(args).toMatchObject({ queue: "q", durable: true, exclusive: false, autoDelete: false, passive: false })
        expect(args.arguments).toEqual(table)
      })
    )
  }

  it.scopedLive("carries the flags", () =>
    Effect.map(sent(Topology.queue("q", { exclusive: true, autoDelete: true })), (args) => {
      expect(args).toMatchObject({ durable: false, exclusive: true, autoDelete: true })
    })
  )

  it.scopedLive("is accepted by the broker with every option of its type", () =>
    Effect.gen(function* () {
      const portable = { ...classic, leaderLocator: atLeast("4.0") ? classic.leaderLocator : undefined }
      const queues = yield* Effect.all([scratchQueue(portable), scratchQueue(quorum), scratchQueue(stream)])
      for (const queue of queues) expect((yield* queue.status).consumerCount).toBe(0)
    }).pipe(connected())
  )

  it.scopedLive("is refused by open-source RabbitMQ for Tanzu's types", () =>
    Effect.gen(function* () {
      for (const declare of [Topology.queue("tanzu", { type: "delayed" }), Topology.queue("tanzu", { type: "jms" })]) {
        expect(yield* Effect.flip(declare)).toMatchObject({ reason: "PreconditionFailed" })
      }
    }).pipe(connected())
  )
})

it.scopedLive("sends the options of exchanges and bindings", () =>
  withPeer((peer) =>
    Effect.gen(function* () {
      const plain = yield* Topology.exchange("plain")
      const flags = { type: "x-consistent-hash", durable: false, autoDelete: true, internal: true }
      const custom = yield* Topology.exchange("custom", { ...flags, alternateExchange: plain, arguments: { a: 1 } })
      yield* custom.bind(plain, { routingKey: "k", match: "any", headers: { h: 1 }, arguments: { raw: 2 } })
      expect(peer.frames.slice(-3).map(({ args }) => args)).toMatchObject([
        { exchange: "plain", type: "direct", durable: true, autoDelete: false, internal: false },
        { exchange: "custom", ...flags, arguments: { a: 1, "alternate-exchange": "plain" } },
        { destination: "custom", source: "plain", routingKey: "k", arguments: { "x-match": "any", h: 1, raw: 2 } }
      ])
    })
  )
)

/** The compiler checks these. */
export const refusedByTheCompiler = () => [
  // @ts-expect-error: only a classic queue has priorities
  Topology.queue("q", { type: "quorum", maxPriority: 1 }),
  // @ts-expect-error: a quorum queue is durable
  Topology.queue("q", { type: "quorum", durable: false }),
  // @ts-expect-error: a quorum queue does not dead-letter what it refuses
  Topology.queue("q", { type: "quorum", overflow: "reject-publish-dlx" }),
  // @ts-expect-error: a stream has no time to live
  Topology.queue("q", { type: "stream", messageTtl: 1 }),
  // @ts-expect-error: with no type, the options are those of a classic queue
  Topology.queue("q", { deliveryLimit: 1 }),
  // @ts-expect-error: a custom type takes raw arguments
  Topology.queue("q", { type: "x-mine", maxAge: 1 }),
  // @ts-expect-error: options are checked in a variable too
  Topology.queue("q", { ...stream, type: "quorum" })
]
