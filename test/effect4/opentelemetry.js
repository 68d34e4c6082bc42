// Effect 4's counterparts of the modules of `@effect/opentelemetry`. These run on the same SDK as Effect 3's.
export { makeProducer } from "opentelemetry4/OtelMetrics"
export { layerWithoutOtelTracer, OtelTracer } from "opentelemetry4/OtelTracer"
export { layer } from "opentelemetry4/Resource"
