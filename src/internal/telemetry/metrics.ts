/** The metrics, and cheap ways to update them from the per-message path. */
import * as Metric from "effect/Metric"
import * as MetricBoundaries from "effect/MetricBoundaries"
import * as MetricKey from "effect/MetricKey"

const NO_LABELS = [] as const

/** `Metric.tagged` looks its series up on every update. A metric made from the whole key does so once. */
const counters = <const Value extends string>(
  name: string,
  description: string,
  label: string,
  values: ReadonlyArray<Value>
): Readonly<Record<Value, Metric.Metric.Counter<number>>> => {
  const key = MetricKey.counter(name, { description, incremental: true })
  const entries = values.map((value) => [value, Metric.fromMetricKey(MetricKey.tagged(key, label, value))])
  return Object.fromEntries(entries) as Record<Value, Metric.Metric.Counter<number>>
}

/** From 1 ms to about 66 s. */
const seconds = MetricBoundaries.exponential({ start: 0.001, factor: 2, count: 18 })

/** The values of the `outcome` label. */
export type PublishOutcome = "confirmed" | "unconfirmed" | "nacked" | "returned" | "timeout" | "failed"

/** The values of the `settlement` label. */
export type Settlement = "acked" | "requeued" | "rejected" | "stale"

export const publishes: Readonly<Record<PublishOutcome, Metric.Metric.Counter<number>>> = counters(
  "rabbitmq_publishes_total",
  "Messages published, by outcome",
  "outcome",
  ["confirmed", "unconfirmed", "nacked", "returned", "timeout", "failed"]
)

export const deliveries: Readonly<Record<Settlement, Metric.Metric.Counter<number>>> = counters(
  "rabbitmq_deliveries_total",
  "Deliveries, by how they were settled",
  "settlement",
  ["acked", "requeued", "rejected", "stale"]
)

export const inFlight: Metric.Metric.Gauge<number> = Metric.gauge("rabbitmq_publishes_in_flight", {
  description: "Messages that hold a publisher's slot"
})

export const confirmLatency: Metric.Metric.Histogram<number> = Metric.histogram(
  "rabbitmq_confirm_latency_seconds",
  seconds,
  "From a publishing call to the confirm of its last message"
)

export const handlerDuration: Metric.Metric.Histogram<number> = Metric.histogram(
  "rabbitmq_handler_duration_seconds",
  seconds,
  "How long a consumer's handler ran"
)

export const reconnects: Metric.Metric.Counter<number> = Metric.counter("rabbitmq_reconnects_total", {
  description: "Connections opened in place of a lost one",
  incremental: true
})

export const blocked: Metric.Metric.Gauge<number> = Metric.gauge("rabbitmq_blocked_connections", {
  description: "Connections whose publishes the broker is holding back"
})

export const record = <Type, Out>(metric: Metric.Metric<Type, number, Out>, value: number): void =>
  metric.unsafeUpdate(value, NO_LABELS)

export const adjust = (gauge: Metric.Metric.Gauge<number>, change: number): void =>
  gauge.unsafeModify(change, NO_LABELS)
