/**
 * The measured process: one client and one job, run in passes of as many messages as the parent asks for.
 * A driver exports `open(job)`, which resolves to `{ publish(count, stopwatch), consume(count), close() }`.
 */
import { Buffer } from "node:buffer"
import { writeFileSync } from "node:fs"
import { Session } from "node:inspector/promises"
import { performance } from "node:perf_hooks"
import process from "node:process"
import { setInterval } from "node:timers"
import { sampleHeaders } from "../responder/frames.js"
import { serve } from "../serve.js"
import { allocatedBy } from "./allocation.js"
import { codecByHand } from "./byHand.js"
import { Stopwatch } from "./load.js"
import { sampleOrder } from "./order.js"

const DRIVERS = {
  "effect-rabbitmq": "./effectRabbitmq.js",
  "effect-rabbitmq-v4": "./effectRabbitmqV4.js",
  amqplib: "./amqplib.js",
  "amqp-client": "./amqpClient.js",
  "rabbitmq-client": "./rabbitmqClient.js",
  "stream-js-client": "./streamJsClient.js"
}

/** Returns a function that gives the peak resident size since now, less the present one, in bytes. */
const watchMemory = () => {
  globalThis.gc()
  const recordPeak = () => process.resourceUsage().maxRSS * 1024
  const recordBefore = recordPeak()
  const baseline = process.memoryUsage.rss()
  let sampled = baseline
  const sample = () => (sampled = Math.max(sampled, process.memoryUsage.rss()))
  setInterval(sample, 20).unref()
  // The kernel's record misses no peak, but says nothing until it passes that of start-up or of the parent.
  return () => Math.max(sample(), recordPeak() > recordBefore ? recordPeak() : 0) - baseline
}

/** Like `watchMemory`, for the heap and the buffers that survive a full collection. */
const watchLive = () => {
  const live = () => {
    // Buffers are freed in the background, and the second collection waits for that.
    for (let round = 0; round < 2; round++) globalThis.gc()
    const { arrayBuffers, heapUsed } = process.memoryUsage()
    return arrayBuffers + heapUsed
  }
  const baseline = live()
  let peak = baseline
  setInterval(() => (peak = Math.max(peak, live())), 200).unref()
  return () => peak - baseline
}

const startProfile = async (file) => {
  const session = new Session()
  session.connect()
  await session.post("Profiler.enable")
  await session.post("Profiler.setSamplingInterval", { interval: 250 })
  await session.post("Profiler.start")
  return async () => writeFileSync(file, JSON.stringify((await session.post("Profiler.stop")).profile))
}

let action, driver, growth

serve({
  open: async ({ ca, client, job, queue, url }) => {
    action = job.action
    const { open } = await import(action === "parse" ? "./parser.js" : DRIVERS[client])
    // A body for each caller, filled so that its pages are resident before the baseline.
    const makeBody = () => (job.schema === undefined ? Buffer.alloc(job.size, 97) : sampleOrder(job.size))
    const bodies = Array.from({ length: action === "publish" ? job.callers : 0 }, makeBody)
    const byHand = client.startsWith("effect-rabbitmq") ? undefined : await codecByHand(job)
    driver = await open({ ...job, bodies, byHand, ca, headerTable: sampleHeaders(job.headers), queue, url })
    growth = job.watchesLive ? watchLive() : watchMemory()
  },
  pass: async ({ count, profileFile }) => {
    const stopwatch = new Stopwatch()
    const stopProfile = profileFile === undefined ? undefined : await startProfile(profileFile)
    const cpuBefore = process.cpuUsage()
    const start = performance.now()
    await driver[action](count, stopwatch)
    const seconds = (performance.now() - start) / 1000
    const { system, user } = process.cpuUsage(cpuBefore)
    const growthBytes = growth()
    await stopProfile?.()
    return { seconds, cpuSeconds: (user + system) / 1e6, growthBytes, latencies: stopwatch.latencies }
  },
  allocation: ({ count }) => allocatedBy(() => driver[action](count, new Stopwatch())),
  close: () => driver.close()
})
