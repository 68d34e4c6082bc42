/** Puts the results into the docs. */
import { existsSync, readFileSync, writeFileSync } from "node:fs"
import type { Results } from "../types.js"
import { renderChart } from "./chart.js"
import { renderSummary } from "./tables.js"

const PAGE = new URL("../../../docs/performance.md", import.meta.url)
const CHART = new URL("performance.svg", PAGE)
const START = "<!-- bench:start -->"
const END = "<!-- bench:end -->"

/** The page's text around the figures. Throws if it has no place for them. */
export const readPage = (): { before: string; after: string } => {
  const page = existsSync(PAGE) ? readFileSync(PAGE, "utf8") : ""
  const start = page.indexOf(START)
  const end = page.indexOf(END, start)
  if (start < 0 || end < 0) throw new Error(`docs/performance.md needs ${START} and, after it, ${END}`)
  return { before: page.slice(0, start + START.length), after: page.slice(end) }
}

export const writeDocs = async (results: Results): Promise<void> => {
  const { after, before } = readPage()
  writeFileSync(PAGE, `${before}\n\n${await renderSummary(results)}\n${after}`)
  writeFileSync(CHART, renderChart(results))
}
