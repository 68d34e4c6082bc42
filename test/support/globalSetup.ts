import type { TestProject } from "vitest/node"
import { type BrokerDescriptor, startBroker } from "../../scripts/broker/index.js"

declare module "vitest" {
  interface ProvidedContext {
    broker: BrokerDescriptor | undefined
  }
}

/** Starts the broker that all test files share. `NO_BROKER=1` saves the wait when the chosen tests need none. */
export default async function setup(project: TestProject): Promise<(() => Promise<void>) | undefined> {
  if (process.env.NO_BROKER === "1") return undefined
  const broker = await startBroker({ plugins: ["rabbitmq_consistent_hash_exchange"], log: console.log })
  project.provide("broker", broker.descriptor)
  return () => broker.dispose()
}
