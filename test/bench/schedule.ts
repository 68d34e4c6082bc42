/** The order of the measurements. */
import { type Client, type Job, keyOf, MAJORS, OURS, peersJob, peersOf, type Workload } from "./types.js"

export const DEFAULT_ROUNDS = 3

export interface Entry {
  readonly label: string
  readonly client: Client
  readonly job: Job
}

const entriesOf = (workload: Workload): Array<Entry> => {
  const entries = (suffix: string, job: Job, clients: ReadonlyArray<Client> = MAJORS): Array<Entry> =>
    clients.map((client) => ({ label: workload.name + suffix, client, job }))
  switch (workload.kind) {
    case "race": {
      const peersJobs = new Set(MAJORS.map((major) => peersJob(workload, major)))
      return [...entries("", workload.ours), ...[...peersJobs].flatMap((job) => entries("", job, peersOf(workload)))]
    }
    case "contrast": {
      const clients = workload.summary === undefined ? ([OURS] as const) : MAJORS
      return [...entries("-base", workload.base, clients), ...entries("", workload.ours, clients)]
    }
    case "overhead":
      return [...entries("-base", workload.base), ...entries("-bare", workload.bare), ...entries("", workload.ours)]
    case "memory":
      return entries("", workload.ours, [OURS])
  }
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
