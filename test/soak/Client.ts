import { Effect, Stream } from "effect"
import { Connection, Recovery } from "effect-rabbitmq"
import type { BrokerNode } from "../../scripts/broker/index.js"
import { FaultProxy } from "../support/FaultProxy.js"

/** A connection that reaches each node through a proxy of its own, and what its events have told so far. */
export class Client {
  nodeIndex = 0
  disconnections = 0
  recoveries = 0
  isUp = true
  isBlocked = false
  readonly failedEntities: Array<string> = []

  constructor(
    readonly connection: Connection.Connection,
    private readonly proxies: ReadonlyArray<FaultProxy>
  ) {}

  get proxy(): FaultProxy {
    return this.proxies[this.nodeIndex]!
  }

  note(event: Connection.Event): void {
    switch (event._tag) {
      case "Connected":
        this.nodeIndex = this.proxies.findIndex((proxy) => proxy.url === event.endpoint)
        return
      case "Blocked":
      case "Unblocked":
        this.isBlocked = event._tag === "Blocked"
        return
      case "Disconnected":
        this.disconnections++
        this.isUp = this.isBlocked = false
        return
      case "Recovered":
        this.recoveries++
        this.isUp = true
        return
      case "RecoveryFailed":
        this.failedEntities.push(`${event.entity} "${event.name}": ${event.cause.message}`)
        return
      default:
    }
  }
}

const proxyOf = (node: BrokerNode) =>
  Effect.acquireRelease(
    Effect.promise(() => FaultProxy.start(node.port)),
    (proxy) => Effect.promise(() => proxy.close())
  )

export const connectClient = (name: string, nodes: ReadonlyArray<BrokerNode>) =>
  Effect.gen(function* () {
    const proxies = yield* Effect.forEach(nodes, proxyOf)
    const connection = yield* Connection.make({
      name,
      url: proxies.map((proxy) => proxy.url),
      shuffle: true,
      heartbeat: "2 seconds",
      // Faults come far more often than the default policy expects, which would take them for flapping.
      recovery: { schedule: Recovery.backoff({ max: "1 second" }), stableAfter: "250 millis" }
    })
    const client = new Client(connection, proxies)
    yield* Effect.forkScoped(Stream.runForEach(connection.events, (event) => Effect.sync(() => client.note(event))))
    return client
  })
