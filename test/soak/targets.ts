import type { BrokerNode } from "../../scripts/broker/index.js"
import type { Client } from "./Client.js"
import type { Consumers } from "./consumers.js"
import type { Handlers } from "./Handlers.js"
import type { Publishers } from "./publishers.js"
import type { Tally } from "./Tally.js"

/** All that a fault can act on, or observe. */
export interface Targets {
  readonly nodes: ReadonlyArray<BrokerNode>
  readonly clients: ReadonlyArray<Client>
  readonly publishers: Publishers
  readonly consumers: Consumers
  readonly handlers: Handlers
  readonly tally: Tally
}
