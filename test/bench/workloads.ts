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
  batches: 1,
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
const native = (job: Job): Job => ({ ...job, against: "RabbitMQ stream" })
const typed = (job: Job): Job => ({ ...job, schema: 3 })
const sleeping = (concurrency: number): Job => ({ ...consume, sleepMs: 10, concurrency, rounds: 1 })

/** The peers run `job`, and this client runs it with `ours` on top. */
const race = (
  name: string,
  title: string,
  job: Job,
  ours: Partial<Job> = {},
  target?: Race["target"]
): Workload & Race => ({
  kind: "race",
  name,
  title,
  ours: { ...job, ...ours },
  peers: job,
  ...(target && { target })
})

/** Puts a race into the manual: its rate, or these figures. */
const shown = (workload: Workload & Race, ...figures: NonNullable<Race["summary"]>): Workload => ({
  ...workload,
  summary: figures.length === 0 ? ["rate"] : figures
})

const tracing = (name: string, title: string, base: Job): Workload => ({
  kind: "overhead",
  name,
  title,
  base,
  bare: { ...base, tracing: "bare" },
  ours: { ...base, tracing: "always" },
  atMost: 1.3
})

const contrast = (
  name: string,
  title: string,
  base: Job,
  change: Partial<Job>,
  rest: Partial<Pick<Contrast, "figure" | "scale" | "summary" | "target">> = {}
): Workload => ({ kind: "contrast", name, title, base, ours: { ...base, ...change }, figure: "cpu", scale: 1, ...rest })

const tenfoldCount = (job: Job): Workload =>
  contrast(
    `flat-count-${job.action}`,
    `Ten times the messages, ${job.action}`,
    { ...job, count: 300_000 },
    { count: 3_000_000, rounds: 1 },
    { target: FLAT }
  )

const tenfoldStream = (name: string, title: string, job: Job): Workload =>
  contrast(
    name,
    title,
    { ...job, warmUp: false, rounds: 1 },
    { count: 10 * job.count! },
    { figure: "growth", summary: "a tenth of them", target: FLAT }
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
  shown(race("broker-typed", "`publishAs` from 256 fibers", onBroker(typed(publish))), "rate", "cpu"),
  shown(
    race(
      "broker-publish",
      "`publish` from 256 fibers",
      onBroker(publish),
      {},
      { ratio: 1, withinNoise: true, maxCpu: [1.1, 1] }
    ),
    "rate",
    "cpu"
  ),
  shown(race("broker-consume", "Consume with acks", onBroker(consume), {}, { ratio: 1.1 })),
  shown(
    race("stream-publish", "Native `publishBatch`", native({ ...batch, batches: 10 }), {}, { ratio: 1.7, maxCpu: 0.5 }),
    "rate",
    "cpu"
  ),
  shown(race("stream-consume", "Native consume, with checksums", native(consume), {}, { ratio: 6 })),
  tenfoldStream("stream-memory", "Native consume of 10,000,000", native({ ...consume, count: 1_000_000 })),
  tenfoldStream("stream-memory-live", "The same", native({ ...consume, count: 1_000_000, watchesLive: true })),
  tenfoldStream(
    "stream-memory-slow",
    "1,000,000, with 10 ms handlers",
    native({ ...sleeping(1000), count: 100_000, watchesLive: true })
  ),

  shown(race("typed-publish", "`publishAs` from 256 fibers", typed(publish), {}, { ratio: 1.2 })),
  shown(race("typed-consume", "`Consumer.decoded`", typed(consume))),
  shown(
    race("publish", "`publish` from 256 fibers", publish, {}, { ratio: [1.3, 2], maxAllocatedBytes: [3500, 2000] }),
    "rate",
    "allocation"
  ),
  shown(race("batch", "`publishBatch`", publish, { style: "batch" }, { ratio: 4 })),
  shown(race("consume", "Consume with acks", consume, {}, { ratio: 4 })),
  // This client coalesces acks by itself. A peer's user can write that too, if handlers finish in order.
  shown(race("multiple-acks", "The same, peers' acks combined by hand", { ...consume, multipleAcks: true }, consume)),
  shown(race("single", "One publish at a time", single, {}, { ratio: [0.9, 1] })),
  shown(race("tls", "`publish` over TLS", { ...publish, tls: true }, {}, { ratio: [0.7, 1] })),
  shown(race("large", "1 MB bodies with `release`", large, { release: true }, { ratio: 1.2, maxGrowthMb: 25 })),
  tracing("tracing-publish", "Tracing `publishAs`", typed(publish)),
  tracing("tracing-consume", "Tracing `Consumer.decoded`", typed(consume)),
  contrast(
    "flat-window",
    "`publish` from 2,560 fibers",
    publish,
    { callers: 2560, maxInFlight: 2560 },
    { summary: "256 fibers", target: { atMost: [2, 1.5] } }
  ),

  race("sink", "`sink`", publish, { style: "sink" }, { ratio: 3 }),
  race("consume-16", "Consume, concurrency 16", consume, { concurrency: 16 }, { ratio: 2 }),
  race("for-each", "`Effect.forEach` over `publish`", publish, { style: "forEach" }),
  race("headers-publish", "Publish, ten headers", { ...publish, headers: 10 }),
  race("headers-consume", "Consume, ten headers", { ...consume, headers: 10 }),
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
  contrast("flat-prefetch", "Prefetch 1,000 → 10,000", consume, { prefetch: 10_000 }, { target: FLAT }),
  contrast("flat-consumers", "1 → 10 consumers", consume, { consumers: 10 }, { target: FLAT }),
  sleepers(10),
  sleepers(100),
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
