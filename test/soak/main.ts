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
import { checksOf, hasPassed } from "./checks.js"
import { KINDS, planFaults } from "./plan.js"
import { render } from "./report.js"

const { values } = parseArgs({
  options: {
    messages: { type: "string" },
    faults: { type: "string" },
    kinds: { type: "string" },
    seed: { type: "string" },
    library: { type: "string" },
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
const kinds = [...new Set(values.kinds?.split(",") ?? KINDS)].map(
  (name) => KINDS.find((kind) => kind === name.trim()) ?? refuse(`--kinds takes some of: ${KINDS.join(", ")}`)
)
const quickFaults = values.kinds === undefined ? 20 : kinds.length
const faults = wholeNumber("faults", values.quick ? quickFaults : 200, kinds.length)
const messages = wholeNumber("messages", faults * (values.quick ? 2000 : 5000), 10 * faults)

if (values.library !== undefined) {
  if (!existsSync(values.library)) refuse("--library must be the index file of a copy of the library")
  register("./library.ts", import.meta.url, { data: pathToFileURL(values.library).href })
}
// Only now, so that the hook applies to its imports.
const { soak } = await import("./soak.js")

const seconds = (): number => Math.round(performance.now() / 1000)
const progress = (line: string): void => console.error(`[${seconds()} s] ${line}`)

progress(`Seed ${seed}`)
// A client adopts the broker's heartbeat if that is shorter. With 60 seconds, a black hole would last two minutes.
const cluster = await startCluster(3, { log: progress, config: { heartbeat: 2 } })
try {
  const findings = await soak(cluster.nodes, messages, planFaults(seed, faults, messages, kinds), progress).pipe(
    Logger.withMinimumLogLevel(values.verbose ? LogLevel.Debug : LogLevel.Fatal),
    Effect.runPromise
  )
  const broker = `3 nodes of RabbitMQ ${cluster.nodes[0]!.version}`
  console.log(`\nSeed ${seed}, ${faults} faults, ${broker}, Node ${process.version}, ${seconds()} s\n`)
  if (values.library !== undefined) console.log(`Library: ${values.library}\n`)
  console.log(render(findings))
  if (!checksOf(findings).every(hasPassed)) process.exitCode = 1
} finally {
  await cluster.dispose()
}
