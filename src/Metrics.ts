/**
 * The library's metrics. They are always on, count for the whole process, and reach any exporter of Effect metrics.
 * No label holds a queue's name unless its consumer has `metricsByQueue`, so by default the number of series is fixed.
 *
 * @module
 */
import type { MetricTypes } from "#effect/telemetry"
import * as metrics from "./internal/telemetry/metrics.js"

export type { PublishOutcome, Settlement } from "./internal/telemetry/metrics.js"

/** `rabbitmq_publishes_total`, by its label `outcome`. `unconfirmed` counts what was written with `confirm: false`. */
export const publishes: Readonly<Record<metrics.PublishOutcome, MetricTypes.Counter<number>>> = metrics.publishes

/** `rabbitmq_publishes_in_flight`: the messages that hold a publisher's slot. */
export const inFlight: MetricTypes.Gauge<number> = metrics.inFlight

/** `rabbitmq_confirm_latency_seconds`: from a publishing call to the confirm of its last message. */
export const confirmLatency: MetricTypes.Histogram<number> = metrics.confirmLatency

/** `rabbitmq_deliveries_total`, by its label `settlement`. `stale` counts those whose channel ended first. */
export const deliveries: Readonly<Record<metrics.Settlement, MetricTypes.Counter<number>>> = metrics.deliveries

/** `rabbitmq_handler_duration_seconds`: how long a consumer's handler ran. */
export const handlerDuration: MetricTypes.Histogram<number> = metrics.handlerDuration

/** `rabbitmq_reconnects_total`: connections opened in place of a lost one. */
export const reconnects: MetricTypes.Counter<number> = metrics.reconnects

/** `rabbitmq_blocked_connections`: connections whose publishes the broker is holding back. */
export const blocked: MetricTypes.Gauge<number> = metrics.blocked

/** `rabbitmq_handler_failures_total`: calls of a handler that failed. Give a queue for a consumer with `metricsByQueue`. */
export const handlerFailures = (queue?: string): MetricTypes.Counter<number> =>
  metrics.failureCounter("handlerFailures", queue)

/** `rabbitmq_retried_messages_total`: messages moved to a waiting queue. `queue` is as for `handlerFailures`. */
export const retried = (queue?: string): MetricTypes.Counter<number> => metrics.failureCounter("retried", queue)

/** `rabbitmq_parked_messages_total`: messages moved to a parking queue. `queue` is as for `handlerFailures`. */
export const parked = (queue?: string): MetricTypes.Counter<number> => metrics.failureCounter("parked", queue)
