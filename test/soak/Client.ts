import { Effect, Stream } from "effect"
import { Connection } from "effect-rabbitmq"
import type { BrokerNode } from "../../scripts/broker/index.js"
import { FaultProxy } from "../support/FaultProxy.js"

/** The default `stableAfter`: a connection that is lost sooner goes on with its earlier backoff. */
const STABLE_AFTER_MILLIS = 5000

/** A connection that reaches each node through a proxy of its own, and what its events have told so far. */
export class Client {
  nodeIndex = 0
  disconnections = 0
  recoveries = 0
  isUp = true
  isBlocked = false
  readonly failedEntities: Array<string> = []
  private upSince = performance.now()

  constructor(
    readonly connection: Connection.Connection,
    private readonly proxies: ReadonlyArray<FaultProxy>,
    /** The index of the node that it tries first. */
    readonly firstNode: number
  ) {}

  get proxy(): FaultProxy {
    return this.proxies[this.nodeIndex]!
  }

  get isStable(): boolean {
    return this.isUp && performance.now() - this.upSince > STABLE_AFTER_MILLIS
  }

  provide<A, E, R>(effect: Effect.Effect<A, E, R>): Effect.Effect<A, E, Exclude<R, Connection.Connection>> {
    return Effect.provideService(effect, Connection.Connection, this.connection)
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
        this.upSince = performance.now()
        return
      case "RecoveryFailed":
        this.failedEntities.push(`${event.entity} "${event.name}": ${event.cause.message}`)
        return
      default:
    }
  }
}

export const proxyTo = (port: number) =>
  Effect.acquireRelease(
    Effect.promise(() => FaultProxy.start(port)),
    (proxy) => Effect.promise(() => proxy.close())
  )

/** URLs are tried in order, so a different `firstNode` for each client spreads them over the cluster. */
export const connectClient = (name: string, nodes: ReadonlyArray<BrokerNode>, firstNode: number) =>
  Effect.gen(function* () {
    const proxies = yield* Effect.forEach(nodes, ({ port }) => proxyTo(port))
    const url = proxies.map((_, index) => proxies[(firstNode + index) % proxies.length]!.url)
    const connection = yield* Connection.make({ name, url })
    const client = new Client(connection, proxies, firstNode % nodes.length)
    yield* Effect.forkScoped(Stream.runForEach(connection.events, (event) => Effect.sync(() => client.note(event))))
    return client
  })
