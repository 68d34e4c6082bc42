/** The results as Markdown. The terminal gets all of them with their targets, and the manual a summary. */
import { format } from "prettier"
import { median } from "../statistics.js"
import {
  type ByMajor,
  type Client,
  type Job,
  MAJORS,
  MB,
  OURS,
  type Race,
  type Results,
  type Workload
} from "../types.js"
import {
  type Figures,
  figuresOf,
  judgeContrast,
  judgeOverhead,
  judgeRace,
  MAX_NOISE,
  percent,
  rounded,
  times
} from "./figures.js"
import { type Row, SUMMARY_COLUMNS, summaryRows } from "./summary.js"

const TARGET_COLUMNS = ["Target", "Verdict"]

interface Section {
  readonly title: string
  readonly note: string
  readonly columns: Row
  readonly rows: ReadonlyArray<Row>
}

const section = (title: string, note: string, columns: Row, rows: ReadonlyArray<Row>): Section => ({
  title,
  note,
  columns,
  rows
})

/** A column whose name starts with ">" is aligned right. */
const table = (columns: Row, rows: ReadonlyArray<Row>): string => {
  const head = [columns.map((name) => name.replace(/^>/, "")), columns.map((name) => (name[0] === ">" ? "--:" : "---"))]
  return [...head, ...rows].map((row) => `| ${row.join(" | ")} |`).join("\n")
}

const render = ({ columns, note, rows, title }: Section): Array<string> =>
  rows.length === 0 ? [] : [`### ${title}`, note, table(columns, rows)]

const verdict = (met: boolean | undefined): string => (met === undefined ? "–" : met ? "met" : "**missed**")
const sizeOf = ({ size }: Job): string => (size >= MB ? `${rounded(size / MB)} MB` : `${size} B`)

const rate = (figures: Figures | undefined): string =>
  rounded(figures?.rate) + (figures?.spread === undefined ? "" : ` ±${percent(figures.spread)}`)

const describeBound = (bound: ByMajor): string => [bound].flat().join(" or ")

const describeTarget = (target: Race["target"]): string =>
  target === undefined
    ? "–"
    : [
        `${describeBound(target.ratio)}×${target.withinNoise ? ` within noise (at most ${percent(MAX_NOISE)})` : ""}`,
        target.maxCpu && `CPU ≤ ${describeBound(target.maxCpu)}×`,
        target.maxAllocatedBytes && `≤ ${describeBound(target.maxAllocatedBytes)} B`,
        target.maxGrowthMb && `growth ≤ ${target.maxGrowthMb} MB`
      ]
        .filter(Boolean)
        .join(", ")

const racesOf = (results: Results) =>
  results.workloads.flatMap((each) => (each.kind === "race" ? [{ ...each, ...judgeRace(results, each) }] : []))

const standings = (results: Results): Section =>
  section(
    "Against the fastest peer",
    "Messages a second: the median of the rounds, ± half their range.",
    [
      "Workload",
      "Against",
      ">Effect 3",
      ">Effect 4",
      ">Fastest peer",
      "Which",
      ">Ratio, 3",
      ">Ratio, 4",
      ...TARGET_COLUMNS
    ],
    results.workloads.flatMap((race) => {
      if (race.kind !== "race") return []
      const majors = MAJORS.map((client) => judgeRace(results, race, client))
      if (majors.every(({ ratio }) => ratio === undefined)) return []
      const peer = majors[0]!.fastestPeer!
      const rates = [...majors.map(({ ours }) => rate(ours)), rate(peer)]
      const figures = [...rates, peer.client, ...majors.map(({ ratio }) => times(ratio))]
      const verdicts = majors.map(({ met }) => verdict(met)).join(", ")
      return [[race.title, race.ours.against, ...figures, describeTarget(race.target), verdicts]]
    })
  )

const details = (results: Results): Section => {
  // Several workloads share their peers' measurements, which are listed once.
  const listed = new Set<string>()
  const rows = racesOf(results).flatMap(({ all, peers, title }) =>
    all
      .filter((figures) => !listed.has(JSON.stringify(figures)) && listed.add(JSON.stringify(figures)))
      .map((figures, index) => [
        index === 0 ? `${title}, ${sizeOf(peers)}` : "",
        figures.client,
        rate(figures),
        ...[figures.cpuMicros, figures.allocatedBytes, figures.p50Ms, figures.p99Ms, Math.round(figures.growthMb)].map(
          rounded
        ),
        percent(figures.responderShare)
      ])
  )
  return section(
    "Every client",
    "CPU is the client's, for each message. Latency runs from the call to its confirm (for `publishBatch`, of a " +
      "whole batch), or from the responder's delivery to its ack. Growth is the peak resident size over that before " +
      "the first message. The last column is the responder's use of one core. Shared measurements are listed once.",
    ["Workload", "Client", ">Messages/s", ">CPU µs", ">Allocated B", ">p50 ms", ">p99 ms", ">Growth MB", ">Responder"],
    rows
  )
}

const comparisonRow = (results: Results, each: Workload, major: Client): Array<Row> => {
  const row = (figure: string, bound: string, judged: ReturnType<typeof judgeContrast>, note = "") =>
    judged === undefined
      ? []
      : [
          [
            each.title,
            each.ours.against,
            major,
            figure,
            rounded(judged.before),
            rounded(judged.after),
            times(judged.ratio) + note,
            bound,
            verdict(judged.met)
          ]
        ]
  if (each.kind === "overhead") return row("added cpu", `≤ ${each.atMost}×`, judgeOverhead(results, each, major))
  if (each.kind !== "contrast") return []
  const { figure, scale, target } = each
  const bound =
    target === undefined ? "–" : "atMost" in target ? `≤ ${describeBound(target.atMost)}×` : `≥ ${target.atLeast}×`
  return row(figure, bound, judgeContrast(results, each, major), scale === 1 ? "" : " linear")
}

const contrasts = (results: Results): Section =>
  section(
    "Scaling and options",
    `This client against itself. A ratio marked "linear" is divided by the size of the change, so 1× is proportional.`,
    ["Change", "Against", "Client", "Figure", ">Before", ">After", ">Ratio", ...TARGET_COLUMNS],
    results.workloads.flatMap((each) => MAJORS.flatMap((major) => comparisonRow(results, each, major)))
  )

const memory = (results: Results): Section =>
  section(
    "Memory",
    "Growth of the process beyond the caller's own buffers, against the responder, on Effect 3.",
    ["Workload", "Fibers × messages × size", ">Messages/s", ">Growth MB", ...TARGET_COLUMNS],
    results.workloads.flatMap((each) => {
      const figures = each.kind === "memory" && figuresOf(results, OURS, each.ours)
      if (!figures) return []
      const { maxGrowthMb, ours, title } = each
      const load = `${ours.callers} × ${rounded(ours.count! / ours.callers)} × ${sizeOf(ours)}`
      const met = figures.growthMb <= maxGrowthMb
      return [[title, load, rate(figures), figures.growthMb.toFixed(1), `≤ ${maxGrowthMb} MB`, verdict(met)]]
    })
  )

const RECOVERY_TARGET_SECONDS = 5

const recovery = ({ recovery }: Results): Section =>
  section(
    "Recovery",
    "Seconds from a cut until durable queues, each with one binding, are declared again on RabbitMQ: until " +
      "`Recovered`, or for rabbitmq-client until its next publish is confirmed. Each client's default delay before it " +
      "reconnects is included. The other peers leave bindings to the application.",
    ["Client", ">Queues", ">Round trip ms", ">Seconds", ...TARGET_COLUMNS],
    recovery?.times.map(({ client, seconds }) => [
      client,
      rounded(recovery.queues),
      `${recovery.roundTripMillis}`,
      median(seconds)!.toFixed(2),
      client === OURS ? `< ${RECOVERY_TARGET_SECONDS} s` : "–",
      verdict(client === OURS ? median(seconds)! < RECOVERY_TARGET_SECONDS : undefined)
    ]) ?? []
  )

/** Formatted, so that the columns line up and the docs pass the lint. */
const page = (results: Results, parts: ReadonlyArray<string>): Promise<string> =>
  format([`\`${results.command}\` on ${results.setUp}.`, ...parts].join("\n\n"), { parser: "markdown" })

export const renderTables = (results: Results): Promise<string> =>
  page(
    results,
    [standings, contrasts, memory, recovery, details].flatMap((make) => render(make(results)))
  )

export const renderSummary = (results: Results): Promise<string> =>
  page(results, [table(SUMMARY_COLUMNS, summaryRows(results))])
