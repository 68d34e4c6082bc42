import { Effect } from "effect"
import type { BrokerNode } from "../../scripts/broker/index.js"
import type { Client } from "./Client.js"
import type { Kind } from "./plan.js"
import { type Stalled, waitFor } from "./waiting.js"

/** What follows a fault. It gives the time that the clients took to recover, and leaves the cluster whole. */
type Aftermath = Effect.Effect<number, Stalled>

/** From now, so it includes the time that it takes to notice. */
const timeToRecover = (victims: ReadonlyArray<Client>): Aftermath => {
  const since = performance.now()
  const before = victims.map((client) => client.recoveries)
  const haveRecovered = () => victims.every((client, index) => client.isUp && client.recoveries > before[index]!)
  return Effect.map(waitFor("recovery", haveRecovered), () => performance.now() - since)
}

/** The alarm is cleared as soon as it has had its effect, so most of this time is that of `rabbitmqctl`. */
const outlastAlarm = (node: BrokerNode, publisher: Client): Aftermath =>
  Effect.gen(function* () {
    const since = performance.now()
    yield* waitFor("the publisher to be blocked", () => publisher.isBlocked)
    yield* Effect.promise(() => node.setMemoryAlarm(false))
    yield* waitFor("the publisher to be unblocked", () => !publisher.isBlocked)
    return performance.now() - since
  })

/** A fault of a node hits the one that the first victim is connected to. */
export const strike = (
  kind: Kind,
  victims: ReadonlyArray<Client>,
  nodes: ReadonlyArray<BrokerNode>
): Effect.Effect<Aftermath> =>
  Effect.promise(async () => {
    const first = victims[0]!
    const node = nodes[first.nodeIndex]!
    const recovery = timeToRecover(kind === "node kill" ? [first] : victims)
    switch (kind) {
      case "cut":
        for (const { proxy } of victims) proxy.cut()
        return recovery
      case "half-cut": {
        const releases = victims.map(({ proxy }) => proxy.halfCut())
        return Effect.tap(recovery, () => releases.forEach((release) => release()))
      }
      case "black hole":
        for (const { proxy } of victims) proxy.blackHole()
        return recovery
      case "memory alarm":
        await node.setMemoryAlarm(true)
        return outlastAlarm(node, first)
      case "node kill":
        await node.kill()
        return Effect.tap(recovery, () => Effect.promise(() => node.start()))
    }
  })
