// What a collector would get, through the real `@effect/opentelemetry` and OpenTelemetry's SDK.
import { makeProducer } from "@effect/opentelemetry/Metrics"
import { layer as resourceLayer } from "@effect/opentelemetry/Resource"
import { layerWithoutOtelTracer, OtelTracer } from "@effect/opentelemetry/Tracer"
import { describe, expect, it } from "@effect/vitest"
import { SpanKind, SpanStatusCode } from "@opentelemetry/api"
import {
  AggregationTemporality,
  InMemoryMetricExporter,
  MeterProvider,
  PeriodicExportingMetricReader
} from "@opentelemetry/sdk-metrics"
import { BasicTracerProvider, InMemorySpanExporter, SimpleSpanProcessor } from "@opentelemetry/sdk-trace-base"
import { Effect, Layer, Metric } from "effect"
import { Consumer, Metrics, Rpc, Streams, type Table } from "effect-rabbitmq"
import { fill, poll, queueWith, range, takeWith, untilCount } from "./support/consuming.js"
import { connected, witness } from "./support/live.js"
import { eventually } from "./support/loopback.js"

const TRACE = "0af7651916cd43dd8448eb211c80319c"
const SPAN = "b7ad6b7169203331"
const LISTS = { tracestate: "rojo=00f067aa0ba902b7, congo=t61rcWkgMzE", baggage: "tenant=acme,user=a%20b;ttl=1" }

const exportingTo = (exporter: InMemorySpanExporter) => {
  const provider = new BasicTracerProvider({ spanProcessors: [new SimpleSpanProcessor(exporter)] })
  return Effect.provide(Layer.provide(layerWithoutOtelTracer, Layer.succeed(OtelTracer, provider.getTracer("test"))))
}

/** The headers of what a handler publishes, within a span of its own, for a message with the given ones. */
const passedOn = (headers: Table.Table, own?: Table.Table) =>
  Effect.gen(function* () {
    const [from, to] = [yield* queueWith([{ body: "", headers }]), yield* queueWith([])]
    yield* Consumer.start(from, () => Effect.withSpan(to.publish({ body: "", headers: own }), "work"))
    return (yield* takeWith(yield* witness(), to.name)).properties.headers!
  }).pipe(connected())

describe.concurrent("trace context", () => {
  for (const flags of ["00", "01", "03"]) {
    const incoming = { traceparent: `00-${TRACE}-${SPAN}-${flags}`, ...LISTS }
    const outgoing = { traceparent: expect.stringMatching(`^00-${TRACE}-(?!${SPAN}).{16}-${flags}$`), ...LISTS }

    it.live(`goes on unchanged with the flags ${flags}, and only a sampled trace is exported`, () =>
      Effect.gen(function* () {
        const exporter = new InMemorySpanExporter()
        expect(yield* exportingTo(exporter)(passedOn(incoming))).toEqual(outgoing)
        const spans = exporter.getFinishedSpans()
        expect(spans.map(({ kind }) => kind)).toEqual(
          flags === "00" ? [] : [SpanKind.PRODUCER, SpanKind.INTERNAL, SpanKind.CONSUMER]
        )
        for (const span of spans) expect(span.spanContext().traceState?.get("congo")).toBe("t61rcWkgMzE")
        expect(yield* passedOn(incoming)).toEqual(outgoing)
      })
    )
  }

  it.live("leaves a message its own baggage, and drops lists that are malformed or too long", () =>
    Effect.gen(function* () {
      const traceparent = `00-${TRACE}-${SPAN}-01`
      expect(yield* passedOn({ traceparent, ...LISTS }, { baggage: "own=1" })).toMatchObject({ baggage: "own=1" })
      const headers = yield* passedOn({ traceparent, tracestate: 7, baggage: `a=${"b".repeat(9000)}` })
      expect(Object.keys(headers)).toEqual(["traceparent"])
    })
  )

  it.live("a call has one client span, which is the server's parent and shows a failure", () => {
    const exporter = new InMemorySpanExporter()
    const ofKind = (kind: SpanKind) => exporter.getFinishedSpans().filter((span) => span.kind === kind)
    return Effect.gen(function* () {
      const queue = yield* queueWith([])
      yield* Rpc.start(queue, ({ text }) => (text === "bad" ? Effect.fail("no") : Effect.succeed(text)))
      const client = yield* Rpc.client()
      yield* client.call(queue, { body: "not traced" })
      const calls = Effect.forEach(["good", "bad"], (body) => Effect.exit(client.call(queue, { body })))
      yield* Effect.withSpan(calls, "request")
      yield* eventually(() => ofKind(SpanKind.CONSUMER).length === 2)

      const [request] = ofKind(SpanKind.INTERNAL)
      const children = exporter
        .getFinishedSpans()
        .filter((span) => span.parentSpanContext?.spanId === request!.spanContext().spanId)
      const call = { name: `call ${queue.name}`, kind: SpanKind.CLIENT }
      expect(children).toMatchObject([
        call,
        { ...call, status: { code: SpanStatusCode.ERROR }, attributes: { "error.type": "RpcFailed" } }
      ])
      expect(ofKind(SpanKind.CONSUMER).map((span) => span.parentSpanContext?.spanId)).toEqual(
        children.map((span) => span.spanContext().spanId)
      )
    }).pipe(connected(), exportingTo(exporter))
  })
})

/** Gives an effect for how much each counter has grown since now. A new series is there even at 0. */
const watchCounters = Effect.gen(function* () {
  const exporter = new InMemoryMetricExporter(AggregationTemporality.CUMULATIVE)
  // On Effect 4 it is a function.
  const make = typeof makeProducer === "function" ? (makeProducer as () => typeof makeProducer)() : makeProducer
  const producer = yield* Effect.provide(make, resourceLayer({ serviceName: "test" }))
  const reader = new PeriodicExportingMetricReader({ exporter, metricProducers: [producer] })
  const provider = new MeterProvider({ readers: [reader] })
  yield* Effect.addFinalizer(() => Effect.promise(() => provider.shutdown()))
  const read = Effect.promise(async () => {
    exporter.reset()
    await reader.forceFlush()
    const metrics = exporter.getMetrics().flatMap(({ scopeMetrics }) => scopeMetrics.flatMap((each) => each.metrics))
    const series = metrics.flatMap(({ dataPoints, descriptor: { name } }) =>
      dataPoints.map(
        ({ attributes, value }) => [[name, ...Object.values(attributes)].join(" "), Number(value)] as const
      )
    )
    return new Map(series.filter(([name]) => name.includes("_total")))
  })
  const before = yield* read
  return Effect.map(read, (now) =>
    Object.fromEntries(
      [...now].flatMap(([name, value]) => (value === before.get(name) ? [] : [[name, value - (before.get(name) ?? 0)]]))
    )
  )
})

// Metrics count for the whole process, so these run one at a time.
describe("failure metrics", () => {
  it.scopedLive("count parked messages as failures, and neither as acked nor as published", () =>
    Effect.gen(function* () {
      const queue = yield* queueWith(range(5))
      const growth = yield* watchCounters
      yield* Effect.gen(function* () {
        yield* Consumer.start(queue, () => Effect.fail("no"), { onFailure: { retry: [1] } })
        yield* untilCount(`${queue.name}.parked`, 5)
      }).pipe(Effect.scoped)
      expect(Object.fromEntries(Object.entries(yield* growth).filter(([, value]) => value !== 0))).toEqual({
        rabbitmq_handler_failures_total: 10,
        rabbitmq_retried_messages_total: 5,
        rabbitmq_parked_messages_total: 5,
        "rabbitmq_deliveries_total requeued": 5,
        "rabbitmq_deliveries_total rejected": 5
      })
    }).pipe(connected())
  )

  it.scopedLive("are by queue on request, from 0, for queues, streams and RPC servers", () =>
    Effect.gen(function* () {
      const [queue, stream, calls] = [
        yield* queueWith([]),
        yield* queueWith([], { type: "stream" }),
        yield* queueWith([])
      ]
      const growth = yield* watchCounters
      const fail = () => Effect.fail("no")
      yield* Consumer.start(queue, fail, { metricsByQueue: true, onFailure: { retry: [] } })
      yield* Streams.start(stream, fail, { metricsByQueue: true, offset: "first" })
      yield* Rpc.start(calls, fail, { metricsByQueue: true })
      expect(yield* growth).toMatchObject({ [`rabbitmq_parked_messages_total ${queue.name}`]: 0 })
      yield* Effect.forEach([queue, stream, calls], (each) => fill(each, ["x"]))
      const names = [queue, stream, calls].map(({ name }) => `rabbitmq_handler_failures_total ${name}`)
      names.push(`rabbitmq_parked_messages_total ${queue.name}`)
      const grown = yield* poll(growth, (all) => names.every((name) => all[name] === 1))
      expect(grown.rabbitmq_handler_failures_total ?? 0).toBe(0)
      expect((yield* Metric.value(Metrics.parked(queue.name))).count).toBe(1)
    }).pipe(connected())
  )
})
