/** What is measured, and what it must reach. */
import { type Contrast, type Job, MB, type Race, type Workload } from "./types.js"

/** The most that CPU a message may rise when a dimension grows tenfold. */
const FLAT = { atMost: 1.2 }
/** Caches make large inputs somewhat dearer. A quadratic parser would score 10. */
const LINEAR = { atMost: 2 }

const publish: Job = {
  action: "publish",
  against: "responder",
  tls: false,
  queueType: "classic",
  size: 256,
  headers: 0,
  callers: 256,
  prefetch: 1000,
  warmUp: true,
  style: "publish",
  release: false,
  concurrency: 1,
  consumers: 1,
  sleepMs: 0,
  multipleAcks: false
}
const consume: Job = { ...publish, action: "consume" }
const parse: Job = { ...publish, action: "parse", against: "nothing" }
const single: Job = { ...publish, callers: 1 }
const batch: Job = { ...publish, style: "batch" }
const sink: Job = { ...publish, style: "sink" }
const large: Job = { ...publish, size: MB, callers: 16 }
const onBroker = (job: Job): Job => ({ ...job, against: "RabbitMQ" })
const sleeping = (concurrency: number): Job => ({ ...consume, sleepMs: 10, concurrency, rounds: 1 })

/** The peers run `job`, and this client runs it with `ours` on top. */
const race = (name: string, title: string, job: Job, ours: Partial<Job> = {}, target?: Race["target"]): Workload => ({
  kind: "race",
  name,
  title,
  ours: { ...job, ...ours },
  peers: job,
  ...(target && { target })
})

const contrast = (
  name: string,
  title: string,
  base: Job,
  change: Partial<Job>,
  rest: Partial<Pick<Contrast, "figure" | "scale" | "target">> = {}
): Workload => ({ kind: "contrast", name, title, base, ours: { ...base, ...change }, figure: "cpu", scale: 1, ...rest })

const tenfoldCount = (job: Job): Workload =>
  contrast(
    `flat-count-${job.action}`,
    `Ten times the messages, ${job.action}`,
    { ...job, count: 300_000 },
    { count: 3_000_000, rounds: 1 },
    { target: FLAT }
  )

const sleepers = (concurrency: number): Workload =>
  contrast(
    `sleep-${concurrency}`,
    `10 ms handlers, concurrency 1 → ${concurrency}`,
    sleeping(1),
    { concurrency },
    { figure: "rate", scale: concurrency, target: { atLeast: 0.9 } }
  )

const memory = (style: "publish" | "send", release: boolean): Workload => ({
  kind: "memory",
  name: `memory-${style}${release ? "-release" : ""}`,
  title: `\`${style}\`${style === "send" ? ", never waiting," : ""} ${release ? "with" : "without"} \`release\``,
  ours: { ...large, style, release, count: 16 * 500, rounds: 1, warmUp: false },
  maxGrowthMb: release ? 25 : 128
})

export const workloads: ReadonlyArray<Workload> = [
  race("publish", "`publish` from 256 fibers", publish, {}, { ratio: 1.5 }),
  race("batch", "`publishBatch`", publish, { style: "batch" }, { ratio: 3 }),
  race("sink", "`sink`", publish, { style: "sink" }, { ratio: 3 }),
  race("consume", "Consume, concurrency 1", consume, {}, { ratio: 2 }),
  race("consume-16", "Consume, concurrency 16", consume, { concurrency: 16 }, { ratio: 2 }),
  race("large", "Large bodies with `release`", large, { release: true }, { ratio: 1.2, maxGrowthMb: 25 }),
  race("single", "One publish at a time", single, {}, { ratio: 0.85 }),
  race(
    "broker-publish",
    "Publish, classic queue",
    onBroker(publish),
    {},
    { ratio: 1, withinNoise: true, lessCpu: true }
  ),
  race("broker-consume", "Consume, classic queue", onBroker(consume), {}, { ratio: 1.1 }),

  race("for-each", "`Effect.forEach` over `publish`", publish, { style: "forEach" }),
  race("headers-publish", "Publish, ten headers", { ...publish, headers: 10 }),
  race("headers-consume", "Consume, ten headers", { ...consume, headers: 10 }),
  race("tls", "Publish over TLS", { ...publish, tls: true }),
  // This client coalesces acks by itself. A peer's user can write that too, if handlers finish in order.
  race("multiple-acks", "Consume, peers' acks coalesced by hand", { ...consume, multipleAcks: true }, consume),
  race("broker-quorum", "Publish, quorum queue", { ...onBroker(publish), queueType: "quorum" }),

  contrast("batch-gain", "One publish at a time → batches", single, batch, { figure: "rate" }),
  contrast(
    "broker-batch-gain",
    "One publish at a time → batches",
    onBroker({ ...single, rounds: 1 }),
    onBroker(batch),
    {
      figure: "rate"
    }
  ),
  tenfoldCount(publish),
  tenfoldCount(consume),
  contrast("flat-window-sink", "256 → 2,560 in flight, `sink`", sink, { maxInFlight: 2560 }, { target: FLAT }),
  contrast(
    "flat-window",
    "256 → 2,560 in flight, a fiber each",
    publish,
    { callers: 2560, maxInFlight: 2560 },
    { target: FLAT }
  ),
  contrast("flat-prefetch", "Prefetch 1,000 → 10,000", consume, { prefetch: 10_000 }, { target: FLAT }),
  contrast("flat-consumers", "1 → 10 consumers", consume, { consumers: 10 }, { target: FLAT }),
  sleepers(10),
  sleepers(100),
  contrast("tracing-publish", 'Publish, tracing default → "always"', publish, { tracing: "always", rounds: 1 }),
  contrast("tracing-consume", 'Consume, tracing default → "always"', consume, { tracing: "always", rounds: 1 }),
  contrast(
    "parser-body",
    "Parser, body of 12.8 → 128 MB",
    { ...parse, size: Math.round(12.8 * MB), rounds: 1 },
    { size: 128 * MB },
    { scale: 10, target: LINEAR }
  ),
  contrast(
    "parser-headers",
    "Parser, 10 → 100 headers",
    { ...parse, headers: 10, rounds: 1 },
    { headers: 100 },
    { scale: 10, target: LINEAR }
  ),

  memory("publish", true),
  memory("publish", false),
  memory("send", true),
  memory("send", false)
]
