import type { TestProject } from "vitest/node"
import { type BrokerConfig, type BrokerDescriptor, startBroker } from "../../scripts/broker/index.js"

declare module "vitest" {
  interface ProvidedContext {
    broker: BrokerDescriptor | undefined
  }
}

/**
 * Debian's builds still permit what upstream's newest refuse. Only for a node that is never restarted: with this setting
 * RabbitMQ 4.0 may look for such queues before its tables are loaded, and then fails to boot.
 */
const strict = ({ version }: { readonly version: string }): BrokerConfig =>
  Number.parseInt(version) >= 4 ? { "deprecated_features.permit.transient_nonexcl_queues": false } : {}

/** Starts the broker that all test files share. `NO_BROKER=1` saves the wait when the chosen tests need none. */
export default async function setup(project: TestProject): Promise<(() => Promise<void>) | undefined> {
  if (process.env.NO_BROKER === "1") return undefined
  const broker = await startBroker({ config: strict, plugins: ["rabbitmq_consistent_hash_exchange"], log: console.log })
  project.provide("broker", broker.descriptor)
  return () => broker.dispose()
}
