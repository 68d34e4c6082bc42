/**
 * Sends numbered messages through a three-node cluster on loopback while it fails: `npm run soak -- --seed 1`.
 * `--messages` and `--faults` set the size, `--quick` is the short form for CI, and `--verbose` shows the client's log.
 * The seed fixes the faults and their places, but not the timing. Exits with 1 if a check fails.
 */
import { parseArgs } from "node:util"
import { Effect, Logger, LogLevel } from "effect"
import { startCluster } from "../../scripts/broker/index.js"
import { KINDS, planFaults } from "./plan.js"
import { checksOf, hasPassed, render } from "./report.js"
import { soak } from "./soak.js"

const { values } = parseArgs({
  options: {
    messages: { type: "string" },
    faults: { type: "string" },
    seed: { type: "string" },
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
const faults = wholeNumber("faults", values.quick ? 20 : 200, KINDS.length)
const messages = wholeNumber("messages", values.quick ? 60_000 : 1_000_000, 10 * faults)

const seconds = (): number => Math.round(performance.now() / 1000)
const progress = (line: string): void => console.error(`[${seconds()} s] ${line}`)

progress(`Seed ${seed}`)
const cluster = await startCluster(3, { log: progress })
try {
  const findings = await soak(cluster.nodes, messages, planFaults(seed, faults, messages), progress).pipe(
    Logger.withMinimumLogLevel(values.verbose ? LogLevel.Debug : LogLevel.Error),
    Effect.runPromise
  )
  const broker = `3 nodes of RabbitMQ ${cluster.nodes[0]!.version}`
  console.log(`\nSeed ${seed}, ${faults} faults, ${broker}, Node ${process.version}, ${seconds()} s\n`)
  console.log(render(findings))
  if (!checksOf(findings).every(hasPassed)) process.exitCode = 1
} finally {
  await cluster.dispose()
}
