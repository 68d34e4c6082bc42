/** How each kind of fault is made, and undone. */
import { Effect } from "effect"
import type { BrokerNode } from "../../../scripts/broker/index.js"
import { leaderOf, moveLeader } from "../../support/streamLeaders.js"
import { untilNodeCanBeSpared } from "../faults.js"
import { waitFor } from "../waiting.js"
import { type Client, disconnectionsOf } from "./Client.js"
import type { Group } from "./Group.js"
import type { Ledger } from "./Ledger.js"
import { KEYS, PARTITIONS } from "./messages.js"
import type { Fault } from "./plan.js"
import type { Publisher } from "./publisher.js"

/** Longer than a publish's default timeout. */
const PAUSE_MILLIS = 11_000
const STALL_MILLIS = 2000
const STEP_MILLIS = 10
/** The share of what is left of a fault's messages that each step publishes. They last for as long as the fault does. */
const STEP_SHARE = 0.002

export interface Targets {
  readonly nodes: ReadonlyArray<BrokerNode>
  readonly publisher: Publisher
  readonly group: Group
  /** The connections of the members that stay, and that of the one that comes and goes. */
  readonly members: ReadonlyArray<Client>
  readonly guest: Client
  readonly ledger: Ledger
}

/** Publishes meanwhile, but keeps back enough messages to try every partition afterwards. */
export const runFault = ({ aim, from, kind, until }: Fault, targets: Targets): Effect.Effect<void, Error> =>
  Effect.gen(function* () {
    const { group, guest, ledger, members, nodes, publisher } = targets
    const clients = [publisher.client, ...members]
    const partition = PARTITIONS[aim % PARTITIONS.length]!
    const victim = clients[aim % clients.length]!

    let allowed = from
    const publish = (count: number) =>
      Effect.suspend(() => publisher.allow(Math.floor((allowed = Math.min(allowed + count, until - KEYS)))))
    const burst = publish((until - from) / 10)
    const untilConfirmed = Effect.suspend(() => {
      const count = Math.floor(allowed)
      return waitFor(`${count} messages to be confirmed`, () => ledger.confirmed >= count)
    })
    const step = Effect.suspend(() => publish((until - 4 * KEYS - allowed) * STEP_SHARE))
    const amidTraffic = <E>(fault: Effect.Effect<unknown, E>) =>
      Effect.raceFirst(
        // The burst is on its way as the fault strikes.
        Effect.all([burst, untilConfirmed, burst, Effect.sleep(aim % 5), fault]),
        Effect.forever(Effect.delay(step, STEP_MILLIS))
      )
    const disconnecting = <E>(victims: ReadonlyArray<Client>, fault: Effect.Effect<unknown, E>) =>
      Effect.suspend(() => {
        const before = disconnectionsOf(victims)
        const hasRecovered = () => disconnectionsOf(victims) > before && victims.every(({ isUp }) => isUp)
        return Effect.zipRight(fault, waitFor("a disconnection and its recovery", hasRecovered))
      })
    /** Cuts the publisher's sockets when messages are stored whose confirms have not got through. */
    const loseConfirms = Effect.gen(function* () {
      const handled = ledger.handled.distinct
      for (const proxy of publisher.client.proxies) proxy.hold("toClient")
      yield* burst
      yield* waitFor("unconfirmed messages to be handled", () => ledger.handled.distinct >= handled + KEYS)
      for (const proxy of publisher.client.proxies) proxy.cut()
    })
    /** The node stays away until the others have confirmed messages for every partition. */
    const withoutLeader = (end: "kill" | "stop") =>
      Effect.flatMap(leaderOf(nodes, partition), (node) =>
        Effect.all([
          untilNodeCanBeSpared(node),
          amidTraffic(
            Effect.all([
              Effect.promise(() => node[end]()),
              publish(KEYS),
              untilConfirmed,
              Effect.promise(() => node.start())
            ])
          )
        ])
      )

    switch (kind) {
      case "cut":
      case "black hole": {
        const method = kind === "cut" ? "cut" : "blackHole"
        return yield* amidTraffic(
          disconnecting(
            [victim],
            Effect.sync(() => victim.proxies.forEach((proxy) => proxy[method]()))
          )
        )
      }
      case "half-cut": {
        const releases: Array<() => void> = []
        yield* amidTraffic(
          disconnecting(
            [victim],
            Effect.sync(() => releases.push(...victim.proxies.map((proxy) => proxy.halfCut())))
          )
        )
        return releases.forEach((release) => release())
      }
      case "lost confirms":
        return yield* disconnecting([publisher.client], loseConfirms)
      case "long outage": {
        const { MayHaveArrived, NotSent } = ledger.outcomes
        const timeOuts = [MayHaveArrived, NotSent].map((own) => {
          const before = own.distinct
          return waitFor("publishes to time out", () => own.distinct > before)
        })
        const set = (state: "accept" | "refuse") =>
          Effect.promise(() => Promise.all(publisher.client.proxies.map((proxy) => proxy[state]())))
        const outage = Effect.all([set("refuse"), loseConfirms, burst, ...timeOuts])
        return yield* disconnecting([publisher.client], Effect.ensuring(outage, set("accept")))
      }
      case "forced close": {
        const { endpoint } = yield* victim.connection.info
        const node = nodes[victim.proxies.findIndex(({ port }) => endpoint.endsWith(`:${port}`))]!
        const close = Effect.promise(() => node.ctl("close_all_connections", "--global", "soak"))
        return yield* amidTraffic(disconnecting([victim], close))
      }
      case "leader move":
        return yield* amidTraffic(moveLeader(nodes, partition))
      case "leader kill":
        return yield* withoutLeader("kill")
      case "leader restart":
        return yield* withoutLeader("stop")
      case "leader pause": {
        const node = yield* leaderOf(nodes, partition)
        const pause = Effect.zipRight(
          Effect.promise(() => node.pause()),
          Effect.sleep(PAUSE_MILLIS)
        )
        return yield* amidTraffic(
          Effect.ensuring(
            pause,
            Effect.promise(() => node.resume())
          )
        )
      }
      case "member joins and leaves": {
        const member = members[aim % members.length]!
        const changes = [group.join(guest), group.leave(member), group.join(member), group.leave(guest)]
        return yield* amidTraffic(Effect.forEach(changes, (change) => Effect.all([burst, change, group.untilShared])))
      }
      case "handler fails":
        return yield* amidTraffic(
          Effect.all([
            Effect.sync(() => (group.failsOnce = true)),
            burst,
            waitFor("a handler to fail", () => !group.failsOnce)
          ])
        )
      case "handlers stall": {
        // A member joins meanwhile, so the handover has to wait for them.
        const stall = Effect.all([group.notStalling.close, burst, group.join(guest), Effect.sleep(STALL_MILLIS)])
        return yield* amidTraffic(
          Effect.all([Effect.ensuring(stall, group.notStalling.open), group.untilShared, group.leave(guest)])
        )
      }
    }
  }).pipe(Effect.asVoid)
