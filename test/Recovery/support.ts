import { Effect, Schedule, type Scope } from "effect"
import { Connection, Consumer, Topology } from "effect-rabbitmq"
import { methodName } from "../../src/internal/amqp091/wire/methods.js"
import { poll } from "../support/consuming.js"
import type { FaultProxy, TappedFrame } from "../support/FaultProxy.js"
import { connected, faultProxy, recordEvents, uniqueName } from "../support/live.js"
import { eventually } from "../support/loopback.js"

export const eager = Schedule.spaced(10)

export type Tag = Connection.Event["_tag"]

/** A connection and its events so far. */
export class Watched {
  constructor(
    readonly connection: Connection.Connection,
    readonly events: ReadonlyArray<Connection.Event>
  ) {}

  get tags(): Array<Tag> {
    return this.events.map(({ _tag }) => _tag)
  }

  all<T extends Tag>(tag: T): Array<Extract<Connection.Event, { _tag: T }>> {
    return this.events.filter((event) => event._tag === tag) as never
  }

  seen(tag: Tag, count = 1): Effect.Effect<void> {
    return eventually(() => this.all(tag).length >= count)
  }

  /** Runs a fault, and waits for the next recovery. */
  survive(fault: () => unknown): Effect.Effect<void> {
    return Effect.suspend(() => {
      const before = this.all("Recovered").length
      fault()
      return this.seen("Recovered", before + 1)
    })
  }
}

export const watched = Effect.gen(function* () {
  const connection = yield* Connection.Connection
  return new Watched(connection, yield* recordEvents(connection))
})

type Needs = Connection.Connection | Scope.Scope

/** Runs a test on a connection that reaches the broker through a proxy, and reconnects without much delay. */
export const proxied = <A, E>(
  options: Connection.Options & { readonly brokerPort?: number },
  test: (proxy: FaultProxy, client: Watched) => Effect.Effect<A, E, Needs>
) =>
  Effect.flatMap(faultProxy(options.brokerPort), (proxy) => {
    const recovery = options.recovery !== false && { schedule: eager, ...(options.recovery as object) }
    return Effect.flatMap(watched, (client) => test(proxy, client)).pipe(
      connected({ url: proxy.url, ...options, recovery })
    )
  })

/** Keeps the client out while `meanwhile` runs, and returns once it has recovered. */
export const outage = <E, R>(proxy: FaultProxy, client: Watched, meanwhile: Effect.Effect<unknown, E, R>) =>
  Effect.gen(function* () {
    yield* takeDown(proxy, client)
    yield* meanwhile
    const before = client.all("Recovered").length
    yield* Effect.promise(() => proxy.accept())
    // A recovery waits up to 17 seconds for what was deleted meanwhile, which is too near the limit of `seen`.
    yield* poll(
      Effect.sync(() => client.all("Recovered").length),
      (count) => count > before
    )
  })

export const takeDown = (proxy: FaultProxy, client: Watched) =>
  Effect.suspend(() => {
    const before = client.all("Disconnected").length
    void proxy.close()
    return client.seen("Disconnected", before + 1)
  })

export const methodOf = ({ classId, methodId }: TappedFrame) =>
  classId === undefined ? undefined : methodName(classId, methodId!)

/** The declarations, bindings and consumers that the client asked for, each with the name in its first field. */
export const replayed = (frames: ReadonlyArray<TappedFrame>): Array<string> =>
  frames.flatMap((frame) => {
    const method = methodOf(frame) ?? ""
    if (!/\.(declare|bind|consume)$/.test(method)) return []
    return [`${method} ${frame.payload.toString("utf8", 7, 7 + frame.payload[6]!)}`]
  })

/** A live list of the bodies that a new consumer gets. */
export const collect = (queue: Topology.Named, options?: Consumer.Options) =>
  Effect.gen(function* () {
    const bodies: Array<string> = []
    const { join } = yield* Consumer.start(queue, ({ text }) => Effect.sync(() => bodies.push(text)), options)
    return { bodies, join, got: (body: string) => eventually(() => bodies.includes(body)) }
  })

export const newQueue = (options?: Topology.QueueOptions<"classic">) => Topology.queue(uniqueName("queue"), options)

export const newExchange = (options?: Topology.ExchangeOptions) => Topology.exchange(uniqueName("exchange"), options)
