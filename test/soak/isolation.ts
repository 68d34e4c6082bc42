/** Faults that must stay where they are. Each measures how long the healthy queue had to wait meanwhile. */
import { Effect } from "effect"
import { Consumer } from "effect-rabbitmq"
import type { BrokerNode } from "../../scripts/broker/index.js"
import type { Client } from "./Client.js"
import { queueThatNeeds, suspendMetadataStore } from "./majorities.js"
import { PROBE } from "./messages.js"
import type { Fault } from "./plan.js"
import { probesFrom } from "./publishers.js"
import type { Tally } from "./Tally.js"
import type { Targets } from "./targets.js"
import { inTime, waitFor } from "./waiting.js"

/** Far more than all consumers prefetch, so that they cannot get through it unless the broker reads their acks. */
const BACKLOG_PROBES = 1000
/** Twice the timeout of a publish, and enough for several attempts to resume the consumers. */
const NO_MAJORITY_MILLIS = 20_000

/** A wait that never ends counts too. */
const timed = <E>(tally: Tally, wait: Effect.Effect<unknown, E>) =>
  Effect.suspend(() => {
    const since = performance.now()
    return Effect.ensuring(
      wait,
      Effect.sync(() => tally.healthyQueueWaited(performance.now() - since))
    )
  })

/** The connections that consume also publish, and are blocked for it. They must still empty the queue. */
export const alarmDuringBacklog = (
  { until }: Fault,
  node: BrokerNode,
  { consumers, handlers, publishers, tally }: Targets
) =>
  Effect.gen(function* () {
    const senders = yield* Effect.forEach(consumers.clients, probesFrom)
    yield* Effect.acquireRelease(handlers.set("hang"), () => handlers.set("succeed"))
    // Probes are not counted, so the last numbered message goes behind them.
    yield* publishers.allow(until - 1)
    yield* waitFor("the backlog to be confirmed", () => tally.confirmed.distinct >= until - 1)
    yield* publishers.sendProbes(BACKLOG_PROBES)
    yield* publishers.allow(until)
    yield* waitFor("the backlog to be confirmed", () => tally.confirmed.distinct >= until)

    const setAlarm = (on: boolean) => Effect.promise(() => node.setMemoryAlarm(on))
    yield* Effect.acquireRelease(setAlarm(true), () => setAlarm(false))
    const keepPublishing = Effect.forEach(senders, (send) => Effect.forever(Effect.delay(send(1), 100)), {
      concurrency: "unbounded"
    })
    yield* Effect.raceFirst(
      waitFor("the consuming connections to be blocked", () => consumers.clients.every(({ isBlocked }) => isBlocked)),
      keepPublishing
    )

    yield* handlers.set("succeed")
    const left = () => until - tally.attempted.distinct - tally.undecodable.distinct
    while (left() > 0) {
      const before = left()
      yield* timed(
        tally,
        waitFor(`the last ${before} messages of a backlog during an alarm`, () => left() < before)
      )
    }
  }).pipe(Effect.scoped)

/**
 * Cuts the victim's connection. Until `trouble` ends, the victim then publishes probes to the healthy queue, in rounds
 * that end when each consumer has handled one. `expectedLosses` includes the cut.
 */
const cutAndProbe = <E>(
  victim: Client,
  expectedLosses: number,
  trouble: Effect.Effect<unknown, E>,
  { clients, consumers, tally }: Targets
) =>
  Effect.gen(function* () {
    const sendProbes = yield* probesFrom(victim)
    const round = inTime("the healthy queue's consumers to handle a probe", consumers.probeEach(sendProbes))
    const losses = () => clients.reduce((sum, client) => sum + client.disconnections, 0)
    yield* round
    const before = losses()
    victim.proxy.cut()
    let isOver = false
    const rounds = Effect.repeat(Effect.zipRight(timed(tally, round), Effect.sleep(200)), { until: () => isOver })
    yield* Effect.all([Effect.tap(trouble, () => void (isOver = true)), rounds], { concurrency: 2 })
    tally.needlessDisconnections += Math.max(0, losses() - before - expectedLosses)
  }).pipe(Effect.scoped)

/** The victim also consumes two queues that need another node: one has its only member there, and one has two members. */
export const queueWithoutMajority = (
  { at }: Fault,
  victim: Client,
  publishOver: (millis: number) => Effect.Effect<void>,
  targets: Targets
) =>
  Effect.gen(function* () {
    const { clients, consumers, nodes, publishers } = targets
    const node = nodes.find((_, index) => index !== victim.nodeIndex && index !== victim.firstNode)!
    const resumed = new Set<string>()
    const queues = yield* Effect.forEach([1, 2] as const, (members) =>
      Effect.gen(function* () {
        const queue = yield* queueThatNeeds(node, `soak.absent.${at}.${members}`, members)
        yield* Effect.addFinalizer(() => Effect.ignore(queue.delete()))
        yield* Consumer.start(queue, () => Effect.sync(() => resumed.add(queue.name)))
        return queue
      })
    )

    const displaced = clients.filter((client) => nodes[client.nodeIndex] === node)
    yield* Effect.promise(() => node.kill())
    yield* waitFor("the node's clients to move", () =>
      displaced.every((client) => client.isUp && nodes[client.nodeIndex] !== node)
    )
    // The healthy queue may have to elect a leader, which is no hold-up by the client.
    yield* inTime("each consumer to handle a probe", consumers.probeEach(publishers.sendProbes))
    yield* cutAndProbe(victim, 1, publishOver(NO_MAJORITY_MILLIS), targets)

    yield* Effect.promise(() => node.start())
    const send = Effect.forEach(queues, (queue) => Effect.ignore(queue.publish({ body: PROBE })))
    yield* Effect.raceFirst(
      waitFor("the consumers of the absent queues to resume", () => resumed.size === queues.length),
      Effect.forever(Effect.delay(send, 500))
    )
  }).pipe(Effect.scoped, (run) => victim.provide(run))

/** The victim reconnects to a node that cannot replay its bindings. Leaving it costs one more connection. */
export const nodeWithoutMajority = (victim: Client, publishRest: Effect.Effect<void>, targets: Targets) =>
  Effect.gen(function* () {
    yield* suspendMetadataStore(targets.nodes[victim.firstNode]!)
    const before = victim.recoveries
    const hasMoved = () => victim.isUp && victim.recoveries > before && victim.nodeIndex !== victim.firstNode
    yield* cutAndProbe(victim, 2, Effect.zipRight(publishRest, waitFor("recovery on another node", hasMoved)), targets)
  }).pipe(Effect.scoped)
