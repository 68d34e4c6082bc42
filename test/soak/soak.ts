/** One run: the traffic and its faults, and then the audit. */
import { Cause, Effect } from "effect"
import type { BrokerNode } from "../../scripts/broker/index.js"
import { findMessages, type Place } from "./audit.js"
import { searchLogs } from "./brokerLogs.js"
import { type Findings, mebibytes } from "./checks.js"
import { connectClient } from "./Client.js"
import { startConsumers } from "./consumers.js"
import { runFault } from "./faults.js"
import { Handlers } from "./Handlers.js"
import { sampleHeap } from "./heap.js"
import { QUEUE } from "./messages.js"
import { CONNECTIONS, type Fault } from "./plan.js"
import { startPublishers } from "./publishers.js"
import { Tally } from "./Tally.js"
import { inTime, waitFor } from "./waiting.js"

export const soak = (
  nodes: ReadonlyArray<BrokerNode>,
  messages: number,
  plan: ReadonlyArray<Fault>,
  progress: (line: string) => void
) =>
  Effect.gen(function* () {
    const tally = new Tally(messages)
    const heap: Array<number> = []
    const faults: Array<Findings["faults"][number]> = []
    const aborts: Array<string> = []
    const noteAbort = Effect.catchAllCause((cause) => Effect.sync(() => void aborts.push(Cause.pretty(cause))))

    const clients = yield* Effect.forEach(CONNECTIONS, (name, index) => connectClient(`soak ${name}`, nodes, index))
    const clientsFor = (role: string) => clients.filter((_, index) => CONNECTIONS[index]!.startsWith(role))
    const handlers = new Handlers(tally)
    const consumers = yield* startConsumers(clientsFor("consumer"), handlers, tally)
    const publishers = yield* startPublishers(clientsFor("publisher"), tally)

    /** Otherwise the next fault could revive what this one has left stuck. Failed messages may still be waiting. */
    const untilAllFlows = (count: number) =>
      Effect.all([
        waitFor("every connection to be up", () => clients.every(({ isUp }) => isUp)),
        waitFor(`${count} messages to be confirmed`, () => tally.confirmed.distinct >= count),
        waitFor(`${count} messages from the stream`, () => tally.fromStream.distinct >= count),
        waitFor(
          `the good ones of ${count} messages to reach a handler`,
          () => tally.attempted.distinct + tally.undecodable.distinct >= count
        ),
        inTime("each consumer to handle a probe", consumers.probeEach(publishers.sendProbes))
      ])

    const endure = (fault: Fault, index: number) =>
      Effect.gen(function* () {
        const victims = fault.victims.map((name) => clients[CONNECTIONS.indexOf(name)]!)
        yield* waitFor("the victims to stay connected", () => victims.every(({ isStable }) => isStable))
        yield* publishers.allow(fault.at)
        yield* waitFor(`message ${fault.at} to be published`, () => publishers.hasTaken(fault.at))
        const since = performance.now()
        yield* runFault(fault, victims, { nodes, clients, publishers, consumers, handlers, tally })
        yield* untilAllFlows(fault.until)
        const millis = Math.round(performance.now() - since)
        faults.push({ ...fault, millis })
        sampleHeap(heap, (index + 1) / plan.length)
        const what = [fault.kind, ...fault.victims].join(", ")
        progress(`${index + 1}/${plan.length}: ${what}, ${millis} ms, heap ${mebibytes(heap.at(-1)!)} MiB`)
      })

    // If this runs out, the audit tells whether the rest were lost or left unhandled.
    const untilGoodAreHandled = Effect.ignore(
      waitFor("the good messages", () => tally.handled.distinct + tally.undecodable.distinct >= messages)
    )
    yield* Effect.forEach(plan, endure).pipe(
      Effect.tap(() => progress("Waiting for the good messages that have failed")),
      Effect.zipRight(untilGoodAreHandled),
      Effect.raceFirst(consumers.failure),
      noteAbort
    )
    // Closing would give an outcome to a publish that hangs.
    const unanswered = tally.calls - tally.outcomes
    const close = Effect.zipRight(
      consumers.stop,
      Effect.forEach(clients, ({ connection }) => connection.close)
    )
    yield* noteAbort(inTime("the clients to close", Effect.disconnect(close)))

    progress("Auditing the queues")
    const unhandled = new Set(tally.confirmedWhere((number) => !tally.handled.has(number)))
    const found = yield* noteAbort(
      Effect.promise(async () => {
        // A run that was cut short may have left a node down.
        await Promise.all(nodes.map((node) => node.start()))
        return findMessages(nodes[0]!, QUEUE, unhandled)
      })
    )
    return {
      tally,
      found: found ?? new Map<number, Place>(),
      unanswered,
      faults,
      heap,
      disconnections: clients.reduce((sum, client) => sum + client.disconnections, 0),
      failedEntities: clients.flatMap((client) => client.failedEntities),
      protocolErrors: yield* Effect.promise(() => searchLogs(nodes)),
      aborts
    } satisfies Findings
  }).pipe(Effect.scoped)
