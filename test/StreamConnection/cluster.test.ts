import { afterAll, beforeAll, beforeEach, describe, expect, it } from "@effect/vitest"
import { Effect, Fiber, Stream } from "effect"
import { StreamConnection, StreamPublisher, StreamTopology } from "effect-rabbitmq"
import { type BrokerCluster, startCluster } from "../../scripts/broker/index.js"
import { FaultProxy } from "../support/FaultProxy.js"
import { faultProxy, uniqueName } from "../support/live.js"
import { eventually } from "../support/loopback.js"
import { atLeast } from "../support/sharedBroker.js"
import { lookUp, moveLeader } from "../support/streamLeaders.js"
import { append, collect, contentOf, streaming, streamUrlOf } from "../support/streams.js"

const NODES = [0, 1, 2]

const recordStreamEvents = Effect.gen(function* () {
  const events: Array<StreamConnection.Event> = []
  const connection = yield* StreamConnection.StreamConnection
  yield* Effect.forkScoped(Stream.runForEach(connection.events, (event) => Effect.sync(() => events.push(event))))
  yield* eventually(() => events.length > 0)
  return events
})

describe.runIf(atLeast("4.3"))("stream connections to a cluster of three nodes", () => {
  let cluster: BrokerCluster
  /** Each node advertises a proxy, which counts the sockets to that address and can close its port. */
  let advertised: Array<FaultProxy> = []
  const portOf = (index: number) => cluster.nodes[index]!.streamPort
  const sockets = () => advertised.map(({ connections }) => connections)
  const dials = () => advertised.map(({ accepted }) => accepted)
  const closeAdvertisedPorts = Effect.promise(() => Promise.all(advertised.map((proxy) => proxy.refuse())))
  const through = (index: number, options?: StreamConnection.Options) =>
    streaming({ url: cluster.nodes[index]!.streamUrl, ...options })

  /** Its leader is on this node, and all its members are running. */
  const streamOn = (index: number, initialReplicas = 3) =>
    Effect.gen(function* () {
      const { name } = yield* through(index)(
        StreamTopology.stream(uniqueName(), { initialReplicas, leaderLocator: "client-local" })
      )
      for (const member of initialReplicas === 1 ? [index] : NODES)
        yield* through(member, { advertisedAddress: "ignore" })(collect(name))
      return name
    })

  beforeAll(async () => {
    advertised = await Promise.all(NODES.map((index) => FaultProxy.start(() => portOf(index))))
    cluster = await startCluster(3, { config: ({ index }) => ({ "stream.advertised_port": advertised[index]!.port }) })
  })
  beforeEach(async () => {
    for (const proxy of advertised) proxy.cut()
    await Promise.all(advertised.map((proxy) => proxy.accept()))
  })
  afterAll(() => Promise.all([cluster?.dispose(), ...advertised.map((proxy) => proxy.close())]))

  it.scopedLive("a publisher goes to the leader", () =>
    Effect.gen(function* () {
      const publisher = yield* StreamPublisher.make(yield* streamOn(1))
      yield* publisher.publish({ body: "a" })
      expect(sockets()).toEqual([0, 1, 0])
    }).pipe(through(0))
  )

  it.scopedLive("a consumer goes to a replica", () =>
    Effect.gen(function* () {
      const stream = yield* streamOn(0)
      const consumer = yield* collect(stream)
      yield* append(stream, ["a"])
      expect(yield* consumer.got(1)).toEqual(["a"])
      expect([sockets()[0], sockets()[1]! + sockets()[2]!]).toEqual([0, 1])
    }).pipe(through(0))
  )

  it.scopedLive("a publisher follows the leader to another node", () =>
    Effect.gen(function* () {
      const stream = yield* streamOn(1)
      const publisher = yield* StreamPublisher.make(stream, { name: "follower", timeout: "30 seconds" })
      yield* publisher.publish({ body: "before" })
      let leader = 1
      while (leader === 1) leader = cluster.nodes.indexOf(yield* moveLeader(cluster.nodes, stream))
      yield* publisher.publish({ body: "after" })
      // The main socket is the one more on the first node.
      yield* eventually(() => sockets().join() === NODES.map((index) => +(index === 0) + +(index === leader)).join())
      expect(yield* contentOf(stream)).toEqual(["before", "after"])
    }).pipe((test) => Effect.suspend(() => streaming({ url: streamUrlOf(advertised[0]!) })(test)))
  )

  it.scopedLive('a consumer that starts at "next" during a leader change gets no earlier message', () =>
    Effect.gen(function* () {
      const stream = yield* streamOn(0, 1)
      yield* append(stream, ["earlier"])
      // A member that has just started has its chunks, and -1 for the last that is committed. This makes that moment last.
      const setCommitted = (chunk: number) =>
        Effect.promise(() =>
          cluster.nodes[0]!.ctl(
            "eval",
            `${lookUp(stream)}, #{shared := Shared} = osiris_util:get_reader_context(amqqueue:get_pid(Q)), ` +
              `osiris_log_shared:set_committed_chunk_id(Shared, ${chunk}).`
          )
        )
      yield* setCommitted(-1)
      const starting = yield* Effect.fork(collect(stream, { offset: "next" }))
      yield* setCommitted(0)
      const consumer = yield* Fiber.join(starting)
      yield* append(stream, ["later"])
      expect(yield* consumer.sawLast("later")).toEqual(["later"])
    }).pipe(through(0))
  )

  it.scopedLive("behind a load balancer it finds every node with no setting, though their addresses are closed", () =>
    Effect.gen(function* () {
      const streams = yield* Effect.forEach(NODES, (index) => streamOn(index, 1))
      yield* closeAdvertisedPorts
      let turn = 0
      const balancer = yield* faultProxy(() => portOf(turn++ % NODES.length))
      yield* Effect.gen(function* () {
        const consumers = yield* Effect.forEach(streams, (stream) => collect(stream))
        for (const stream of streams) yield* append(stream, ["before"])
        balancer.cut()
        for (const stream of streams) yield* append(stream, ["after"])
        for (const consumer of consumers) expect(yield* consumer.got(2)).toEqual(["before", "after"])
      }).pipe(streaming({ url: streamUrlOf(balancer) }))
    })
  )

  it.scopedLive("it dials what advertisedAddress gives, in place of the advertised address", () =>
    Effect.gen(function* () {
      const stream = yield* streamOn(2, 1)
      const mapped = yield* faultProxy(portOf(2))
      const asked = new Set<number>()
      const before = dials()
      const advertisedAddress = ({ host, port }: StreamConnection.NodeAddress) => (
        asked.add(port),
        { host, port: mapped.port }
      )
      yield* Effect.gen(function* () {
        yield* append(stream, ["a"])
        expect(yield* contentOf(stream)).toEqual(["a"])
      }).pipe(through(0, { advertisedAddress }))
      expect([...asked]).toEqual([advertised[2]!.port])
      expect(mapped.accepted).toBeGreaterThanOrEqual(2)
      expect(dials()).toEqual(before)
    })
  )

  it.scopedLive('with "ignore" it dials no advertised address, and publishes through another node', () =>
    Effect.gen(function* () {
      const stream = yield* streamOn(1)
      const before = dials()
      yield* append(stream, ["a"])
      expect(yield* contentOf(stream)).toEqual(["a"])
      expect(dials()).toEqual(before)
    }).pipe(through(0, { advertisedAddress: "ignore" }))
  )

  it.scopedLive("an error names the advertised address if no member can be reached", () =>
    Effect.gen(function* () {
      const stream = yield* streamOn(1, 1)
      yield* closeAdvertisedPorts
      const { message } = yield* Effect.flip(collect(stream))
      expect(message).toContain(`advertises 127.0.0.1:${advertised[1]!.port}`)
      expect(message).toContain("advertisedAddress")
    }).pipe(through(0, { requestTimeout: "4 seconds" }))
  )

  it.scopedLive("the loss of a node is one Disconnected with its streams, and one Recovered", () =>
    Effect.gen(function* () {
      const [led, read, apart] = yield* Effect.all([streamOn(2), streamOn(1), streamOn(1, 1)])
      const patient = { name: "patient", timeout: "40 seconds" } as const
      const events = yield* recordStreamEvents
      const publisher = yield* StreamPublisher.make(led, patient)
      yield* StreamPublisher.make(apart, patient)
      // It reads from the replica on the node of the main socket.
      const consumer = yield* collect(read)
      yield* publisher.publish({ body: "before" })

      yield* Effect.promise(() => cluster.nodes[2]!.kill())
      yield* publisher.publish({ body: "after" })
      yield* append(read, ["after"], patient)
      yield* consumer.got(1)
      yield* eventually(() => events.some(({ _tag }) => _tag === "Recovered"))
      expect(yield* contentOf(led)).toEqual(["before", "after"])

      const told = events.filter(({ _tag }) => _tag !== "Connected" && _tag !== "Reconnecting")
      expect(told.map(({ _tag }) => _tag)).toEqual(["Disconnected", "Recovered"])
      expect(told.flatMap((event) => (event._tag === "Disconnected" ? event.streams : [])).sort()).toEqual(
        [led, read].sort()
      )
    }).pipe(through(2))
  )
})
