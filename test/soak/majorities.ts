/** Ways to take the majority from one queue or one node of a three-node cluster, while the rest keeps its own. */
import { Effect, Schedule } from "effect"
import { Connection, Topology } from "effect-rabbitmq"
import type { BrokerNode } from "../../scripts/broker/index.js"

/**
 * Declares a quorum queue that has no majority without `node`: it has one or two members, and one of them is there.
 * The connection in use declares it too, so that its recovery meets the queue.
 */
export const queueThatNeeds = (node: BrokerNode, name: string, members: 1 | 2) => {
  const declare = Topology.queue(name, { type: "quorum", initialReplicas: members, leaderLocator: "client-local" })
  return Effect.zipRight(Effect.provide(declare, Connection.layer({ url: node.url })), declare)
}

const evaluate = (node: BrokerNode, code: string) => Effect.promise(() => node.ctl("eval", code))

/** A suspended leader is not replaced, since its node is alive, and would stop the store on every node. */
const SUSPEND_UNLESS_LEADER = `
  case ra:members({rabbitmq_metadata, node()}) of
    {ok, Members, {_, Node} = Leader} when Node =:= node() ->
      ra:transfer_leadership(Leader, hd(Members -- [Leader])), again;
    {ok, _, _} -> ok = sys:suspend(rabbitmq_metadata), suspended;
    _ -> again
  end.`

/** Until the scope closes, the node serves its queues but can change no metadata, as on the small side of a partition. */
export const suspendMetadataStore = (node: BrokerNode) =>
  Effect.acquireRelease(
    evaluate(node, SUSPEND_UNLESS_LEADER).pipe(
      Effect.filterOrFail(
        (answer) => answer.trim() === "suspended",
        () => new Error(`${node.name} did not become a follower in the metadata store`)
      ),
      Effect.retry({ schedule: Schedule.spaced(200), times: 10 })
    ),
    () => evaluate(node, "sys:resume(rabbitmq_metadata).")
  )
