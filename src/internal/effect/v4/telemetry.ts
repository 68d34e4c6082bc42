/** Metrics and spans. */
import * as Context from "effect4/Context"
import * as Fiber from "effect4/Fiber"
import * as Metric from "effect4/Metric"
import * as Tracer from "effect4/Tracer"

/** For public signatures: an alias from here would end up in users' declarations, which cannot name it. */
export type * as MetricTypes from "effect4/Metric"

export type Counter = Metric.Counter<number>
export type Gauge = Metric.Gauge<number>
export type Histogram = Metric.Histogram<number>

export const labelledCounter = (name: string, description: string, label: string, value: string): Counter =>
  Metric.counter(name, { description, incremental: true, attributes: { [label]: value } })

export const exponentialHistogram = (
  name: string,
  description: string,
  buckets: { readonly start: number; readonly factor: number; readonly count: number }
): Histogram => Metric.histogram(name, { description, boundaries: Metric.exponentialBoundaries(buckets) })

/** What says where metrics go: the registry is in the context in which the connection was made. */
interface Owner {
  readonly runtime: Context.Context<never>
}

export const record = (owner: Owner, metric: Counter | Histogram, value: number): void =>
  metric.updateUnsafe(value, owner.runtime)

export const adjust = (owner: Owner, gauge: Gauge, change: number): void => gauge.modifyUnsafe(change, owner.runtime)

export const currentSpan = (): Tracer.AnySpan | undefined => Fiber.getCurrent()?.cache.span

export const isPropagated = (span: Tracer.AnySpan): boolean => !Context.get(span.annotations, Tracer.DisablePropagation)

export const annotationsOf = (span: Tracer.AnySpan): Context.Context<never> => span.annotations

export const externalSpan = (
  ids: Pick<Tracer.ExternalSpan, "traceId" | "spanId" | "sampled">,
  annotations: Context.Context<never>
): Tracer.ExternalSpan => Tracer.externalSpan({ ...ids, annotations })

export const linkTo = (span: Tracer.AnySpan): Tracer.SpanLink => ({ span, attributes: {} })
