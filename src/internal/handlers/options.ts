/** How deliveries are handed to a handler, in every protocol. */
import type * as Duration from "effect/Duration"
import type { Background } from "../effect/time.js"
import { checkChoice, checkCount, checkMillis, refuse } from "../errors/validate.js"
import { FailureMetrics } from "../telemetry/metrics.js"
import { type Tracing, TRACING_CHOICES } from "../telemetry/tracing.js"

/** How a consumer shows in the metrics. */
export interface MetricOptions {
  /** Gives its counts of failures, retries and parked messages the label `queue`. Default `false`. */
  readonly metricsByQueue?: boolean | undefined
}

/** Throws `InvalidInput`. */
export const failureMetricsOf = (background: Background, queue: string, options: MetricOptions): FailureMetrics =>
  new FailureMetrics(
    background,
    checkChoice("metricsByQueue", options.metricsByQueue ?? false, [true, false]) ? queue : undefined
  )

/** How deliveries are handed to a handler. */
export interface HandlerOptions<D> extends MetricOptions {
  /** The most handlers at a time. Default 1, which keeps the order of delivery. */
  readonly concurrency?: number | undefined
  /** The most deliveries that are not yet settled. By default four for each handler, and at least 16. */
  readonly prefetch?: number | undefined
  /** Deliveries with the same key run one at a time, in order. One whose key is `undefined` waits for no other. */
  readonly key?: ((delivery: D) => string | number | bigint | undefined) | undefined
  /** How long running handlers get to finish when the consumer stops. Default 10 seconds. */
  readonly drainTimeout?: Duration.DurationInput | undefined
  /** Default `"auto"`. */
  readonly tracing?: Tracing | undefined
}

export const MAX_PREFETCH = 0xffff

export interface HandlerSettings {
  readonly concurrency: number
  readonly prefetch: number
  /** The most deliveries in one call of the handler. */
  readonly batchSize: number
  readonly drainMillis: number
  readonly tracing: Tracing
}

/** Throws `InvalidInput`. */
export const handlerSettingsOf = (
  options: HandlerOptions<never>,
  perHandler: number,
  atLeast: number
): HandlerSettings => {
  if (options.key !== undefined && typeof options.key !== "function") refuse("key", "must be a function of a delivery")
  const concurrency = checkCount("concurrency", options.concurrency ?? 1, MAX_PREFETCH)
  const usual = Math.min(Math.max(atLeast, perHandler * concurrency), MAX_PREFETCH)
  return {
    concurrency,
    batchSize: 1,
    prefetch: checkCount("prefetch", options.prefetch ?? usual, MAX_PREFETCH),
    drainMillis: checkMillis("drainTimeout", options.drainTimeout ?? 10_000),
    tracing: checkChoice("tracing", options.tracing ?? "auto", TRACING_CHOICES)
  }
}
