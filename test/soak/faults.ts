/** How each kind of fault is made, and undone. */
import { Effect } from "effect"
import type { BrokerNode } from "../../scripts/broker/index.js"
import type { Client } from "./Client.js"
import type { Behaviour } from "./Handlers.js"
import { alarmDuringBacklog, nodeWithoutMajority, queueWithoutMajority } from "./isolation.js"
import type { Fault } from "./plan.js"
import type { Targets } from "./targets.js"
import { inTime, waitFor } from "./waiting.js"

const SHORT_OUTAGE_MILLIS = 2000
/** Longer than the 20 requeues, a second apart, after which RabbitMQ 4 drops a message. */
const LONG_OUTAGE_MILLIS = 30_000
/** Long enough for the clients to miss their heartbeats, and for the other nodes to suspect this one. */
const PAUSE_MILLIS = 8000
/** About how long a node takes to stop. Publishing is spread over it, so that the stop meets messages on their way. */
const STOP_MILLIS = 3000
const RESTART_ROUNDS = 5
/** More than the default prefetch of several consumers. */
const UNDECODABLE_BODIES = 100

/** Call it before the fault. The result waits until each victim has lost its connection and has recovered. */
const expectRecovery = (victims: ReadonlyArray<Client>) => {
  const before = victims.map((client) => client.recoveries)
  return waitFor("recovery", () => victims.every((client, index) => client.isUp && client.recoveries > before[index]!))
}

/** What an operator waits for before stopping the next node. */
export const untilNodeCanBeSpared = (node: BrokerNode) =>
  Effect.promise(() => node.ctl("eval", "true = rabbit_upgrade_preparation:await_online_quorum_plus_one(60000)."))

/** Lets the rest of the fault's messages be published meanwhile, and ends when cluster and clients are whole again. */
export const runFault = (fault: Fault, victims: ReadonlyArray<Client>, targets: Targets): Effect.Effect<void, Error> =>
  Effect.gen(function* () {
    const { at, kind, until } = fault
    const { clients, consumers, handlers, nodes, publishers } = targets
    const publishRest = publishers.allow(until)
    const publishOver = (millis: number, from = at, to = until) =>
      Effect.gen(function* () {
        const steps = millis / 100
        for (let step = 1; step <= steps; step++) {
          yield* publishers.allow(from + Math.floor(((to - from) * step) / steps))
          yield* Effect.sleep(100)
        }
      })
    const whileHandlers = <E>(behaviour: Behaviour, meanwhile: Effect.Effect<unknown, E>) =>
      Effect.all([
        handlers.set(behaviour),
        publishRest,
        waitFor("a handler to be called", () => handlers.calls > 0),
        meanwhile
      ]).pipe(Effect.ensuring(handlers.set("succeed")))
    const untilUnblocked = waitFor("the publishers to be unblocked", () => !clients.some(({ isBlocked }) => isBlocked))
    const clientsOf = (node: BrokerNode) => clients.filter((client) => nodes[client.nodeIndex] === node)
    const node = nodes[victims[0]?.nodeIndex ?? 0]!

    switch (kind) {
      case "cut":
      case "black hole": {
        const recovery = expectRecovery(victims)
        for (const { proxy } of victims) proxy[kind === "cut" ? "cut" : "blackHole"]()
        return yield* Effect.zipRight(publishRest, recovery)
      }
      case "half-cut": {
        const recovery = expectRecovery(victims)
        const releases = victims.map(({ proxy }) => proxy.halfCut())
        yield* Effect.zipRight(publishRest, recovery)
        return releases.forEach((release) => release())
      }
      case "memory alarm":
        yield* Effect.promise(() => node.setMemoryAlarm(true))
        // The alarm takes a moment to reach the other nodes, and only a connection that publishes is told of it.
        yield* publishRest
        yield* waitFor("a publisher to be blocked", () => clients.some(({ isBlocked }) => isBlocked)).pipe(
          Effect.raceFirst(Effect.forever(Effect.delay(publishers.sendProbes(1), 100))),
          Effect.ensuring(Effect.promise(() => node.setMemoryAlarm(false)))
        )
        return yield* untilUnblocked
      case "alarm during a backlog":
        return yield* Effect.zipRight(alarmDuringBacklog(fault, node, targets), untilUnblocked)
      case "queue without a majority":
        return yield* queueWithoutMajority(fault, victims[0]!, publishOver, targets)
      case "node without a majority":
        return yield* nodeWithoutMajority(victims[0]!, publishRest, targets)
      case "node kill": {
        const recovery = expectRecovery(clientsOf(node))
        yield* Effect.promise(() => node.kill())
        yield* Effect.zipRight(publishRest, recovery)
        return yield* Effect.promise(() => node.start())
      }
      case "node pause": {
        const recovery = expectRecovery(clientsOf(node))
        yield* Effect.promise(() => node.pause())
        yield* Effect.ensuring(
          publishOver(PAUSE_MILLIS),
          Effect.promise(() => node.resume())
        )
        return yield* recovery
      }
      case "rolling restart":
        for (const [index, each] of nodes.entries()) {
          const share = (count: number) => at + Math.floor(((until - at) * count) / nodes.length)
          yield* untilNodeCanBeSpared(each)
          const recovery = expectRecovery(clientsOf(each))
          const restart = Effect.promise(() => each.stop().then(() => each.start()))
          yield* Effect.all([restart, publishOver(STOP_MILLIS, share(index), share(index + 1))], { concurrency: 2 })
          yield* recovery
        }
        return
      case "handlers fail":
        return yield* whileHandlers("fail", Effect.sleep(SHORT_OUTAGE_MILLIS))
      case "handlers throw":
        return yield* whileHandlers("throw", Effect.sleep(SHORT_OUTAGE_MILLIS))
      case "handlers hang":
        return yield* whileHandlers("hang", Effect.sleep(SHORT_OUTAGE_MILLIS))
      case "long handler outage":
        return yield* whileHandlers("fail or throw", Effect.sleep(LONG_OUTAGE_MILLIS))
      case "undecodable bodies":
        publishers.makeNextUndecodable(Math.min(UNDECODABLE_BODIES, until - at))
        return yield* publishRest
      case "consumer restarts": {
        // Slow handlers leave each consumer with deliveries to give back when it stops.
        const restart = inTime("the consumers to stop and start", Effect.zipRight(consumers.stop, consumers.start))
        return yield* whileHandlers("be slow", Effect.repeatN(restart, RESTART_ROUNDS - 1))
      }
    }
  })
