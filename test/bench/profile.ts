/** Says where the time of a CPU profile went. */
import { readFileSync } from "node:fs"
import type { Profiler } from "node:inspector"

const METRICS_MODULE = "/internal/telemetry/metrics.js"
const TOP = 25

const describe = ({ callFrame: { functionName, lineNumber, url } }: Profiler.ProfileNode): string => {
  const file = url.replace(/^.*\/node_modules\//, "").replace(/^file:.*\/(dist\/internal|test\/bench)\//, "$1/")
  return `${functionName || "(anonymous)"}${url === "" ? "" : `  ${file}:${lineNumber + 1}`}`
}

export const summarizeProfile = (file: string): string => {
  const { nodes } = JSON.parse(readFileSync(file, "utf8")) as Profiler.Profile
  const byId = new Map(nodes.map((node) => [node.id, node]))
  const selfHits = new Map<string, number>()
  let busy = 0
  let inMetrics = 0

  const visit = (node: Profiler.ProfileNode, isUnderMetrics: boolean): void => {
    const isMetrics = isUnderMetrics || node.callFrame.url.endsWith(METRICS_MODULE)
    const hits = node.callFrame.functionName === "(idle)" ? 0 : (node.hitCount ?? 0)
    const name = describe(node)
    selfHits.set(name, (selfHits.get(name) ?? 0) + hits)
    busy += hits
    if (isMetrics) inMetrics += hits
    for (const id of node.children ?? []) visit(byId.get(id)!, isMetrics)
  }
  visit(nodes[0]!, false)

  const line = (name: string, hits: number) => `${((100 * hits) / (busy || 1)).toFixed(2).padStart(8)}%  ${name}`
  const top = [...selfHits].sort((a, b) => b[1] - a[1]).slice(0, TOP)
  return [
    `  Self time, of ${busy} samples in which the main thread was not idle:`,
    ...top.map(([name, hits]) => line(name, hits)),
    "  Metrics:",
    line(`${METRICS_MODULE.slice(1)} and all that it calls`, inMetrics)
  ].join("\n")
}
