/** The command line. */
import { parseArgs } from "node:util"
import { DEFAULT_ROUNDS } from "./schedule.js"
import { type Client, CLIENTS, type Job, MB, OURS, type RecoveryJob, type Workload } from "./types.js"
import { workloads } from "./workloads.js"

/** It times one event and not a flow of messages, so it has none of the other workloads' settings. */
const RECOVERY = { name: "recovery", title: "Recovery of 1,000 bound queues over a 20 ms round trip", queues: 1000 }
const QUICK_RECOVERY_QUEUES = 10

export const HELP = `Usage: npm run bench -- [flags]

  --workload <names>  Separated by commas; "flat-*" takes all that start so. Default: all
  --client <names>    Of ${CLIENTS.join(", ")}. Default: all
  --size <bytes>      Of a body. Default: 256, or 1 MB for "large" and "memory-*"
  --count <n>         Messages in a measurement. Default: as many as fill --seconds
  --seconds <n>       How long a measurement should last. Default: 1
  --rounds <n>        Default: 3, or 1 for jobs that are long or whose result is plain
  --url <url>         The broker for "broker-*". Queues get unique names and are deleted. Default: a private broker
  --quick             Everything once with few messages, only to show that it works
  --profile           Print where the CPU time goes. Default then: ${OURS} alone, one round
  --report            Also rewrite the figures in docs/performance.md, and draw docs/performance.svg
  --redraw            The same from the kept results of the last full or reported run, measuring nothing
  --help

Lost messages and errors give a nonzero exit code. A missed target does not.

Workloads:
${workloads.map(({ name, ours, title }) => `  ${name.padEnd(24)}${title} (against ${ours.against})`).join("\n")}
  ${RECOVERY.name.padEnd(24)}${RECOVERY.title} (against a private RabbitMQ)`

export interface Options {
  readonly workloads: ReadonlyArray<Workload>
  readonly recovery: RecoveryJob | undefined
  readonly clients: ReadonlyArray<Client>
  readonly seconds: number
  readonly rounds: number | undefined
  readonly url: string | undefined
  readonly quick: boolean
  readonly profile: boolean
  readonly report: boolean
  readonly redraw: boolean
  readonly help: boolean
  /** To be published, so without the URL, which may hold a password. */
  readonly command: string
}

const positive = (flag: string, text: string | undefined, whole = true): number | undefined => {
  if (text === undefined) return undefined
  const value = Number(text)
  if (value > 0 && (whole ? Number.isSafeInteger(value) : Number.isFinite(value))) return value
  throw new Error(`--${flag} must be a ${whole ? "whole " : ""}number above 0, not "${text}"`)
}

const select = <A>(flag: string, text: string, all: ReadonlyArray<A>, nameOf: (each: A) => string): Array<A> => {
  const chosen = text.split(",").flatMap((pattern) => {
    const found = all.filter((each) =>
      pattern.endsWith("*") ? nameOf(each).startsWith(pattern.slice(0, -1)) : nameOf(each) === pattern
    )
    if (found.length === 0) throw new Error(`--${flag} "${pattern}" is none of ${all.map(nameOf).join(", ")}`)
    return found
  })
  return all.filter((each) => chosen.includes(each))
}

const quickCount = (job: Job): number => {
  if (job.action === "parse" && job.size >= MB) return 1
  if (job.sleepMs > 0) return Math.min(3 * job.concurrency, 600)
  return job.size >= MB || job.callers === 1 ? 16 : 600
}

const resize = (workload: Workload, size: number | undefined, count: number | undefined, quick: boolean): Workload => {
  const change = (original: Job, countFactor = 1): Job => {
    // The sizes are what the parser's workloads compare.
    const job = size === undefined || original.action === "parse" ? original : { ...original, size }
    const wanted = count ?? (quick ? quickCount(job) : undefined)
    return { ...job, ...(wanted !== undefined && { count: wanted * countFactor }), ...(quick && { warmUp: false }) }
  }
  if (workload.kind === "memory") return { ...workload, ours: change(workload.ours) }
  if (workload.kind === "race") return { ...workload, ours: change(workload.ours), peers: change(workload.peers) }
  const { base, ours } = workload
  if (workload.kind === "overhead")
    return { ...workload, base: change(base), bare: change(workload.bare), ours: change(ours) }
  return { ...workload, base: change(base), ours: change(ours, (ours.count ?? 1) / (base.count ?? 1)) }
}

export const parseOptions = (args: Array<string>): Options => {
  const text = { type: "string" } as const
  const flag = { type: "boolean" } as const
  const { values } = parseArgs({
    args,
    options: {
      ...{ workload: text, client: text, size: text, count: text, seconds: text, rounds: text, url: text },
      ...{ quick: flag, profile: flag, report: flag, redraw: flag, help: flag }
    }
  })
  const { help = false, profile = false, quick = false, redraw = false, report = false, url } = values
  if (report && (quick || profile)) throw new Error("--report would publish figures that --quick and --profile distort")
  if (url !== undefined && !(/^amqps?:\/\//.test(url) && URL.canParse(url))) {
    throw new Error("--url must be an amqp:// or amqps:// URL")
  }
  const size = positive("size", values.size)
  const count = positive("count", values.count)
  const shown = Object.entries(values).map(([name, value]) => {
    if (typeof value !== "string") return `--${name}`
    return `--${name} ${name === "url" ? "<url>" : value.includes("*") ? `"${value}"` : value}`
  })
  const chosen = select("workload", values.workload ?? "*", [...workloads, RECOVERY], (each) => each.name)
  const rounds = positive("rounds", values.rounds) ?? (quick || profile ? 1 : undefined)
  return {
    workloads: workloads.filter((each) => chosen.includes(each)).map((each) => resize(each, size, count, quick)),
    recovery: chosen.includes(RECOVERY)
      ? { queues: quick ? QUICK_RECOVERY_QUEUES : RECOVERY.queues, rounds: rounds ?? DEFAULT_ROUNDS }
      : undefined,
    clients: select("client", values.client ?? (profile ? OURS : "*"), CLIENTS, (each) => each),
    seconds: positive("seconds", values.seconds, false) ?? 1,
    rounds,
    url,
    quick,
    profile,
    report,
    redraw,
    help,
    command: ["npm run bench", ...(shown.length > 0 ? ["--"] : []), ...shown].join(" ")
  }
}
