export const OURS = "effect-rabbitmq"
export const OURS_V4 = "effect-rabbitmq-v4"
export const PEERS = ["amqplib", "amqp-client", "rabbitmq-client"] as const
export const CLIENTS = [OURS, OURS_V4, ...PEERS] as const
export type Client = (typeof CLIENTS)[number]

export const isOurs = (client: Client): boolean => client === OURS || client === OURS_V4

export const MB = 1024 * 1024

/** What one process does. Equal jobs are measured once, however many workloads name them. */
export interface Job {
  readonly action: "publish" | "consume" | "parse"
  readonly against: "responder" | "RabbitMQ" | "nothing"
  readonly tls: boolean
  readonly queueType: "classic" | "quorum"
  /** Of a body, in bytes. */
  readonly size: number
  readonly headers: number
  /** Fibers or loops that publish, each with one message in flight unless `style` is "send". */
  readonly callers: number
  readonly prefetch: number
  /** Default: as many messages as fill the time of a measurement. */
  readonly count?: number
  /** For jobs that are long, or whose result is plain at once. `--rounds` overrides it. */
  readonly rounds?: number
  readonly warmUp: boolean

  // This client only.
  readonly style: "publish" | "send" | "forEach" | "batch" | "sink"
  readonly release: boolean
  readonly maxInFlight?: number
  readonly tracing?: "always"
  readonly concurrency: number
  readonly consumers: number
  readonly sleepMs: number

  // Peers only.
  readonly multipleAcks: boolean
}

/** This client's rate against the fastest peer's. */
export interface Race {
  readonly kind: "race"
  readonly ours: Job
  readonly peers: Job
  readonly target?: {
    readonly ratio: number
    /** The ratio may be missed by as much as the rounds differ. */
    readonly withinNoise?: boolean
    readonly lessCpu?: boolean
    readonly maxGrowthMb?: number
  }
}

/** One job of this client against another. */
export interface Contrast {
  readonly kind: "contrast"
  readonly ours: Job
  readonly base: Job
  readonly figure: "rate" | "cpu"
  /** By how much the figure should differ from that of `base`; the ratio is divided by it. */
  readonly scale: number
  readonly target?: { readonly atLeast: number } | { readonly atMost: number }
}

export interface MemoryBound {
  readonly kind: "memory"
  readonly ours: Job
  readonly maxGrowthMb: number
}

export type Workload = { readonly name: string; readonly title: string } & (Race | Contrast | MemoryBound)

/** The figures of one timed pass. */
export interface Sample {
  readonly count: number
  readonly seconds: number
  readonly rate: number
  /** Of all the client's threads, for each message. */
  readonly cpuMicros: number
  readonly p50Ms: number | undefined
  readonly p99Ms: number | undefined
  /** Warm-up included, since memory that it took would otherwise not be counted. */
  readonly growthMb: number
  /** Of one core. Near 1, the responder was the limit. */
  readonly responderShare: number | undefined
}

export interface RecoveryJob {
  readonly queues: number
  readonly rounds: number
}

export interface RecoveryResults {
  readonly brokerVersion: string
  readonly queues: number
  readonly roundTripMillis: number
  /** From the cut until the topology is back, for each round. */
  readonly times: ReadonlyArray<{ readonly client: Client; readonly seconds: ReadonlyArray<number> }>
}

/** Everything that a report is drawn from. */
export interface Results {
  readonly command: string
  readonly setUp: string
  readonly workloads: ReadonlyArray<Workload>
  /** By `keyOf`, one for each round. */
  readonly samples: Readonly<Record<string, ReadonlyArray<Sample>>>
  readonly recovery?: RecoveryResults | undefined
}

export const keyOf = (client: Client, job: Job): string => `${client} ${JSON.stringify(job, Object.keys(job).sort())}`
