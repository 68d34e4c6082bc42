import { Effect, Stream } from "effect"
import { StreamConnection } from "effect-rabbitmq"
import type { BrokerNode } from "../../../scripts/broker/index.js"
import type { FaultProxy } from "../../support/FaultProxy.js"
import { proxyTo } from "../Client.js"

/** A stream connection that reaches each node through a proxy of its own, and what its events have told so far. */
export class Client {
  disconnections = 0
  isUp = true

  constructor(
    readonly name: string,
    readonly connection: StreamConnection.StreamConnection,
    readonly proxies: ReadonlyArray<FaultProxy>
  ) {}

  provide<A, E, R>(effect: Effect.Effect<A, E, R>): Effect.Effect<A, E, Exclude<R, StreamConnection.StreamConnection>> {
    return Effect.provideService(effect, StreamConnection.StreamConnection, this.connection)
  }

  note({ _tag }: StreamConnection.Event): void {
    if (_tag === "Disconnected") this.disconnections++
    if (_tag === "Disconnected" || _tag === "Recovered") this.isUp = _tag === "Recovered"
  }
}

export const disconnectionsOf = (clients: ReadonlyArray<Client>): number =>
  clients.reduce((sum, { disconnections }) => sum + disconnections, 0)

/** URLs are tried in order, so a different `firstNode` for each client spreads them over the cluster. */
export const connectClient = (name: string, nodes: ReadonlyArray<BrokerNode>, firstNode: number) =>
  Effect.gen(function* () {
    const proxies = yield* Effect.forEach(nodes, ({ streamPort }) => proxyTo(streamPort))
    const connection = yield* StreamConnection.make({
      name: `soak ${name}`,
      url: proxies.map(
        (_, index) => `rabbitmq-stream://127.0.0.1:${proxies[(firstNode + index) % proxies.length]!.port}`
      ),
      advertisedAddress: ({ host, port }) => ({
        host,
        port: proxies[nodes.findIndex(({ streamPort }) => streamPort === port)]!.port
      })
    }).pipe(Effect.annotateLogs("client", name))
    const client = new Client(name, connection, proxies)
    yield* Effect.forkScoped(Stream.runForEach(connection.events, (event) => Effect.sync(() => client.note(event))))
    return client
  })
