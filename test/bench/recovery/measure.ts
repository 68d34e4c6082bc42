/** The recovery workload: how long a client takes to bring back many bound queues over a slow link. */
import { startBroker } from "../../../scripts/broker/index.js"
import { FaultProxy } from "../../support/FaultProxy.js"
import { Child } from "../Child.js"
import { type Client, OURS, type RecoveryJob, type RecoveryResults } from "../types.js"
import { DelayProxy } from "./DelayProxy.js"

/** The other peers leave it to the application to declare bindings again. */
const RECOVERING_CLIENTS: ReadonlyArray<Client> = [OURS, "rabbitmq-client"]
const ROUND_TRIP_MILLIS = 20
const QUEUE_CLASS = 50
const REPLAYED_METHODS = { declarations: 10, bindings: 20 }

const measureOnce = async (client: Client, brokerPort: number, count: number): Promise<number> => {
  const faults = await FaultProxy.start(brokerPort)
  const link = await DelayProxy.start(faults.port)
  const child = new Child(new URL("../measured/recovery.js", import.meta.url))
  try {
    const queues = Array.from({ length: count }, (_, index) => `recovery-${index}`)
    await child.call("declare", { client, queues, url: link.url })
    link.startDelaying(ROUND_TRIP_MILLIS)
    const frames = faults.record()
    const start = performance.now()
    faults.cut()
    await child.call("recover")
    const seconds = (performance.now() - start) / 1000
    // Durable queues outlast the cut, so only the wire shows whether they were declared again.
    for (const [what, method] of Object.entries(REPLAYED_METHODS)) {
      const { length } = frames.filter(({ classId, methodId }) => classId === QUEUE_CLASS && methodId === method)
      if (length < count) throw new Error(`recovery with ${client} replayed ${length} of ${count} ${what}`)
    }
    return seconds
  } finally {
    await child.stop()
    link.close()
    await faults.close()
  }
}

/** Always on a private broker, because it leaves its queues behind. */
export const measureRecovery = async (
  { queues, rounds }: RecoveryJob,
  chosen: ReadonlyArray<Client>
): Promise<RecoveryResults | undefined> => {
  const clients = RECOVERING_CLIENTS.filter((client) => chosen.includes(client))
  if (clients.length === 0) return undefined
  const broker = await startBroker({ log: console.error })
  try {
    const times = clients.map((client) => ({ client, seconds: [] as Array<number> }))
    for (const { client, seconds } of times) {
      // The peer waits for each answer, so its time is long and all but fixed by the round trip.
      while (seconds.length < (client === OURS ? rounds : 1)) {
        seconds.push(await measureOnce(client, broker.port, queues))
        console.error(`${"".padEnd(8)}${"recovery".padEnd(24)}${client.padEnd(20)}${seconds.at(-1)!.toFixed(2)} s`)
      }
    }
    return { brokerVersion: broker.version, queues, roundTripMillis: ROUND_TRIP_MILLIS, times }
  } finally {
    await broker.dispose()
  }
}
