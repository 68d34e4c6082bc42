/** The metrics, and cheap ways to update them from the per-message path. */
import * as Metric from "effect/Metric"
import { type Counter, exponentialHistogram, type Gauge, type Histogram, labelledCounter } from "#effect/telemetry"

export { adjust, record } from "#effect/telemetry"

const counters = <const Value extends string>(
  name: string,
  description: string,
  label: string,
  values: ReadonlyArray<Value>
): Readonly<Record<Value, Counter>> => {
  const entries = values.map((value) => [value, labelledCounter(name, description, label, value)])
  return Object.fromEntries(entries) as Record<Value, Counter>
}

/** From 1 ms to about 66 s. */
const seconds = { start: 0.001, factor: 2, count: 18 }

/** The values of the `outcome` label. */
export type PublishOutcome = "confirmed" | "unconfirmed" | "nacked" | "returned" | "timeout" | "failed"

/** The values of the `settlement` label. */
export type Settlement = "acked" | "requeued" | "rejected" | "stale"

export const publishes: Readonly<Record<PublishOutcome, Counter>> = counters(
  "rabbitmq_publishes_total",
  "Messages published, by outcome",
  "outcome",
  ["confirmed", "unconfirmed", "nacked", "returned", "timeout", "failed"]
)

export const deliveries: Readonly<Record<Settlement, Counter>> = counters(
  "rabbitmq_deliveries_total",
  "Deliveries, by how they were settled",
  "settlement",
  ["acked", "requeued", "rejected", "stale"]
)

export const inFlight: Gauge = Metric.gauge("rabbitmq_publishes_in_flight", {
  description: "Messages that hold a publisher's slot"
})

export const confirmLatency: Histogram = exponentialHistogram(
  "rabbitmq_confirm_latency_seconds",
  "From a publishing call to the confirm of its last message",
  seconds
)

export const handlerDuration: Histogram = exponentialHistogram(
  "rabbitmq_handler_duration_seconds",
  "How long a consumer's handler ran",
  seconds
)

export const reconnects: Counter = Metric.counter("rabbitmq_reconnects_total", {
  description: "Connections opened in place of a lost one",
  incremental: true
})

export const blocked: Gauge = Metric.gauge("rabbitmq_blocked_connections", {
  description: "Connections whose publishes the broker is holding back"
})
