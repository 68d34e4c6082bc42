/** The order of the measurements. */
import { type Client, type Job, keyOf, OURS, OURS_V4, PEERS, type Workload } from "./types.js"

export const DEFAULT_ROUNDS = 3

export interface Entry {
  readonly label: string
  readonly client: Client
  readonly job: Job
}

const entriesOf = (workload: Workload): Array<Entry> => {
  const ours: Entry = { label: workload.name, client: OURS, job: workload.ours }
  if (workload.kind === "race")
    return [ours, { ...ours, client: OURS_V4 }, ...PEERS.map((client) => ({ ...ours, client, job: workload.peers }))]
  if (workload.kind === "contrast") return [{ ...ours, label: `${workload.name}-base`, job: workload.base }, ours]
  return [ours]
}

/** Round after round, each starting with another client, so that a drift of the machine favours nobody. */
export const schedule = (
  workloads: ReadonlyArray<Workload>,
  clients: ReadonlyArray<Client>,
  rounds: number | undefined
): Array<Entry> =>
  Array.from({ length: rounds ?? DEFAULT_ROUNDS }, (_, round) => {
    const byKey = new Map<string, Entry>()
    for (const workload of workloads) {
      const entries = entriesOf(workload).filter(
        ({ client, job }) => clients.includes(client) && round < (rounds ?? job.rounds ?? DEFAULT_ROUNDS)
      )
      for (let position = 0; position < entries.length; position++) {
        const entry = entries[(position + round) % entries.length]!
        const key = keyOf(entry.client, entry.job)
        if (!byKey.has(key)) byKey.set(key, entry)
      }
    }
    return [...byKey.values()]
  }).flat()
