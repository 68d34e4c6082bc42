import { afterAll, beforeAll, expect, it } from "@effect/vitest"
import { Effect, Metric } from "effect"
import { Metrics } from "effect-rabbitmq"
import { type BrokerNode, startBroker } from "../../scripts/broker/index.js"
import { recordEvents } from "../support/live.js"
import { eventually } from "../support/loopback.js"
import { fate, numbers, rig, untilState } from "./rig.js"

let node: BrokerNode
beforeAll(async () => {
  node = await startBroker({ config: { max_message_size: 100_000 } })
})
afterAll(() => node.dispose())

it.scopedLive("a body above the broker's limit fails alone, and is not sent again", () =>
  Effect.gen(function* () {
    const { open, proxy, queue } = yield* rig({}, node)
    const publisher = yield* open()
    const bodies = ["before", Buffer.alloc(3_000_000), "between", Buffer.alloc(100_001), "after"]
    const error = { _tag: "ChannelClosed", reason: "PreconditionFailed", outcome: "Refused" }
    expect(yield* Effect.flip(publisher.publishBatch(bodies.map(queue.message)))).toMatchObject({
      failures: [1, 3].map((index) => ({ index, error }))
    })
    expect(new Set(yield* queue.texts)).toEqual(new Set(["before", "between", "after"]))
    expect(proxy.accepted).toBe(2)
  })
)

it.scopedLive("a message for a forbidden exchange or topic fails alone", () =>
  Effect.gen(function* () {
    yield* Effect.promise(() =>
      node.ctl(
        "eval",
        `rabbit_auth_backend_internal:add_user(<<"limited">>, <<"secret">>, <<"test">>),
         rabbit_auth_backend_internal:set_permissions(<<"limited">>, <<"/">>, <<>>, <<"topic">>, <<>>, <<"test">>),
         rabbit_auth_backend_internal:set_topic_permissions(
           <<"limited">>, <<"/">>, <<"amq.topic">>, <<"^open">>, <<>>, <<"test">>).`
      )
    )
    const { open } = yield* rig({ username: "limited", password: "secret" }, node)
    const allowed = { exchange: "amq.topic", routingKey: "open", body: "" }
    const batch = [allowed, { body: "" }, allowed, { ...allowed, routingKey: "shut" }, allowed]
    const error = { _tag: "ChannelClosed", reason: "AccessRefused", outcome: "Refused" }
    expect(yield* Effect.flip((yield* open()).publishBatch(batch))).toMatchObject({
      failures: [1, 3].map((index) => ({ index, error }))
    })
  })
)

it.scopedLive("a memory alarm is visible, holds publishes back, does not hang a close, and passes without harm", () =>
  Effect.gen(function* () {
    const { connection, open, queue } = yield* rig({}, node)
    const events = yield* recordEvents(connection)
    const publisher = yield* open()
    const closing = yield* rig({ closeTimeout: 100 }, node)
    const doomed = yield* closing.open()
    const blocked = Effect.map(Metric.value(Metrics.blocked), (state) => state.value)

    yield* Effect.promise(() => node.setMemoryAlarm(true))
    // The broker blocks a connection only once it publishes, and may or may not confirm that message.
    yield* publisher.send(queue.message("first"), { timeout: 500 })
    yield* doomed.send(closing.queue.message(""))
    yield* untilState(connection, "Blocked")
    yield* untilState(closing.connection, "Blocked")
    expect(yield* blocked).toBe(2)

    const held = yield* Effect.forEach(numbers(3), (body) => publisher.send(queue.message(body)))
    const abandoned = yield* Effect.flip(publisher.publish(queue.message("abandoned"), { timeout: 20 }))
    expect(abandoned).toMatchObject({ _tag: "PublishTimeout", outcome: "NotSent" })
    expect(abandoned.message).toContain("low on memory")

    const unsent = yield* doomed.send(closing.queue.message(""))
    yield* closing.connection.close
    expect(yield* fate(unsent)).toBe("ConnectionClosed NotSent")
    expect(yield* blocked).toBe(1)

    yield* Effect.promise(() => node.setMemoryAlarm(false))
    yield* Effect.all(held)
    expect(yield* queue.texts).toEqual(["first", ...numbers(3)])
    yield* eventually(() => events.length >= 3)
    expect(events.map((event) => event._tag)).toEqual(["Connected", "Blocked", "Unblocked"])
    expect(yield* blocked).toBe(0)
  })
)
