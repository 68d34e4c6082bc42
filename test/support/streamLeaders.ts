// Finding and moving the leader of a stream in a cluster, with rabbitmqctl.
import { Effect } from "effect"
import type { BrokerNode } from "../../scripts/broker/index.js"

/** Erlang that binds `Q` to the stream. */
export const lookUp = (stream: string) =>
  `{ok, Q} = rabbit_amqqueue:lookup(rabbit_misc:r(<<"/">>, queue, <<"${stream}">>))`

const nodeFrom = (nodes: ReadonlyArray<BrokerNode>, expression: string) =>
  Effect.promise(async () => {
    const answer = await nodes[0]!.ctl("eval", expression)
    return nodes.find(({ name }) => answer.includes(name)) ?? Promise.reject(new Error(`Not a node: ${answer}`))
  })

export const leaderOf = (nodes: ReadonlyArray<BrokerNode>, stream: string) =>
  nodeFrom(nodes, `${lookUp(stream)}, node(amqqueue:get_pid(Q)).`)

/** Restarts the stream, and gives its new leader. The broker takes another node than the old one if that is up to date. */
export const moveLeader = (nodes: ReadonlyArray<BrokerNode>, stream: string) =>
  nodeFrom(
    nodes,
    `${lookUp(stream)}, Others = rabbit_nodes:list_running() -- [node(amqqueue:get_pid(Q))], ` +
      "Wanted = lists:nth(rand:uniform(length(Others)), Others), " +
      "{ok, Leader} = rabbit_stream_coordinator:restart_stream(Q, #{preferred_leader_node => Wanted}), Leader."
  )
