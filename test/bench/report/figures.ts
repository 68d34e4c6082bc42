/** From samples to medians and verdicts. */
import { median, spread } from "../statistics.js"
import { keyOf, OURS, OURS_V4, peersJob, peersOf, MAJORS, isOurs } from "../types.js"
import type { ByMajor, Client, Contrast, Job, Overhead, Race, Results, Sample } from "../types.js"

export interface Figures extends Omit<Sample, "count" | "seconds"> {
  readonly client: Client
  /** Of the rate. */
  readonly spread: number | undefined
}

/** The medians of a job's rounds, if it was measured. */
export const figuresOf = (results: Results, client: Client, job: Job): Figures | undefined => {
  const samples = results.samples[keyOf(client, job)]
  if (samples === undefined) return undefined
  const middle = (name: keyof Sample) => median(samples.map((sample) => sample[name]))
  return {
    client,
    rate: middle("rate")!,
    spread: spread(samples.map((sample) => sample.rate)),
    cpuMicros: middle("cpuMicros")!,
    allocatedBytes: middle("allocatedBytes"),
    p50Ms: middle("p50Ms"),
    p99Ms: middle("p99Ms"),
    growthMb: middle("growthMb")!,
    responderShare: middle("responderShare")
  }
}

export interface Standing {
  readonly all: ReadonlyArray<Figures>
  readonly ours: Figures | undefined
  readonly fastestPeer: Figures | undefined
  readonly ratio: number | undefined
  readonly met: boolean | undefined
}

/** A wild run must not excuse any shortfall. */
export const MAX_NOISE = 0.1

export const boundFor = (major: Client, bound: ByMajor = Infinity): number =>
  typeof bound === "number" ? bound : bound[major === OURS_V4 ? 1 : 0]

const meets = (target: NonNullable<Race["target"]>, ours: Figures, peer: Figures): boolean => {
  const noise = target.withinNoise ? Math.min(Math.max(ours.spread ?? 0, peer.spread ?? 0), MAX_NOISE) : 0
  return (
    ours.rate / peer.rate >= boundFor(ours.client, target.ratio) * (1 - noise) &&
    ours.cpuMicros / peer.cpuMicros <= boundFor(ours.client, target.maxCpu) &&
    (ours.allocatedBytes ?? 0) <= boundFor(ours.client, target.maxAllocatedBytes) &&
    ours.growthMb <= (target.maxGrowthMb ?? Infinity)
  )
}

export const judgeRace = (results: Results, race: Race, major: Client = OURS): Standing => {
  const all = [...MAJORS, ...peersOf(race)].flatMap(
    (client) => figuresOf(results, client, isOurs(client) ? race.ours : peersJob(race, major)) ?? []
  )
  const ours = all.find((each) => each.client === major)
  const fastestPeer = all.filter((each) => !isOurs(each.client)).sort((a, b) => b.rate - a.rate)[0]
  return {
    all,
    ours,
    fastestPeer,
    ratio: ours && fastestPeer && ours.rate / fastestPeer.rate,
    met: ours && fastestPeer && race.target && meets(race.target, ours, fastestPeer)
  }
}

interface Comparison {
  readonly before: number
  readonly after: number
  readonly ratio: number
  readonly met: boolean | undefined
}

const FIELDS = { cpu: "cpuMicros", rate: "rate", growth: "growthMb" } as const

export const judgeContrast = (
  results: Results,
  { base, figure, ours, scale, target }: Contrast,
  major: Client = OURS
): Comparison | undefined => {
  const [before, after] = [base, ours].map((job) => figuresOf(results, major, job)?.[FIELDS[figure]])
  if (before === undefined || after === undefined) return undefined
  const ratio = after / before / scale
  return {
    before,
    after,
    ratio,
    met: target && ("atMost" in target ? ratio <= boundFor(major, target.atMost) : ratio >= target.atLeast)
  }
}

export const judgeOverhead = (
  results: Results,
  { atMost, bare, base, ours }: Overhead,
  major: Client
): Comparison | undefined => {
  const [plain, withBare, withOurs] = [base, bare, ours].map((job) => figuresOf(results, major, job)?.cpuMicros)
  if (plain === undefined || withBare === undefined || withOurs === undefined) return undefined
  const [before, after] = [withBare - plain, withOurs - plain]
  return { before, after, ratio: after / before, met: after / before <= atMost }
}

export const times = (ratio: number | undefined): string => (ratio === undefined ? "–" : `${ratio.toFixed(2)}×`)

/** Three digits, since the rounds agree on no more. */
export const rounded = (value: number | undefined): string =>
  value === undefined ? "–" : value.toLocaleString("en-US", { maximumSignificantDigits: 3 })

export const percent = (share: number | undefined): string =>
  share === undefined ? "–" : `${Math.round(share * 100)}%`
