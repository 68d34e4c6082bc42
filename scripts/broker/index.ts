/**
 * Private RabbitMQ brokers for the demo, tests and benchmarks: on loopback, on free ports, with their data in a
 * temporary folder. Nothing stays behind, however the process that started them ends.
 */
import { tmpdir } from "node:os"
import { join } from "node:path"
import { findInstallation } from "./choose.js"
import { run } from "./command.js"
import { makeHandle } from "./handle.js"
import { startHost } from "./host.js"
import { startNode } from "./node.js"
import { Sandbox } from "./Sandbox.js"
import type { BrokerCluster, BrokerDescriptor, BrokerHandle, BrokerNode, BrokerOptions } from "./types.js"

export type * from "./types.js"

/** Starts `size` nodes with the same options, and resolves when all of them are in one cluster. */
export const startCluster = async (size: number, options: BrokerOptions = {}): Promise<BrokerCluster> => {
  if (!Number.isInteger(size) || size < 1) throw new RangeError(`A cluster needs one or more nodes, not ${size}`)
  const log = options.log ?? (() => {})
  const installation = await findInstallation(options.version ?? (process.env.RABBITMQ_VERSION || undefined), log)
  const sandbox = new Sandbox(join(tmpdir(), "effect-rabbitmq-"))
  try {
    log(`Starting RabbitMQ ${installation.version}${size > 1 ? ` (${size} nodes)` : ""}`)
    const host = await startHost(installation, sandbox)
    const nodes: Array<BrokerNode> = []
    for (let index = 0; index < size; index++) nodes.push(await startNode(host, index, options))
    // A node that fails to join starts on its own without complaint.
    if (size > 1) await nodes[0]?.ctl("await_online_nodes", String(size), "--timeout", "30")
    return { nodes, dispose: () => sandbox.dispose() }
  } catch (error) {
    await sandbox.dispose()
    throw error
  }
}

/** Starts one node, and resolves when it accepts connections from guest/guest. */
export const startBroker = async (options: BrokerOptions = {}): Promise<BrokerNode> => {
  const cluster = await startCluster(1, options)
  return { ...(cluster.nodes[0] as BrokerNode), dispose: () => cluster.dispose() }
}

/** Reaches a node that another process started, given its `descriptor`. */
export const attachBroker = (descriptor: BrokerDescriptor): BrokerHandle => makeHandle(descriptor, run)

/** Calls `use` with `AMQP_URL` if that is set, or else with a private broker that lasts as long as the call. */
export const withBrokerUrl = async <A>(use: (url: string) => Promise<A>, options: BrokerOptions = {}): Promise<A> => {
  if (process.env.AMQP_URL) return use(process.env.AMQP_URL)
  const broker = await startBroker(options)
  try {
    return await use(broker.url)
  } finally {
    await broker.dispose()
  }
}
