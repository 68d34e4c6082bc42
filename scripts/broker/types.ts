import type { Command } from "./command.js"

/** Keys and values of `rabbitmq.conf`. */
export type BrokerConfig = Record<string, string | number | boolean>

/** What the launcher has chosen for a node. */
export interface NodeContext {
  readonly dir: string
  readonly tlsPort: number
  readonly streamTlsPort: number
  readonly version: string
  /** Its place in the cluster, from 0. */
  readonly index: number
}

export interface BrokerOptions {
  /** Such as "4.0". No other is ever run in its place. Default: `RABBITMQ_VERSION`, else 4.3 or the next best. */
  readonly version?: string | undefined
  /** Overrides the launcher's settings. A listener that is given as a bare port is bound to loopback. */
  readonly config?: BrokerConfig | ((context: NodeContext) => BrokerConfig)
  /** The text of `advanced.config`. */
  readonly advancedConfig?: string
  /** Beside `rabbitmq_stream`, which is always on. */
  readonly plugins?: ReadonlyArray<string>
  /** Written into the node's `dir`, by relative path. */
  readonly files?: Readonly<Record<string, string | Uint8Array>>
  /** Receives the launcher's progress. The broker's own log is `logs()`. */
  readonly log?: (line: string) => void
}

/** What any process can do with a running node. */
export interface BrokerHandle {
  readonly url: string
  readonly port: number
  /** Reserved for the node, which listens on it only if `config` says so. */
  readonly tlsPort: number
  readonly streamUrl: string
  readonly streamPort: number
  /** Like `tlsPort`, for the stream protocol. */
  readonly streamTlsPort: number
  /** In full, such as "3.10.8". */
  readonly version: string
  /** Runs `rabbitmqctl` and returns its standard output. Rejects if the command fails. */
  ctl(...args: Array<string>): Promise<string>
  /** Everything that the node has logged, across restarts. */
  logs(): Promise<string>
  setMemoryAlarm(on: boolean): Promise<void>
}

/** Plain data from which `attachBroker` makes a handle in another process. */
export interface BrokerDescriptor {
  readonly port: number
  readonly tlsPort: number
  readonly streamPort: number
  readonly streamTlsPort: number
  readonly version: string
  readonly logFile: string
  readonly ctl: Command
}

export interface BrokerNode extends BrokerHandle {
  /** The Erlang node name, as `rabbitmqctl` prints and expects it. */
  readonly name: string
  readonly descriptor: BrokerDescriptor
  /** Shuts down gracefully and keeps the data. */
  stop(): Promise<void>
  /** Sends SIGKILL and keeps the data. */
  kill(): Promise<void>
  /** Freezes the node with SIGSTOP: its sockets stay open, and it answers nothing. It can still be stopped or killed. */
  pause(): Promise<void>
  /** Lets a paused node go on. */
  resume(): Promise<void>
  /** Starts again on the same ports and data. Start the nodes of a stopped cluster together: they wait for each other. */
  start(): Promise<void>
  /** Kills the node and deletes its data. */
  dispose(): Promise<void>
}

export interface BrokerCluster {
  readonly nodes: Array<BrokerNode>
  dispose(): Promise<void>
}
