/** `npm run bench`. Progress goes to standard error, and the tables to standard output. */
import { existsSync, mkdirSync, readFileSync, writeFileSync } from "node:fs"
import { join, relative } from "node:path"
import { fileURLToPath } from "node:url"
import { type Counterpart, nothing, startRabbitMq, startResponder } from "./counterparts.js"
import { measure } from "./measure.js"
import { HELP, type Options, parseOptions } from "./options.js"
import { summarizeProfile } from "./profile.js"
import { measureRecovery } from "./recovery/measure.js"
import { readPage, writeDocs } from "./report/docs.js"
import { rounded } from "./report/figures.js"
import { describeSetUp } from "./report/setUp.js"
import { renderTables } from "./report/tables.js"
import { type Entry, schedule } from "./schedule.js"
import { startStreams } from "./streamCounterpart.js"
import { type Job, keyOf, type Results, type Sample } from "./types.js"

const CACHE = fileURLToPath(new URL("../../.cache/bench", import.meta.url))
/** Kept apart from unreported runs, so that they do not replace what `--redraw` needs. */
const REPORTED = join(CACHE, "results.json")
const UNREPORTED = join(CACHE, "unreported.json")

const messageOf = (error: unknown): string => (error instanceof Error ? error.message || error.name : String(error))

/** Stops at the first failure: figures beside a lost message are worth nothing. */
const measureAll = async (options: Options): Promise<Results> => {
  const entries = schedule(options.workloads, options.clients, options.rounds)
  const samples: Record<string, Array<Sample>> = {}
  const interruption = new AbortController()
  const { signal } = interruption
  let brokerVersion: string | undefined
  let finished = 0

  // A private broker cleans up by itself, but on the user's the queue in use must still be deleted.
  if (options.url !== undefined) {
    for (const name of ["SIGINT", "SIGTERM"]) process.on(name, () => interruption.abort(new Error("Interrupted")))
  }

  const measureOne = async ({ client, job, label }: Entry, counterpart: Counterpart): Promise<void> => {
    signal.throwIfAborted()
    const profileFile = options.profile ? join(CACHE, `${label}.${client}.cpuprofile`) : undefined
    const sample = await measure({ client, job, counterpart, seconds: options.seconds, profileFile, signal }).catch(
      (cause: unknown) => {
        signal.throwIfAborted()
        throw new Error(`${label} with ${client} failed: ${messageOf(cause)}`, { cause })
      }
    )
    ;(samples[keyOf(client, job)] ??= []).push(sample)
    const progress = `${++finished}/${entries.length}`.padStart(7)
    const figures = `${rounded(sample.rate).padStart(10)}/s ${rounded(sample.cpuMicros).padStart(7)} µs`
    const allocated = sample.allocatedBytes === undefined ? "" : ` ${rounded(sample.allocatedBytes)} B`
    console.error(
      `${progress} ${label.padEnd(24)}${client.padEnd(20)}${figures} ${sample.seconds.toFixed(1)} s${allocated}`
    )
    if (profileFile !== undefined) console.log(`${relative(".", profileFile)}\n${summarizeProfile(profileFile)}\n`)
  }

  const phase = async (against: Job["against"], start: () => Counterpart | Promise<Counterpart>): Promise<void> => {
    const own = entries.filter((entry) => entry.job.against === against)
    if (own.length === 0 || signal.aborted) return
    let counterpart: Counterpart | undefined
    try {
      counterpart = await start()
      brokerVersion ??= counterpart.version
      for (const entry of own) await measureOne(entry, counterpart)
    } catch (error) {
      interruption.abort(error)
    } finally {
      await counterpart?.stop()
    }
  }

  // One after another, so that no broker takes processor time from the rest, unless timing does not matter.
  const phases = [
    () => phase("responder", startResponder),
    () => phase("nothing", () => nothing),
    () => phase("RabbitMQ", () => startRabbitMq(options.url)),
    () => phase("RabbitMQ stream", startStreams)
  ]
  if (options.quick) await Promise.all(phases.map((run) => run()))
  else for (const run of phases) await run()
  signal.throwIfAborted()
  const recovery = options.recovery && (await measureRecovery(options.recovery, options.clients))
  if (entries.length === 0 && !recovery) throw new Error("None of these clients runs any of these workloads")
  const setUp = describeSetUp(brokerVersion ?? recovery?.brokerVersion)
  return { command: options.command, setUp, workloads: options.workloads, samples, recovery }
}

const main = async (args: Array<string>): Promise<void> => {
  const options = parseOptions(args)
  if (options.help) return console.log(HELP)
  if (options.redraw) {
    if (!existsSync(REPORTED)) throw new Error("There are no results to redraw: run with --report first")
    return writeDocs(JSON.parse(readFileSync(REPORTED, "utf8")) as Results)
  }
  // Fails now rather than after the measurements.
  if (options.report) readPage()
  mkdirSync(CACHE, { recursive: true })
  const results = await measureAll(options)
  writeFileSync(options.report || args.length === 0 ? REPORTED : UNREPORTED, JSON.stringify(results, undefined, 2))
  if (options.quick) return console.log("Every message arrived. A quick run is too short for figures.")
  console.log(await renderTables(results))
  if (options.report) await writeDocs(results)
}

try {
  await main(process.argv.slice(2))
} catch (error) {
  console.error(messageOf(error))
  process.exitCode = 1
}
