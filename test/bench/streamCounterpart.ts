/** A private broker's stream port. All readers read one stream for each size of body, so they get the same chunks. */
import { Effect, ManagedRuntime, Option, Stream } from "effect"
import { StreamConnection, StreamConsumer, StreamPublisher, StreamTopology } from "effect-rabbitmq"
import { startBroker } from "../../scripts/broker/index.js"
import type { Counterpart } from "./counterparts.js"
import type { Job } from "./types.js"

const BATCH_SIZE = 1000

const append = (stream: string, size: number, count: number) =>
  Effect.gen(function* () {
    const publisher = yield* StreamPublisher.make(stream, { timeout: "1 minute" })
    const batch = Array.from({ length: BATCH_SIZE }, () => ({ body: Buffer.alloc(size, 97) }))
    const sizes = Array.from({ length: Math.ceil(count / BATCH_SIZE) }, (_, at) => count - at * BATCH_SIZE)
    yield* Effect.forEach(sizes, (left) => publisher.publishBatch(batch.slice(0, left)), { concurrency: 10 })
  }).pipe(Effect.scoped)

/** Appends one more message, whose offset tells how many came before it. */
const lengthOf = (stream: string) =>
  Effect.zipRight(
    append(stream, 0, 1),
    StreamConsumer.stream(stream, { offset: "last" }).pipe(
      Stream.filter(({ body }) => body.length === 0),
      Stream.runHead,
      Effect.map((last) => Option.getOrThrow(last).offset)
    )
  )

export const startStreams = async (): Promise<Counterpart> => {
  const broker = await startBroker({ log: console.error })
  const runtime = ManagedRuntime.make(StreamConnection.layer({ url: broker.streamUrl }))
  const lengths = new Map<string, number>()
  const streamOf = (job: Job, queue: string) => (job.action === "consume" ? `read-${job.size}` : queue)
  return {
    version: broker.version,
    address: async (job, queue) => {
      const { name } = await runtime.runPromise(StreamTopology.stream(streamOf(job, queue)))
      return { url: broker.streamUrl, queue: name }
    },
    prepare: async ({ count, job, queue }) => {
      const stream = streamOf(job, queue)
      const missing = count - (lengths.get(stream) ?? 0)
      if (job.action !== "consume" || missing <= 0) return
      await runtime.runPromise(append(stream, job.size, missing))
      lengths.set(stream, count)
    },
    // A reader counts its own messages.
    verify: async ({ count, job, queue }) => {
      if (job.action === "consume") return {}
      const expected = (lengths.get(queue) ?? 0) + count
      const length = await runtime.runPromise(lengthOf(queue))
      if (length !== expected) throw new Error(`the stream holds ${length} messages, not ${expected}`)
      lengths.set(queue, length + 1)
      return {}
    },
    forget: (queue) => runtime.runPromise(StreamTopology.deleteStream(queue)),
    stop: () => runtime.dispose().finally(() => broker.dispose())
  }
}
