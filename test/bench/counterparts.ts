/** What a client talks to. Each supplies the deliveries of a pass, and checks afterwards that nothing was lost. */
import amqplib from "amqplib"
import { execFile } from "node:child_process"
import { mkdtemp, readFile, rm } from "node:fs/promises"
import { tmpdir } from "node:os"
import { join } from "node:path"
import { setTimeout as sleep } from "node:timers/promises"
import { promisify } from "node:util"
import { startBroker } from "../../scripts/broker/index.js"
import { Child } from "./Child.js"
import type { Job } from "./types.js"

export interface Pass {
  readonly job: Job
  readonly queue: string
  readonly count: number
}

export interface Observed {
  readonly cpuSeconds?: number
  /** From a delivery's write to its ack, in milliseconds. */
  readonly latencies?: ReadonlyArray<number>
}

export interface Counterpart {
  readonly version?: string
  /** It may name another queue in place of the measurement's own. */
  address(job: Job, queue: string): Promise<{ readonly url?: string; readonly ca?: string; readonly queue?: string }>
  prepare(pass: Pass): Promise<void>
  /** Rejects unless exactly the messages of the pass were published, or acked. */
  verify(pass: Pass): Promise<Observed>
  forget(queue: string): Promise<void>
  stop(): Promise<void>
}

const done = (): Promise<void> => Promise.resolve()

/** Counts may trail the client's last write. Returns the last reading, settled or not. */
const poll = async <A>(read: () => Promise<A>, isSettled: (value: A) => boolean): Promise<A> => {
  for (let attempt = 0; ; attempt++) {
    const value = await read()
    if (isSettled(value) || attempt === 250) return value
    await sleep(20)
  }
}

const makeCertificate = async (): Promise<{ key: string; cert: string }> => {
  const dir = await mkdtemp(join(tmpdir(), "effect-rabbitmq-bench-"))
  try {
    const request = "req -x509 -newkey rsa:2048 -nodes -days 1 -keyout key.pem -out cert.pem -subj /CN=localhost"
    const names = "-addext subjectAltName=DNS:localhost,IP:127.0.0.1"
    await promisify(execFile)("openssl", `${request} ${names}`.split(" "), { cwd: dir, timeout: 30_000 })
    return { key: await readFile(join(dir, "key.pem"), "utf8"), cert: await readFile(join(dir, "cert.pem"), "utf8") }
  } finally {
    await rm(dir, { recursive: true, force: true })
  }
}

export const startResponder = (): Counterpart => {
  type Tally = Required<Observed> & { messages: number; bytes: number; errors: Array<string> }
  const child = new Child(new URL("responder/main.js", import.meta.url))
  const listen = async () => ({ url: `amqp://guest:guest@127.0.0.1:${await child.call<number>("listen")}` })
  const listenTls = async () => {
    const credentials = await makeCertificate()
    const port = await child.call<number>("listenTls", credentials)
    return { url: `amqps://guest:guest@127.0.0.1:${port}`, ca: credentials.cert }
  }
  let plain: ReturnType<typeof listen> | undefined
  let secure: ReturnType<typeof listenTls> | undefined
  return {
    address: (job) => (job.tls ? (secure ??= listenTls()) : (plain ??= listen())),
    prepare: ({ count, job }) =>
      child.call("reset", {
        stock: job.action === "consume" ? count : 0,
        size: job.size,
        headers: job.headers,
        isTyped: job.schema !== undefined
      }),
    verify: async ({ count, job }) => {
      const tally = await poll(
        () => child.call<Tally>("tally"),
        ({ errors, messages }) => messages >= count || errors.length > 0
      )
      const bytes = job.action === "publish" ? count * job.size : 0
      if (tally.errors.length > 0) throw new Error(`the responder objects: ${tally.errors.join("; ")}`)
      if (tally.messages !== count) throw new Error(`the responder counted ${tally.messages} of ${count} messages`)
      if (tally.bytes !== bytes) throw new Error(`the responder counted ${tally.bytes} of ${bytes} bytes`)
      return tally
    },
    forget: done,
    stop: () => child.stop()
  }
}

/** The broker at `givenUrl`, or else a private one. */
export const startRabbitMq = async (givenUrl: string | undefined): Promise<Counterpart> => {
  const broker = givenUrl === undefined ? await startBroker({ log: console.error }) : undefined
  const url = givenUrl ?? broker!.url
  const connection = await amqplib.connect(url, { noDelay: true, timeout: 10_000 }).catch(async (error: unknown) => {
    await broker?.dispose()
    throw error
  })
  // The call that an error hits rejects with it too.
  connection.on("error", () => {})

  /** A channel for each step, since an error closes it. The deadline is for a broker that blocks publishers. */
  const withChannel = async (use: (channel: amqplib.ConfirmChannel) => Promise<unknown>): Promise<void> => {
    const step = async () => {
      const channel = await connection.createConfirmChannel()
      channel.on("error", () => {})
      await use(channel)
      await channel.close()
    }
    const deadline = sleep(120_000, undefined, { ref: false }).then(() => {
      throw new Error("the broker did not answer within 120 s")
    })
    await Promise.race([step(), deadline])
  }

  const fill = ({ count, job, queue }: Pass) =>
    withChannel(async (channel) => {
      const body = Buffer.alloc(job.size, 97)
      const window = Math.ceil(1e6 / (job.size + 256))
      for (let sent = 1; sent <= count; sent++) {
        channel.sendToQueue(queue, body, { persistent: true })
        if (sent % window === 0 || sent === count) await channel.waitForConfirms()
      }
    })

  return {
    version: connection.connection.serverProperties.version,
    address: () => Promise.resolve({ url }),
    prepare: (pass) => (pass.job.action === "consume" ? fill(pass) : done()),
    verify: async ({ count, job, queue }) => {
      // The consumer's channel is closed by now, so whatever it did not ack is back in the queue.
      const expected = job.action === "publish" ? count : 0
      await withChannel(async (channel) => {
        const { messageCount } = await poll(
          () => channel.checkQueue(queue),
          (status) => status.messageCount === expected
        )
        if (messageCount !== expected) throw new Error(`the queue holds ${messageCount} messages, not ${expected}`)
        await channel.purgeQueue(queue)
      })
      return {}
    },
    forget: (queue) => withChannel((channel) => channel.deleteQueue(queue)),
    stop: async () => {
      await Promise.race([connection.close().catch(() => {}), sleep(5000, undefined, { ref: false })])
      await broker?.dispose()
    }
  }
}

/** For the parser, which checks its own output. */
export const nothing: Counterpart = {
  address: () => Promise.resolve({}),
  prepare: done,
  verify: () => Promise.resolve({}),
  forget: done,
  stop: done
}
