// Tests on several versions. One that cannot be had is reported as not tested, and is no failure of the change at hand.
import type { Major } from "../snippets.js"
import { isVersion } from "./installation.js"

export interface Runner {
  /** With no version, both stand for the launcher's own choice. */
  readonly find: (wanted: string | undefined) => Promise<{ readonly version: string }>
  readonly test: (wanted: string | undefined, effect: Major) => boolean
}

/** The first broker gets both majors of Effect, and the others take turns, which keeps CI short. */
const majorsFor = (position: number): Array<Major> => (position === 0 ? [3, 4] : [position % 2 === 1 ? 4 : 3])

export const testVersions = async (
  versions: ReadonlyArray<string>,
  { find, test }: Runner
): Promise<{ readonly hasPassed: boolean; readonly lines: ReadonlyArray<string> }> => {
  const lines: Array<string> = []
  const results = new Map<string, boolean>()
  const run = async (wanted: string | undefined): Promise<void> => {
    const found = await find(wanted).catch(() => undefined)
    if (found === undefined) return void (wanted && lines.push(`RabbitMQ ${wanted}: NOT TESTED, as it cannot be had`))
    if (results.has(found.version)) return
    const outcomes = majorsFor(results.size).map((effect) => {
      const hasPassed = test(wanted, effect)
      lines.push(`RabbitMQ ${found.version}, Effect ${effect}: ${hasPassed ? "passed" : "FAILED"}`)
      return hasPassed
    })
    results.set(found.version, outcomes.every(Boolean))
  }
  for (const version of versions) await run(version)
  // What `npm test` falls back to must pass too.
  if (results.size < versions.length) await run(undefined)

  const hasFour = [...results.keys()].some((version) => isVersion(version, "4"))
  if (!hasFour) lines.push("FAILED: no RabbitMQ 4 was tested")
  return { hasPassed: hasFour && [...results.values()].every(Boolean), lines }
}
