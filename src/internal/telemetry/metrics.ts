/** The metrics, and cheap ways to update them from the per-message path. */
import * as Metric from "effect/Metric"
import {
  type Counter,
  exponentialHistogram,
  type Gauge,
  type Histogram,
  labelledCounter,
  record
} from "#effect/telemetry"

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

const FAILURES = {
  handlerFailures: ["rabbitmq_handler_failures_total", "Calls of a consumer's handler that failed"],
  retried: ["rabbitmq_retried_messages_total", "Messages moved to a waiting queue for a later attempt"],
  parked: ["rabbitmq_parked_messages_total", "Messages moved to a parking queue"]
} as const

export type FailureKind = keyof typeof FAILURES

/** A consumer counts in the series of its queue or in the one with no label, never both, so that their sum is right. */
export const failureCounter = (kind: FailureKind, queue?: string): Counter => {
  const [name, description] = FAILURES[kind]
  return queue === undefined
    ? Metric.counter(name, { description, incremental: true })
    : labelledCounter(name, description, "queue", queue)
}

/** The failure counters of one consumer. */
export class FailureMetrics {
  /** Each series starts at 0, since an alert on an increase would miss a first sample of 1. */
  constructor(
    private readonly owner: Parameters<typeof record>[0],
    private readonly queueLabel: string | undefined
  ) {
    for (const kind of Object.keys(FAILURES)) record(owner, failureCounter(kind as FailureKind, queueLabel), 0)
  }

  count(kind: FailureKind): void {
    record(this.owner, failureCounter(kind, this.queueLabel), 1)
  }
}
