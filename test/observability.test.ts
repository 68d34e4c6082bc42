import { describe, expect, it } from "@effect/vitest"
import { Cause, Effect, Fiber, HashMap, Logger, LogLevel, Metric, Option, Stream, Tracer } from "effect"
import { Consumer, Metrics, StreamPublisher, Topology } from "effect-rabbitmq"
import { begin, fate, numbers, queueOn, rig, untilState } from "./Publisher/rig.js"
import { eventually } from "./support/loopback.js"
import { logged } from "./support/consuming.js"
import { connected, quietly, uniqueName } from "./support/live.js"
import { collect, streaming, streamWith } from "./support/streams.js"

const TRACE = "0af7651916cd43dd8448eb211c80319c"
const SPAN = "b7ad6b7169203331"

/** Runs a test with a live list of the spans that the library makes. */
const withSpans = <E, R>(test: (spans: Array<Tracer.Span>) => Effect.Effect<void, E, R>) =>
  Effect.tracerWith((native) => {
    const spans: Array<Tracer.Span> = []
    const span: Tracer.Tracer["span"] = (...args) => {
      const made = native.span(...args)
      if (made.kind !== "internal") spans.push(made)
      return made
    }
    return Effect.withTracer(quietly(test(spans)), Tracer.make({ span, context: (run) => run() }))
  })

const attributesOf = (span: Tracer.Span | undefined) => Object.fromEntries(span!.attributes)
const parentOf = (span: Tracer.Span | undefined) => Option.getOrUndefined(span!.parent)?.spanId
const haveEnded = (spans: ReadonlyArray<Tracer.Span>, count: number) =>
  eventually(() => spans.filter((span) => span.status._tag === "Ended").length >= count)

describe.concurrent("tracing", () => {
  it.scopedLive("a trace goes from a stream publisher to a stream consumer", () =>
    withSpans((spans) =>
      Effect.gen(function* () {
        const stream = yield* streamWith()
        const publisher = yield* StreamPublisher.make(stream)
        yield* Effect.withSpan(publisher.publish({ body: "a" }), "outer")
        yield* (yield* collect(stream)).got(1)
        yield* haveEnded(spans, 2)
        expect(spans.map(({ kind }) => kind)).toEqual(["producer", "consumer"])
        expect(parentOf(spans[1])).toBe(spans[0]!.spanId)
        for (const span of spans) expect(attributesOf(span)["messaging.destination.name"]).toBe(stream.name)
      }).pipe(streaming())
    )
  )

  it.scopedLive("an unnamed Effect.fn is no span of its own, and hides none around it", () =>
    withSpans((spans) =>
      Effect.gen(function* () {
        const { open, queue } = yield* rig()
        const publisher = yield* open()
        const publish = Effect.fn(function* () {
          yield* publisher.publish(queue.message(""))
        })
        yield* publish()
        expect(spans).toEqual([])
        yield* Effect.withSpan(publish(), "request")
        expect(spans).toHaveLength(1)
      })
    )
  )

  it.scopedLive("a trace crosses the broker, with spans by the messaging conventions", () =>
    withSpans((spans) =>
      Effect.gen(function* () {
        const { channel, open, provide, proxy } = yield* rig()
        const queue = yield* queueOn(channel, {})
        const routingKey = `key-${queue.name}`
        yield* Effect.promise(() => channel.bindQueue(queue.name, "amq.direct", routingKey))
        yield* provide(Consumer.start(queue.name, () => Effect.void))
        const publisher = yield* open()
        const request = yield* Effect.makeSpan("request")
        const message = { exchange: "amq.direct", routingKey, body: "", messageId: "m", correlationId: "c" }
        yield* Effect.withParentSpan(publisher.publish(message), request)
        yield* haveEnded(spans, 2)

        const [producer, consumer] = spans
        expect(spans).toMatchObject([
          { name: `publish amq.direct:${routingKey}`, kind: "producer", traceId: request.traceId },
          { name: `process amq.direct:${routingKey}:${queue.name}`, kind: "consumer", traceId: request.traceId }
        ])
        expect(spans.map(parentOf)).toEqual([request.spanId, producer!.spanId])
        const shared = {
          "messaging.system": "rabbitmq",
          "messaging.rabbitmq.destination.routing_key": routingKey,
          "messaging.message.id": "m",
          "messaging.message.conversation_id": "c",
          "server.address": "127.0.0.1",
          "server.port": proxy.port
        }
        expect(attributesOf(producer)).toEqual({
          ...shared,
          "messaging.operation.name": "publish",
          "messaging.operation.type": "send",
          "messaging.destination.name": `amq.direct:${routingKey}`
        })
        expect(attributesOf(consumer)).toEqual({
          ...shared,
          "messaging.operation.name": "process",
          "messaging.operation.type": "process",
          "messaging.destination.name": `amq.direct:${routingKey}:${queue.name}`,
          "messaging.rabbitmq.message.delivery_tag": 1
        })
      })
    )
  )

  it.scopedLive("a publish is traced by default only under a span, and always or never on request", () =>
    withSpans((spans) =>
      Effect.gen(function* () {
        const { open, queue } = yield* rig()
        const [auto, always, never] = [
          yield* open(),
          yield* open({ tracing: "always" }),
          yield* open({ tracing: "never" })
        ]
        const message = { ...queue.message(""), headers: Object.freeze({ own: 1 }) }
        yield* auto.publish(message)
        yield* Effect.withSpan(never.publish(message), "request")
        yield* Effect.withTracerEnabled(always.publish(message), false)
        yield* Effect.withSpan(auto.publish(message), "request")
        yield* always.publish(message)
        expect(spans).toHaveLength(2)
        expect((yield* queue.take).map((each) => each.properties.headers)).toEqual([
          ...numbers(3).map(() => ({ own: 1 })),
          ...spans.map((span) => ({ own: 1, traceparent: `00-${span.traceId}-${span.spanId}-01` }))
        ])
      })
    )
  )

  it.scopedLive("a span lasts until the outcome, covers a whole batch, and ends on every path", () =>
    withSpans((spans) =>
      Effect.gen(function* () {
        const { open, proxy, queue } = yield* rig()
        const publisher = yield* open({ tracing: "always", maxInFlight: 1 })
        proxy.hold("toClient")
        yield* publisher.send(queue.message(""))
        yield* Fiber.interrupt(yield* begin(publisher.publish(queue.message(""))))
        expect(spans.map((span) => span.status._tag)).toEqual(["Started", "Ended"])
        proxy.release("toClient")
        yield* publisher.publishBatch(numbers(3).map(queue.message))
        yield* Stream.run(Stream.make(queue.message(""), queue.message("")), publisher.sink)
        yield* fate(publisher.publish({ body: "" }))
        yield* fate(publisher.publish({ body: "", priority: -1 }))
        yield* haveEnded(spans, 6)
        expect(
          spans.map((span) => span.attributes.get("error.type") ?? span.attributes.get("messaging.batch.message_count"))
        ).toEqual([undefined, undefined, 3, 2, "PublishReturned", "InvalidInput"])
        expect(Cause.isInterruptedOnly((spans[1]!.status as any).exit.cause)).toBe(true)
        expect(spans[4]!.name).toBe("publish amq.default")
      })
    )
  )

  it.scopedLive("a handler joins another client's trace, and ignores a malformed header", () =>
    withSpans((spans) =>
      Effect.gen(function* () {
        const { channel, provide } = yield* rig()
        const queue = yield* queueOn(channel, {})
        const good = `00-${TRACE}-${SPAN}-01`
        const valid = [good, Buffer.from(good), `01-${TRACE}-${SPAN}-00-more`]
        const zeroes = [good.replace(TRACE, "0".repeat(32)), good.replace(SPAN, "0".repeat(16))]
        const malformed = [...zeroes, "", 7, null, { a: 1 }, good.toUpperCase(), `ff${good.slice(2)}`, `${good}-more`]
        for (const traceparent of [...malformed, undefined, ...valid]) {
          channel.sendToQueue(queue.name, Buffer.of(), { headers: { traceparent } })
        }
        let handled = 0
        yield* provide(Consumer.start(queue.name, () => Effect.sync(() => handled++)))
        yield* eventually(() => handled === malformed.length + 1 + valid.length)
        expect(spans.map((span) => [span.name, span.traceId, parentOf(span)])).toEqual(
          valid.map(() => [`process ${queue.name}`, TRACE, SPAN])
        )
      })
    )
  )

  it.scopedLive("a handler is traced always or never on request, and its span shows a failure", () =>
    withSpans((spans) =>
      Effect.gen(function* () {
        const { channel, provide } = yield* rig()
        const [never, always] = [yield* queueOn(channel, {}), yield* queueOn(channel, {})]
        const handled = yield* Effect.makeLatch()
        channel.sendToQueue(never.name, Buffer.of(), { headers: { traceparent: `00-${TRACE}-${SPAN}-01` } })
        yield* provide(Consumer.start(never.name, () => handled.open, { tracing: "never" }))
        yield* handled.await
        channel.sendToQueue(always.name, Buffer.of())
        const failing = Consumer.start(always.name, () => Effect.fail(new RangeError()), {
          tracing: "always",
          onFailure: "reject"
        })
        yield* Effect.withSpan(provide(failing), "start-up")
        yield* haveEnded(spans, 1)
        expect(spans).toMatchObject([{ name: `process ${always.name}`, status: { exit: { _tag: "Failure" } } }])
        expect([parentOf(spans[0]), spans[0]!.attributes.get("error.type")]).toEqual([undefined, "RangeError"])
      })
    )
  )

  it.scopedLive("the span of a batch handler links to the context of each message", () =>
    withSpans((spans) =>
      Effect.gen(function* () {
        const { channel, provide } = yield* rig()
        const queue = yield* queueOn(channel, {})
        const ids = ["1".repeat(16), "2".repeat(16)]
        for (const id of [...ids, "bad"]) {
          channel.sendToQueue(queue.name, Buffer.of(), { headers: { traceparent: `00-${TRACE}-${id}-01` } })
        }
        yield* provide(
          Consumer.start(
            queue.name,
            Consumer.batched({ size: 3, within: "1 minute" }, () => Effect.void)
          )
        )
        yield* haveEnded(spans, 1)
        expect(spans[0]!.links.map((link) => link.span.spanId)).toEqual(ids)
        expect([parentOf(spans[0]), spans[0]!.attributes.get("messaging.batch.message_count")]).toEqual([undefined, 3])
      })
    )
  )

  it.scopedLive("a handler's logs are annotated with the queue", () =>
    Effect.gen(function* () {
      const { channel, provide } = yield* rig()
      const queue = yield* queueOn(channel, {})
      const seen: Array<unknown> = []
      const logger = Logger.make(({ annotations }) => void seen.push(HashMap.get(annotations, "queue")))
      channel.sendToQueue(queue.name, Buffer.of())
      const consumer = Consumer.start(queue.name, () => Effect.log("handled"))
      yield* Effect.provide(provide(consumer), Logger.replace(Logger.defaultLogger, logger))
      yield* eventually(() => seen.length > 0)
      expect(seen).toEqual([Option.some(queue.name)])
    })
  )
})

// Metrics count for the whole process, so these run one at a time.
describe("metrics", () => {
  /** Reads the registry, as an exporter does. */
  const snapshot = (): Record<string, number> =>
    Object.fromEntries(
      Metric.unsafeSnapshot()
        .filter(({ metricKey }) => metricKey.name.startsWith("rabbitmq_"))
        .map(({ metricKey, metricState }) => [
          [metricKey.name.slice("rabbitmq_".length), ...metricKey.tags.map((tag) => `${tag.key}=${tag.value}`)].join(
            " "
          ),
          Number(Reflect.get(metricState, "count") ?? Reflect.get(metricState, "value"))
        ])
    )

  const changesSince = (before: Record<string, number>) =>
    Object.fromEntries(
      Object.entries(snapshot())
        .map(([key, value]) => [key, value - (before[key] ?? 0)] as const)
        .filter(([, change]) => change !== 0)
    )

  it.scopedLive("what goes over the stream protocol is counted too", () =>
    Effect.gen(function* () {
      const before = snapshot()
      const stream = yield* streamWith([1, 2, 3])
      yield* Effect.scoped(Effect.flatMap(collect(stream), ({ got }) => got(3)))
      expect(changesSince(before)).toMatchObject({
        "publishes_total outcome=confirmed": 3,
        "deliveries_total settlement=acked": 3
      })
    }).pipe(streaming())
  )

  it.scopedLive("publishes are counted by outcome, and those in flight return to none", () =>
    Effect.gen(function* () {
      const { channel, open, proxy, queue, untilSent } = yield* rig()
      const full = yield* queueOn(channel, { maxLength: 0, arguments: { "x-overflow": "reject-publish" } })
      const [publisher, unconfirmed] = [yield* open(), yield* open({ confirm: false })]
      const before = snapshot()
      proxy.hold("toClient")
      const batch = yield* begin(publisher.publishBatch(numbers(5).map(queue.message)))
      yield* untilSent(5)
      expect((yield* Metric.value(Metrics.inFlight)).value).toBe(5)
      yield* fate(publisher.publish(queue.message(""), { timeout: 1 }))
      proxy.release("toClient")
      yield* Fiber.join(batch)
      for (const more of [{}, { routingKey: full.name }, { routingKey: "?" }, { exchange: "?" }]) {
        yield* fate(publisher.publish({ ...queue.message(""), ...more }))
      }
      yield* unconfirmed.publishBatch(numbers(2).map(queue.message))
      expect(changesSince(before)).toEqual({
        "publishes_total outcome=confirmed": 6,
        "publishes_total outcome=unconfirmed": 2,
        "publishes_total outcome=timeout": 1,
        "publishes_total outcome=nacked": 1,
        "publishes_total outcome=returned": 1,
        "publishes_total outcome=failed": 1,
        confirm_latency_seconds: 2
      })
    })
  )

  it.scopedLive("deliveries are counted by settlement, with handler runs and reconnects", () =>
    Effect.gen(function* () {
      const { channel, connection, provide, proxy } = yield* rig()
      const queue = yield* queueOn(channel, {})
      const before = snapshot()
      const cut = Effect.zipRight(
        Effect.sync(() => proxy.cut()),
        eventually(() => proxy.accepted >= 2)
      )
      yield* provide(
        Consumer.start(queue.name, (delivery) => {
          if (delivery.redelivered) return Effect.void
          if (delivery.text === "stale") return cut
          return delivery.nack({ requeue: delivery.text === "requeue" })
        })
      )
      const acked = (count: number) =>
        eventually(() => changesSince(before)["deliveries_total settlement=acked"] === count)
      for (const text of ["reject", "requeue"]) channel.sendToQueue(queue.name, Buffer.from(text))
      yield* acked(1)
      // A round trip on the connection shows that the ack has left.
      yield* provide(Topology.checkQueue(queue.name))
      channel.sendToQueue(queue.name, Buffer.from("stale"))
      yield* acked(2)
      yield* untilState(connection, "Connected")
      expect(changesSince(before)).toEqual({
        "deliveries_total settlement=acked": 2,
        "deliveries_total settlement=rejected": 1,
        "deliveries_total settlement=requeued": 1,
        "deliveries_total settlement=stale": 1,
        handler_duration_seconds: 5,
        reconnects_total: 1
      })
    })
  )
})

it.scopedLive("logs no failure as unhandled that its caller has handled", () =>
  Effect.gen(function* () {
    const lines: Array<string> = []
    const refused = Effect.flip(Topology.checkQueue(uniqueName()))
    const error = yield* refused.pipe(
      connected(),
      Effect.withUnhandledErrorLogLevel(Option.some(LogLevel.Error)),
      logged(lines)
    )
    expect([error._tag, lines]).toEqual(["ChannelClosed", []])
  })
)
