/** One measurement: a fresh process, a warm-up, and one timed pass. */
import { randomUUID } from "node:crypto"
import { Child } from "./Child.js"
import type { Counterpart } from "./counterparts.js"
import { quantile } from "./statistics.js"
import { type Client, type Job, MB, type Sample } from "./types.js"

const WARM_UP_SECONDS = 0.5
const WARM_UP_STEP_SECONDS = 0.15

/**
 * glibc reuses the pages of freed blocks of up to 32 MB, but maps larger ones afresh, which costs many times as much
 * as filling them. With this, both bodies of the parser's comparison get fresh pages, and only their size differs.
 */
const FRESH_PAGES = { MALLOC_MMAP_THRESHOLD_: String(4 * MB) }

export interface Measurement {
  readonly client: Client
  readonly job: Job
  readonly counterpart: Counterpart
  readonly seconds: number
  readonly profileFile: string | undefined
  readonly signal: AbortSignal
}

interface Timing {
  readonly seconds: number
  readonly cpuSeconds: number
  readonly growthBytes: number
  readonly latencies: ReadonlyArray<number>
}

/** The same time for every client, in growing passes. Returns the best rate, which sizes the timed pass. */
const warmUp = async (pass: (count: number) => Promise<Timing>, first: number): Promise<number> => {
  let best = 0
  for (let count = first, spent = 0; spent < WARM_UP_SECONDS;) {
    const { seconds } = await pass(count)
    spent += seconds
    best = Math.max(best, count / seconds)
    // A small pass is mostly set-up, so its rate says little: grow by at least half.
    const aim = Math.max(best * WARM_UP_STEP_SECONDS, seconds < WARM_UP_STEP_SECONDS ? count * 1.5 : 1)
    count = Math.ceil(Math.min(aim, count * 32))
  }
  return best
}

export const measure = async (measurement: Measurement): Promise<Sample> => {
  const { client, counterpart, job, signal } = measurement
  const queue = `bench-${randomUUID().slice(0, 13)}`
  const child = new Child(new URL("measured/main.js", import.meta.url), job.action === "parse" ? FRESH_PAGES : {})
  const stop = () => void child.stop()
  signal.addEventListener("abort", stop)

  const pass = async (count: number, profileFile?: string) => {
    await counterpart.prepare({ job, queue, count })
    const timing = await child.call<Timing>("pass", { count, profileFile })
    return { ...timing, count, observed: await counterpart.verify({ job, queue, count }) }
  }

  /** A pass of its own, as watching the collector takes time. */
  const allocation = async (count: number) => {
    await counterpart.prepare({ job, queue, count })
    const bytes = await child.call<number>("allocation", { count })
    await counterpart.verify({ job, queue, count })
    return bytes / count
  }

  try {
    await child.call("open", { client, job, queue, ...(await counterpart.address(job, queue)) })
    const expectedRate = job.warmUp ? await warmUp(pass, job.action === "parse" ? 1 : job.callers) : 0
    const timedPass = (rate: number) =>
      pass(job.count ?? Math.ceil(rate * measurement.seconds), measurement.profileFile)
    let timing = await timedPass(expectedRate)
    // The warm-up understated the rate, so the pass was too short to be steady.
    while (job.count === undefined && timing.seconds < 0.7 * measurement.seconds) {
      timing = await timedPass(timing.count / timing.seconds)
    }
    const { count, cpuSeconds, growthBytes, observed, seconds } = timing
    const allocatedBytes =
      job.against === "responder" && job.count === undefined ? await allocation(Math.ceil(count / 4)) : undefined
    await child.call("close")
    const latencies = job.action === "consume" ? (observed.latencies ?? []) : timing.latencies
    return {
      count,
      seconds,
      rate: count / seconds,
      cpuMicros: (cpuSeconds * 1e6) / count,
      allocatedBytes,
      p50Ms: quantile(latencies, 0.5),
      p99Ms: quantile(latencies, 0.99),
      growthMb: growthBytes / MB,
      responderShare: observed.cpuSeconds === undefined ? undefined : observed.cpuSeconds / seconds
    }
  } finally {
    signal.removeEventListener("abort", stop)
    await child.stop()
    await counterpart.forget(queue)
  }
}
