/** A bar chart of the workloads that the manual shows. Each has its own scale, because their rates are far apart. */
import { type Client, isOurs, type Results } from "../types.js"
import { type Figures, judgeRace, rounded, times } from "./figures.js"

// Mid-tones on no background: a page's theme need not be the one that the image is told about.
const TEXT = "#767d88"
const OUR_BAR = "#2f81f7"
const PEER_BAR = "#8b949e"

const COLUMNS = 2
const PANEL_WIDTH = 450
const PANEL_HEIGHT = 135
const TOP = 40
const NAME_WIDTH = 134
const BAR_WIDTH = 180
const ROW_HEIGHT = 19

const text = (x: number, y: number, content: string, attributes = ""): string =>
  `<text x="${x}" y="${y}"${attributes}>${content.replaceAll("&", "&amp;").replaceAll("<", "&lt;")}</text>`

const bar = (
  { client, rate }: Figures,
  row: number,
  highest: number,
  ratioOf: (client: Client) => number | undefined
): string => {
  const y = 22 + row * ROW_HEIGHT
  const width = Math.max(1, Math.round((BAR_WIDTH * rate) / highest))
  const isOwn = isOurs(client)
  const style = isOwn ? ` fill="${OUR_BAR}" font-weight="600"` : ""
  const label = rounded(rate) + (isOwn ? ` (${times(ratioOf(client))})` : "")
  return [
    text(NAME_WIDTH - 8, y + 11, client, ` text-anchor="end"${style}`),
    `<rect x="${NAME_WIDTH}" y="${y}" width="${width}" height="14" rx="2" fill="${isOwn ? OUR_BAR : PEER_BAR}"/>`,
    text(NAME_WIDTH + width + 6, y + 11, label, style)
  ].join("")
}

export const renderChart = (results: Results): string => {
  const races = results.workloads.filter((each) => each.kind === "race")
  const shown = races.filter((race) => race.summary !== undefined)
  const panels = (shown.length > 0 ? shown : races).map((race, index) => {
    const { all } = judgeRace(results, race)
    const highest = Math.max(...all.map((figures) => figures.rate))
    const x = 10 + (index % COLUMNS) * PANEL_WIDTH
    const y = TOP + Math.floor(index / COLUMNS) * PANEL_HEIGHT
    return [
      `<g transform="translate(${x} ${y})">`,
      text(0, 12, `${race.title.replaceAll("`", "")} · ${race.ours.against}`, ` font-size="13" font-weight="600"`),
      ...all.map((figures, row) => bar(figures, row, highest, (client) => judgeRace(results, race, client).ratio)),
      "</g>"
    ].join("\n")
  })
  const width = 10 + COLUMNS * PANEL_WIDTH
  const height = TOP + Math.ceil(panels.length / COLUMNS) * PANEL_HEIGHT
  const title = "Messages a second, and the ratio to the fastest peer. Longer is faster; each panel has its own scale."
  return [
    `<svg xmlns="http://www.w3.org/2000/svg" width="${width}" height="${height}" viewBox="0 0 ${width} ${height}"`,
    ` role="img" font-family="system-ui, Helvetica, Arial, sans-serif" font-size="12" fill="${TEXT}">`,
    `<title>${title}</title>`,
    text(10, 20, title, ` font-size="13"`),
    ...panels,
    "</svg>\n"
  ].join("\n")
}
