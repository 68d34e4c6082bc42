/**
 * Sends numbered messages through a three-node cluster on loopback while it fails, and accounts for each of them.
 * docs/soak.md has the options. Exits with 1 if a check fails.
 */
import { existsSync } from "node:fs"
import { register } from "node:module"
import { pathToFileURL } from "node:url"
import { parseArgs } from "node:util"
import { Effect, Logger, LogLevel } from "effect"
import { startCluster } from "../../scripts/broker/index.js"
import { hasPassed } from "./checks.js"
import { amqpSuite, streamSuite } from "./suites.js"

const { values } = parseArgs({
  options: {
    messages: { type: "string" },
    faults: { type: "string" },
    kinds: { type: "string" },
    seed: { type: "string" },
    library: { type: "string" },
    streams: { type: "boolean" },
    unnamed: { type: "boolean" },
    quick: { type: "boolean" },
    verbose: { type: "boolean" }
  }
})

const refuse = (problem: string): never => {
  console.error(problem)
  return process.exit(2)
}

const wholeNumber = (name: "messages" | "faults" | "seed", fallback: number, least: number): number => {
  const text = values[name] ?? String(fallback)
  return /^\d+$/.test(text) && Number(text) >= least
    ? Number(text)
    : refuse(`--${name} must be a whole number of at least ${least}`)
}

if (globalThis.gc === undefined) refuse("The soak needs node --expose-gc")
const seed = wholeNumber("seed", Date.now() % 1_000_000, 0)
if (values.unnamed && !values.streams) refuse("--unnamed needs --streams")
const suite = values.streams ? streamSuite(!values.unnamed) : amqpSuite
const size = values.quick ? suite.quick : suite.full
const kinds = [...new Set(values.kinds?.split(",") ?? suite.kinds)].map(
  (name) =>
    suite.kinds.find((kind) => kind === name.trim()) ?? refuse(`--kinds takes some of: ${suite.kinds.join(", ")}`)
)
const faults = wholeNumber(
  "faults",
  values.quick && values.kinds !== undefined ? kinds.length : size.faults,
  kinds.length
)
const messages = wholeNumber("messages", faults * size.messagesPerFault, suite.leastMessagesPerFault * faults)

if (values.library !== undefined) {
  if (!existsSync(values.library)) refuse("--library must be the index file of a copy of the library")
  register("./library.ts", import.meta.url, { data: pathToFileURL(values.library).href })
}

const seconds = (): number => Math.round(performance.now() / 1000)
const progress = (line: string): void => console.error(`[${seconds()} s] ${line}`)

progress(`Seed ${seed}`)
// A client adopts the broker's heartbeat if that is shorter. With 60 seconds, a black hole would last two minutes.
const cluster = await startCluster(3, { log: progress, config: { heartbeat: 2, "stream.heartbeat": 2 } })
try {
  const { checks, report } = await suite
    .run({ nodes: cluster.nodes, seed, faults, messages, kinds, progress })
    .pipe(Logger.withMinimumLogLevel(values.verbose ? LogLevel.Debug : suite.logLevel), Effect.runPromise)
  const broker = `3 nodes of RabbitMQ ${cluster.nodes[0]!.version}`
  console.log(`\nSeed ${seed}, ${faults} faults, ${broker}, Node ${process.version}, ${seconds()} s\n`)
  if (values.library !== undefined) console.log(`Library: ${values.library}\n`)
  console.log(report)
  if (!checks.every(hasPassed)) process.exitCode = 1
} finally {
  await cluster.dispose()
}
