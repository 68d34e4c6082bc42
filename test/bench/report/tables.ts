/** The results as Markdown. The terminal also shows each target and whether it was met, and the docs do not. */
import { format } from "prettier"
import { median } from "../statistics.js"
import { type Job, MB, OURS, OURS_V4, type Race, type Results } from "../types.js"
import { type Figures, figuresOf, judgeContrast, judgeRace, MAX_NOISE, percent, rounded } from "./figures.js"

type Row = ReadonlyArray<string>

/** A section's last two columns, for those who work on the library. */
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

const withoutTargets = (whole: Section): Section => {
  const keep = (row: Row) => row.filter((_, index) => !TARGET_COLUMNS.includes(whole.columns[index]!))
  return { ...whole, columns: keep(whole.columns), rows: whole.rows.map(keep) }
}

/** A column whose name starts with ">" is aligned right. Without rows, there is no section. */
const render = ({ columns, note, rows, title }: Section): Array<string> => {
  if (rows.length === 0) return []
  const head = [columns.map((name) => name.replace(/^>/, "")), columns.map((name) => (name[0] === ">" ? "--:" : "---"))]
  return [`### ${title}`, note, [...head, ...rows].map((row) => `| ${row.join(" | ")} |`).join("\n")]
}

const verdict = (met: boolean | undefined): string => (met === undefined ? "–" : met ? "met" : "**missed**")
const times = (ratio: number | undefined): string => (ratio === undefined ? "–" : `${ratio.toFixed(2)}×`)
const sizeOf = ({ size }: Job): string => (size >= MB ? `${rounded(size / MB)} MB` : `${size} B`)

const rate = (figures: Figures | undefined): string =>
  rounded(figures?.rate) + (figures?.spread === undefined ? "" : ` ±${percent(figures.spread)}`)

const describeTarget = (target: Race["target"]): string =>
  target === undefined
    ? "–"
    : `${target.ratio}×${target.withinNoise ? ` within noise (at most ${percent(MAX_NOISE)})` : ""}${target.lessCpu ? ", less CPU" : ""}` +
      (target.maxGrowthMb === undefined ? "" : `, growth ≤ ${target.maxGrowthMb} MB`)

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
      const majors = ([OURS, OURS_V4] as const).map((client) => judgeRace(results, race, client))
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
        ...[figures.cpuMicros, figures.p50Ms, figures.p99Ms, Math.round(figures.growthMb)].map(rounded),
        percent(figures.responderShare)
      ])
  )
  return section(
    "Every client",
    "CPU is the client's, for each message. Latency runs from the call to its confirm (for `publishBatch`, of a " +
      "whole batch), or from the responder's delivery to its ack. Growth is the peak resident size over that before " +
      "the first message. The last column is the responder's use of one core. Shared measurements are listed once.",
    ["Workload", "Client", ">Messages/s", ">CPU µs", ">p50 ms", ">p99 ms", ">Growth MB", ">Responder"],
    rows
  )
}

const contrasts = (results: Results): Section =>
  section(
    "Scaling and options",
    `${OURS} on Effect 3, against itself. A ratio marked "linear" is divided by the size of the change, so 1× is proportional.`,
    ["Change", "Against", "Figure", ">Before", ">After", ">Ratio", ...TARGET_COLUMNS],
    results.workloads.flatMap((each) => {
      const judged = each.kind === "contrast" && judgeContrast(results, each)
      if (!judged) return []
      const { figure, ours, scale, target, title } = each
      const bound = target === undefined ? "–" : "atMost" in target ? `≤ ${target.atMost}×` : `≥ ${target.atLeast}×`
      return [
        [
          title,
          ours.against === "nothing" ? "–" : ours.against,
          figure === "cpu" ? "CPU µs" : "messages/s",
          rounded(judged.before),
          rounded(judged.after),
          times(judged.ratio) + (scale === 1 ? "" : " linear"),
          bound,
          verdict(judged.met)
        ]
      ]
    })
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
export const renderTables = (results: Results, place: "terminal" | "docs" = "terminal"): Promise<string> => {
  const sections = [standings, contrasts, memory, recovery, details]
    .map((make) => make(results))
    .flatMap((each) => render(place === "docs" ? withoutTargets(each) : each))
  return format([`\`${results.command}\` on ${results.setUp}.`, ...sections].join("\n\n"), { parser: "markdown" })
}
