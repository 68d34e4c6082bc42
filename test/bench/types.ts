export const OURS = "effect-rabbitmq"
export const OURS_V4 = "effect-rabbitmq-v4"
export const PEERS = ["amqplib", "amqp-client", "rabbitmq-client"] as const
export const STREAM_PEERS = ["stream-js-client"] as const
export const MAJORS = [OURS, OURS_V4] as const
export const CLIENTS = [...MAJORS, ...PEERS, ...STREAM_PEERS] as const
export type Client = (typeof CLIENTS)[number]

export const isOurs = (client: Client): boolean => client === OURS || client === OURS_V4

export const MB = 1024 * 1024

/** What one process does. Equal jobs are measured once, however many workloads name them. */
export interface Job {
  readonly action: "publish" | "consume" | "parse"
  readonly against: "responder" | "RabbitMQ" | "RabbitMQ stream" | "nothing"
  readonly tls: boolean
  readonly queueType: "classic" | "quorum"
  /** Of a body, in bytes. */
  readonly size: number
  readonly headers: number
  /** Fibers or loops that publish, each with one message in flight unless `style` is "send". */
  readonly callers: number
  /** How many batches are in flight at a time. */
  readonly batches: number
  readonly prefetch: number
  /** Makes the bodies typed values. A peer encodes them by hand, with this major's `Schema`, and this client with its own. */
  readonly schema?: 3 | 4
  /** Default: as many messages as fill the time of a measurement. */
  readonly count?: number
  /** For jobs that are long, or whose result is plain at once. `--rounds` overrides it. */
  readonly rounds?: number
  readonly warmUp: boolean
  /** Makes growth that of what is still reachable, in place of the resident size. Its collections distort the time. */
  readonly watchesLive?: boolean

  // This client only.
  readonly style: "publish" | "send" | "forEach" | "batch" | "sink"
  readonly release: boolean
  readonly maxInFlight?: number
  /** With "bare" the library makes no span, and the driver one with the same attributes. */
  readonly tracing?: "always" | "bare"
  readonly concurrency: number
  readonly consumers: number
  readonly sleepMs: number

  // Peers only.
  readonly multipleAcks: boolean
}

/** A target for both majors of Effect, or one for each. */
export type ByMajor = number | readonly [effect3: number, effect4: number]

/** This client's rate against the fastest peer's. */
export interface Race {
  readonly kind: "race"
  readonly ours: Job
  readonly peers: Job
  /** Its figures in the manual. */
  readonly summary?: ReadonlyArray<"rate" | "cpu" | "allocation">
  readonly target?: {
    readonly ratio: ByMajor
    /** The ratio may be missed by as much as the rounds differ. */
    readonly withinNoise?: boolean
    /** As a share of the peer's. */
    readonly maxCpu?: ByMajor
    readonly maxAllocatedBytes?: ByMajor
    readonly maxGrowthMb?: number
  }
}

/** One job of this client against another. */
export interface Contrast {
  readonly kind: "contrast"
  readonly ours: Job
  readonly base: Job
  readonly figure: "rate" | "cpu" | "growth"
  /** What the manual calls `base`. Only then is it in the manual, and measured on both majors. */
  readonly summary?: string
  /** By how much the figure should differ from that of `base`; the ratio is divided by it. */
  readonly scale: number
  readonly target?: { readonly atLeast: number } | { readonly atMost: ByMajor }
}

/** The CPU that `ours` adds to `base`, against what `bare` adds. */
export interface Overhead {
  readonly kind: "overhead"
  readonly ours: Job
  readonly bare: Job
  readonly base: Job
  readonly atMost: number
}

export interface MemoryBound {
  readonly kind: "memory"
  readonly ours: Job
  readonly maxGrowthMb: number
}

export type Workload = { readonly name: string; readonly title: string } & (Race | Contrast | Overhead | MemoryBound)

/** The figures of one timed pass. */
export interface Sample {
  readonly count: number
  readonly seconds: number
  readonly rate: number
  /** Of all the client's threads, for each message. */
  readonly cpuMicros: number
  /** On V8's heap, for each message. Unlike time, it is the same on every processor. */
  readonly allocatedBytes: number | undefined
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

/** The peers' job beside one major of this client. */
export const peersJob = ({ peers }: Race, major: Client): Job =>
  peers.schema !== undefined && major === OURS_V4 ? { ...peers, schema: 4 } : peers

export const peersOf = ({ peers }: Race): ReadonlyArray<Client> =>
  peers.against === "RabbitMQ stream" ? STREAM_PEERS : PEERS

export const keyOf = (client: Client, job: Job): string => `${client} ${JSON.stringify(job, Object.keys(job).sort())}`
