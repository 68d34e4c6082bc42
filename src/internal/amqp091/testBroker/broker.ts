/** The in-memory broker as a whole: the transport that leads to it, and what a test can see and steer. */
import * as Effect from "effect/Effect"
import type * as Scope from "effect/Scope"
import { holdTestClock } from "#effect/testClock"
import { ConnectionFailed } from "../../../AmqpError.js"
import { type Background, makeBackground } from "../../effect/time.js"
import { describeEndpoint, type Dial, DialKey, type PipeListener, type Transport } from "../../transport/pipe.js"
import { releaseChannels } from "./brokerChannel.js"
import { BrokerConnection } from "./brokerConnection.js"
import { MemoryPipe } from "./memoryPipe.js"
import type { BrokerState } from "./peer.js"
import { messageSnapshots, type QueuedMessage, queueSnapshot, type QueueState } from "./snapshots.js"
import { Traffic } from "./traffic.js"
import { VirtualHost } from "./virtualHost.js"

export class Broker implements BrokerState {
  readonly host: VirtualHost
  readonly transport: Transport
  hasAlarm = false
  nacksToCome = 0
  isRefusing = false

  private readonly connections = new Map<MemoryPipe, BrokerConnection>()

  constructor(
    background: Background,
    readonly traffic: Traffic
  ) {
    this.host = new VirtualHost(background)
    const dial: Dial = (endpoint, listener) =>
      Effect.suspend(() =>
        this.isRefusing
          ? new ConnectionFailed({
              endpoint: describeEndpoint(endpoint),
              reason: "Refused",
              detail: "TestBroker is refusing connections"
            })
          : Effect.acquireRelease(
              Effect.sync(() => this.accept(listener)),
              (pipe) => Effect.sync(() => pipe.destroy())
            )
      )
    this.transport = { [DialKey]: dial }
  }

  queueStates(): ReadonlyArray<QueueState> {
    return this.host.allQueues().map(queueSnapshot)
  }

  readyMessages(name: string): ReadonlyArray<QueuedMessage> | undefined {
    const queue = this.host.allQueues().find((queue) => queue.name === name)
    return queue && messageSnapshots(queue)
  }

  setAlarm(hasAlarm: boolean): void {
    this.hasAlarm = hasAlarm
    for (const connection of this.connections.values()) connection.work()
  }

  dropConnections(): void {
    // All at once, or what one connection gives back would go to the next, and count as two failed deliveries.
    releaseChannels([...this.connections.values()].flatMap((connection) => connection.openChannels))
    for (const pipe of this.connections.keys()) pipe.cut(new Error("TestBroker dropped the connection"))
  }

  /** Deleting the queues ends their timers. */
  shutDown(): void {
    this.isRefusing = true
    this.dropConnections()
    for (const queue of this.host.allQueues()) this.host.removeQueue(queue)
  }

  private accept(client: PipeListener): MemoryPipe {
    const onEnd = (): void => {
      this.connections.delete(pipe)
      connection.end()
    }
    const onData = (chunk: Uint8Array): void => connection.receive(chunk)
    const pipe = new MemoryPipe(client, { onData, onEnd }, (task) => this.traffic.later(task))
    const connection = new BrokerConnection(this, pipe)
    this.connections.set(pipe, connection)
    return pipe
  }
}

export const makeBroker: Effect.Effect<Broker, never, Scope.Scope> = Effect.acquireRelease(
  Effect.zipWith(makeBackground, holdTestClock, (background, hold) => new Broker(background, new Traffic(hold))),
  (broker) => Effect.sync(() => broker.shutDown())
)
