/**
 * Fuzzes the parsers of frames, tables, URLs and stream chunks: `npm run fuzz -- --seconds 600 --seed 1`.
 * `--case N` with the same seed replays one case. Exits with 1 if anything was found.
 */
import { parseArgs } from "node:util"
import { getHeapStatistics } from "node:v8"
import { runInNewContext } from "node:vm"
import { Fuzzer } from "./Fuzzer.js"

const BATCH_SIZE = 1000
const BATCH_TIMEOUT_MILLIS = 60_000
/** Of processor time, so that a busy machine causes no findings. */
const CASE_LIMIT_MILLIS = 1000
const HEAP_LIMIT = 512 * 1024 * 1024
const MAX_FINDINGS = 10

const { values } = parseArgs({
  options: { seconds: { type: "string" }, seed: { type: "string" }, case: { type: "string" } }
})

const wholeNumber = (name: keyof typeof values, fallback: number): number => {
  const text = values[name] ?? String(fallback)
  if (/^\d+$/.test(text)) return Number(text)
  console.error(`--${name} must be a whole number`)
  return process.exit(2)
}

const processorMillis = (): number => {
  const { system, user } = process.cpuUsage()
  return (system + user) / 1000
}

const seed = wholeNumber("seed", Date.now() % 1_000_000)
const seconds = wholeNumber("seconds", 10)
const first = wholeNumber("case", 0)
const end = values.case === undefined ? Infinity : first + 1

const fuzzer = new Fuzzer(seed)
let next = first
let slowest = 0
let largestHeap = 0

const batch = (): void => {
  for (const stop = Math.min(end, next + BATCH_SIZE); next < stop; next++) {
    const before = processorMillis()
    fuzzer.run(next)
    slowest = Math.max(slowest, processorMillis() - before)
    if (slowest > CASE_LIMIT_MILLIS) throw new Error(`It took ${Math.round(slowest)} ms`)
  }
  largestHeap = Math.max(largestHeap, getHeapStatistics().used_heap_size)
  if (largestHeap > HEAP_LIMIT) throw new Error(`The heap has grown to ${largestHeap} bytes`)
}

console.log(`Seed ${seed}`)
const deadline = performance.now() + seconds * 1000
try {
  // A script's timeout can stop an endless loop, which no timer could.
  do runInNewContext("batch()", { batch }, { timeout: BATCH_TIMEOUT_MILLIS })
  while (next < end && performance.now() < deadline && fuzzer.findings.length < MAX_FINDINGS)
} catch (error) {
  console.error(`Stopped at --seed ${seed} --case ${next}:`, error)
  process.exitCode = 1
}

for (const { caseNumber, error, input, target } of fuzzer.findings.slice(0, MAX_FINDINGS)) {
  console.error(`\n${target}, --seed ${seed} --case ${caseNumber}\n${input}\n`, error)
  process.exitCode = 1
}
for (const { accepted, refused, target } of fuzzer.scores) {
  console.log(`${target.name}: ${accepted} accepted, ${refused} refused`)
}
console.log(
  `${next - first} cases, ${fuzzer.findings.length} findings; ` +
    `slowest case ${Math.round(slowest)} ms, largest heap ${Math.round(largestHeap / 2 ** 20)} MiB`
)
