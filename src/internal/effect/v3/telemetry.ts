/** Metrics and spans. */
import * as effect from "effect"
import * as Context from "effect/Context"
import * as Fiber from "effect/Fiber"
import * as Metric from "effect/Metric"
import * as Option from "effect/Option"
import type * as Runtime from "effect/Runtime"
import * as Tracer from "effect/Tracer"

/** For public signatures: an alias from here would end up in users' declarations, which cannot name it. */
export type { Metric as MetricTypes } from "effect/Metric"

export type Counter = Metric.Metric.Counter<number>
export type Gauge = Metric.Metric.Gauge<number>
export type Histogram = Metric.Metric.Histogram<number>

/** `Metric.tagged` looks its series up on every update. A metric made from the whole key does so once. */
export const labelledCounter = (name: string, description: string, label: string, value: string): Counter =>
  Metric.fromMetricKey(
    effect.MetricKey.tagged(effect.MetricKey.counter(name, { description, incremental: true }), label, value)
  )

export const exponentialHistogram = (
  name: string,
  description: string,
  buckets: { readonly start: number; readonly factor: number; readonly count: number }
): Histogram => Metric.histogram(name, effect.MetricBoundaries.exponential(buckets), description)

/** What says where metrics go. Effect 3 has one registry for the process. */
interface Owner {
  readonly runtime: Runtime.Runtime<never>
}

const NO_LABELS = [] as const

export const record = (_owner: Owner, metric: Counter | Histogram, value: number): void =>
  metric.unsafeUpdate(value, NO_LABELS)

export const adjust = (_owner: Owner, gauge: Gauge, change: number): void => gauge.unsafeModify(change, NO_LABELS)

export const currentSpan = (): Tracer.AnySpan | undefined => Option.getOrUndefined(Fiber.getCurrentFiber())?.currentSpan

export const isPropagated = (span: Tracer.AnySpan): boolean => !Context.get(span.context, Tracer.DisablePropagation)

export const annotationsOf = (span: Tracer.AnySpan): Context.Context<never> => span.context

export const externalSpan = (
  ids: Pick<Tracer.ExternalSpan, "traceId" | "spanId" | "sampled">,
  context: Context.Context<never>
): Tracer.ExternalSpan => Tracer.externalSpan({ ...ids, context })

export const linkTo = (span: Tracer.AnySpan): Tracer.SpanLink => ({ _tag: "SpanLink", span, attributes: {} })
