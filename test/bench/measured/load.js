/** What the drivers share, so that every client does the same work for a message. */
import { performance } from "node:perf_hooks"
import { setImmediate } from "node:timers"
import { FRAME_MAX } from "../responder/frames.js"

export const BATCH_SIZE = 1000

/** Prime, so that samples do not fall on the same caller or the same place in a window. */
const SAMPLE_EVERY = 61

/** Times one message in `SAMPLE_EVERY`, in milliseconds. */
export class Stopwatch {
  latencies = []

  /** Returns 0 for a message that is not timed. */
  start(index) {
    return index % SAMPLE_EVERY === 0 ? performance.now() : 0
  }

  stop(started) {
    if (started !== 0) this.latencies.push(performance.now() - started)
  }
}

export const freshHeaders = (job) => (job.headerTable === undefined ? undefined : { ...job.headerTable })

/** Two peers allocate by the frame size, so their small default suits small bodies, and the largest suits large ones. */
export const bestFrameMax = (job) => (job.size > 8000 ? FRAME_MAX : 8192)

/** Runs `job.callers` loops, each of which awaits one `publish(body)` after another. */
export const publishFromLoops = (job, count, stopwatch, publish) =>
  Promise.all(
    job.bodies.map(async (body, caller) => {
      for (let index = caller; index < count; index += job.callers) {
        const started = stopwatch.start(index)
        await publish(job.byHand.encode(body))
        stopwatch.stop(started)
      }
    })
  )

/** Every handler's work. It reads the body or its value, and a header, so that lazy decoding skips nothing. */
export const makeInbox = (job, count) => {
  let left = count
  let resolve, reject
  const full = new Promise((...settle) => ([resolve, reject] = settle))
  const receive = (body, headers) => {
    const isWhole = job.schema === undefined ? body.length === job.size : body.lines.length > 0
    if (!isWhole) reject(new Error("a body is not the one that was sent"))
    if (job.headers > 0 && headers["header-0"] === undefined) reject(new Error("a header is missing"))
    if (--left === 0) resolve()
  }
  return { full, receive }
}

/**
 * Acks for a peer, through `send(delivery, multiple)`: one for each delivery, or with `job.multipleAcks` one for each
 * iteration of the event loop, which is safe only because these handlers finish in order.
 */
export const makeAcks = (job, send) => {
  if (!job.multipleAcks) return { ack: (delivery) => send(delivery, false), flush: () => {} }
  let last
  const flush = () => {
    if (last !== undefined) send(last, true)
    last = undefined
  }
  const ack = (delivery) => {
    if (last === undefined) setImmediate(flush)
    last = delivery
  }
  return { ack, flush }
}
