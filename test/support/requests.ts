/** Small steps that the tests of connections, channels and topology share. */
import { Effect, Option, Schedule, Stream } from "effect"
import { type Channel, Connection, type Delivery, Topology } from "effect-rabbitmq"
import type { TappedFrame } from "./FaultProxy.js"
import { connected, faultProxy, quietly, uniqueName } from "./live.js"
import { type PeerOptions, ScriptedPeer } from "./ScriptedPeer.js"

/** A durable queue with a name of its own, which the scope deletes. */
export const scratchQueue = <const Type extends string = "classic">(options?: Topology.QueueOptions<Type>) =>
  Effect.acquireRelease(
    Effect.suspend(() => Topology.queue(uniqueName("queue"), options)),
    (queue) => Effect.ignore(queue.delete())
  )

export const scratchExchange = (options?: Topology.ExchangeOptions) =>
  Effect.acquireRelease(
    Effect.suspend(() => Topology.exchange(uniqueName("exchange"), options)),
    (each) => Effect.ignore(each.delete())
  )

export const fill = (queue: Topology.Queue, ...bodies: ReadonlyArray<string>) =>
  Effect.forEach(bodies, (body) => queue.publish({ body }), { discard: true })

export const poll = <A, E, R>(effect: Effect.Effect<A, E, R>, until: (value: A) => boolean) =>
  Effect.repeat(effect, { until, schedule: Schedule.passthrough(Schedule.spaced(5)) }) as Effect.Effect<A, E, R>

/** Waits until exactly that many messages are ready. */
export const holds = (queue: Topology.Queue, count: number) =>
  poll(queue.status, ({ messageCount }) => messageCount === count)

/** Waits for a message, and leaves it unsettled. */
export const fetchFrom = (channel: Channel.Channel, queue: Topology.Named) =>
  Effect.map(poll(channel.get(queue), Option.isSome), Option.getOrThrow)

/** Takes all that is ready. */
export const drain = (queue: Topology.Queue) =>
  Stream.repeatEffect(queue.get({ noAck: true })).pipe(
    Stream.filterMapWhile((found) => found),
    Stream.runCollect,
    Effect.map((all) => [...all])
  )

export const take = <A, E, R>(stream: Stream.Stream<A, E, R>, count: number) =>
  Effect.map(Stream.runCollect(Stream.take(stream, count)), (all) => [...all])

export const texts = (deliveries: ReadonlyArray<Pick<Delivery.Delivery, "text">>) => deliveries.map(({ text }) => text)

/** Runs a test on a connection to a scripted peer. */
export const withPeer = <A, E, R>(
  test: (peer: ScriptedPeer) => Effect.Effect<A, E, R>,
  options: Connection.Options = {},
  script: PeerOptions = {}
) => Effect.flatMap(ScriptedPeer.make(script), (peer) => connected({ url: peer.url, ...options })(test(peer)))

/** Runs a test on a connection that reaches the shared broker through a fault proxy. */
export const withProxy = <A, E, R>(
  test: (proxy: Effect.Effect.Success<ReturnType<typeof faultProxy>>) => Effect.Effect<A, E, R>,
  options: Connection.Options = {}
) => Effect.flatMap(faultProxy(), (proxy) => connected({ url: proxy.url, ...options })(test(proxy)))

export const connectError = (options: Connection.Options) => quietly(Effect.flip(Connection.make(options)))

/** How many channels the broker has opened and neither side has finished closing. */
export const openChannels = (frames: ReadonlyArray<TappedFrame>): number => {
  const open = new Set<number>()
  for (const { channel, classId, methodId } of frames) {
    if (classId === 20 && methodId === 11) open.add(channel)
    if (classId === 20 && methodId === 41) open.delete(channel)
  }
  return open.size
}
