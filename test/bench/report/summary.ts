/** The one table of the manual. */
import { median } from "../statistics.js"
import { type Client, MAJORS, type Race, type Results, type Workload } from "../types.js"
import { type Figures, judgeContrast, judgeOverhead, judgeRace, rounded, times } from "./figures.js"

export type Row = ReadonlyArray<string>

export const SUMMARY_COLUMNS = ["Workload", "Against", "Figure", ">Effect 3", ">Effect 4", "Compared with"]

const FIGURES = {
  rate: { name: "messages/s", of: (figures: Figures) => figures.rate },
  cpu: { name: "CPU µs", of: (figures: Figures) => figures.cpuMicros },
  allocation: { name: "kB allocated", of: (figures: Figures) => (figures.allocatedBytes ?? NaN) / 1000 }
}

const cell = (value: number, base: number): string => `${rounded(value)} (${times(value / base)})`

/** Where the majors are compared with different things, both are named. */
const either = (texts: ReadonlyArray<string>): string => [...new Set(texts)].join("; ")

const raceRows = (results: Results, race: Workload & Race): Array<Row> => {
  const standings = MAJORS.map((client) => judgeRace(results, race, client))
  if (standings.some(({ ratio }) => ratio === undefined)) return []
  return (race.summary ?? []).map((figure, index) => {
    const { name, of } = FIGURES[figure]
    return [
      ...(index === 0 ? [race.title, race.ours.against] : ["", ""]),
      name,
      ...standings.map(({ fastestPeer, ours }) => cell(of(ours!), of(fastestPeer!))),
      either(standings.map(({ fastestPeer }) => `${fastestPeer!.client}: ${rounded(of(fastestPeer!))}`))
    ]
  })
}

const pairRow = (
  { ours, title }: Workload,
  figure: string,
  baseName: string,
  judge: (client: Client) => { readonly before: number; readonly after: number } | undefined
): Array<Row> => {
  const pairs = MAJORS.flatMap((client) => judge(client) ?? [])
  if (pairs.length < MAJORS.length) return []
  const bases = `${baseName}: ${either(pairs.map(({ before }) => rounded(before)))}`
  return [[title, ours.against, figure, ...pairs.map(({ after, before }) => cell(after, before)), bases]]
}

const rowsOf = (results: Results, workload: Workload): Array<Row> => {
  if (workload.kind === "race") return raceRows(results, workload)
  if (workload.kind === "overhead")
    return pairRow(workload, "added CPU µs", "a bare span", (client) => judgeOverhead(results, workload, client))
  if (workload.kind !== "contrast" || workload.summary === undefined) return []
  const growth = workload.ours.watchesLive ? "MB reachable" : "MB resident"
  const figure = { rate: "messages/s", cpu: "CPU µs", growth }[workload.figure]
  return pairRow(workload, figure, workload.summary, (client) => judgeContrast(results, workload, client))
}

const recoveryRows = ({ recovery }: Results): Array<Row> => {
  const secondsOf = (client: Client) => median(recovery?.times.find((each) => each.client === client)?.seconds ?? [])
  const [ours, peer] = [secondsOf(MAJORS[0]), secondsOf("rabbitmq-client")]
  if (recovery === undefined || ours === undefined || peer === undefined) return []
  const title = `Recovery of ${rounded(recovery.queues)} bound queues, ${recovery.roundTripMillis} ms away`
  return [[title, "RabbitMQ", "seconds", cell(ours, peer), "–", `rabbitmq-client: ${rounded(peer)}`]]
}

export const summaryRows = (results: Results): Array<Row> => [
  ...results.workloads.flatMap((workload) => rowsOf(results, workload)),
  ...recoveryRows(results)
]
