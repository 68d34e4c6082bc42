import { Cause, Effect } from "effect"
import { Connection } from "effect-rabbitmq"
import type { BrokerNode } from "../../scripts/broker/index.js"
import { protocolErrorsIn, provokeProtocolError } from "./brokerLogs.js"
import { connectClient } from "./Client.js"
import { strike } from "./faults.js"
import type { Fault } from "./plan.js"
import type { Findings } from "./report.js"
import { Tally } from "./Tally.js"
import { startConsumers, startPublisher } from "./traffic.js"
import { waitFor } from "./waiting.js"

const HEAP_SAMPLES = 40

const bytesInUse = (): number => {
  gc!()
  const { arrayBuffers, heapUsed } = process.memoryUsage()
  return heapUsed + arrayBuffers
}

const searchLogs = async (nodes: ReadonlyArray<BrokerNode>): Promise<Array<string>> => {
  const search = async () => (await Promise.all(nodes.map((node) => node.logs()))).flatMap(protocolErrorsIn)
  const found = await search()
  if (found.length > 0) return found
  for (let attempt = 0; attempt < 10; attempt++) {
    await Promise.allSettled(nodes.map((node) => provokeProtocolError(node.url)))
    if ((await search()).length > 0) return found
  }
  return ["The search of the logs missed an error that was provoked on purpose"]
}

export const soak = (
  nodes: ReadonlyArray<BrokerNode>,
  messages: number,
  plan: ReadonlyArray<Fault>,
  progress: (line: string) => void
) =>
  Effect.gen(function* () {
    const tally = new Tally(messages)
    const heap: Array<number> = []
    const recoveries: Array<Findings["recoveries"][number]> = []
    const clients = {
      publisher: yield* connectClient("soak publisher", nodes),
      consumer: yield* connectClient("soak consumer", nodes)
    }
    const both = Object.values(clients)
    const watch = yield* Effect.provideService(
      startConsumers(tally),
      Connection.Connection,
      clients.consumer.connection
    )
    const flow = yield* Effect.provideService(
      startPublisher(tally),
      Connection.Connection,
      clients.publisher.connection
    )
    const arrivalOf = (count: number) =>
      waitFor(`${count} messages to be confirmed and consumed`, () =>
        [tally.confirmed, tally.fromQueue, tally.fromStream].every(({ distinct }) => distinct >= count)
      )

    const endure = ({ at, kind, until, victims }: Fault, index: number) =>
      Effect.gen(function* () {
        yield* flow.allow(at)
        yield* waitFor(`message ${at} to be published`, () => flow.hasTaken(at) && both.every(({ isUp }) => isUp))
        const aftermath = yield* strike(
          kind,
          victims.map((role) => clients[role]),
          nodes
        )
        yield* flow.allow(until)
        const millis = yield* aftermath
        // Otherwise the next fault could revive a consumer that this one has left stuck.
        yield* arrivalOf(at + 1)
        recoveries.push({ kind, millis })
        progress(`${index + 1}/${plan.length}: ${kind} (${victims.join(", ")}), ${Math.round(millis)} ms to recover`)
        if (heap.length < ((index + 1) * HEAP_SAMPLES) / plan.length) heap.push(bytesInUse())
      })

    const exit = yield* Effect.forEach(plan, endure).pipe(
      Effect.zipRight(flow.allow(messages)),
      Effect.zipRight(arrivalOf(messages)),
      Effect.raceFirst(watch),
      Effect.exit
    )
    // Closing would give an outcome to a publish that hangs.
    const unanswered = tally.calls - tally.outcomes
    yield* Effect.forEach(both, ({ connection }) => connection.close)
    const protocolErrors = yield* Effect.promise(() => searchLogs(nodes))
    return {
      tally,
      unanswered,
      recoveries,
      heap,
      disconnections: both.reduce((sum, client) => sum + client.disconnections, 0),
      failedEntities: both.flatMap((client) => client.failedEntities),
      protocolErrors,
      abort: exit._tag === "Failure" ? Cause.pretty(exit.cause) : undefined
    } satisfies Findings
  }).pipe(Effect.scoped)
