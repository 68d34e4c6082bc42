import type { MethodName, PartialArguments } from "../wire/methods.js"
import type { Message } from "./message.js"
import type { VirtualHost } from "./virtualHost.js"

/** What all connections share: the topology, and the faults that a test has asked for. */
export interface BrokerState {
  readonly host: VirtualHost
  hasAlarm: boolean
  nacksToCome: number
}

/** What a channel needs from its connection. */
export interface Peer {
  readonly broker: BrokerState
  readonly user: string
  /** Whether the client announced this capability. */
  understands(capability: string): boolean
  send<Name extends MethodName>(channel: number, name: Name, args: PartialArguments<Name>, message?: Message): void
}
