/** One run: the traffic and its faults, and then the audit. */
import { Cause, Deferred, Effect } from "effect"
import { StreamTopology } from "effect-rabbitmq"
import type { BrokerNode } from "../../../scripts/broker/index.js"
import { mebibytes } from "../checks.js"
import { sampleHeap } from "../heap.js"
import { inTime, waitFor } from "../waiting.js"
import { readBack } from "./audit.js"
import type { Endured, Findings } from "./checks.js"
import { connectClient, disconnectionsOf } from "./Client.js"
import { runFault } from "./faults.js"
import { Group } from "./Group.js"
import { Ledger } from "./Ledger.js"
import { KEYS, PARTITIONS, SUPER_STREAM } from "./messages.js"
import type { Fault } from "./plan.js"
import { startPublisher } from "./publisher.js"
import { Stored } from "./Stored.js"

/** Each message that fails takes a number too. */
const NUMBERS_PER_MESSAGE = 3

export interface Run {
  readonly nodes: ReadonlyArray<BrokerNode>
  readonly messages: number
  readonly plan: ReadonlyArray<Fault>
  readonly isNamed: boolean
  readonly progress: (line: string) => void
}

export const soak = ({ isNamed, messages, nodes, plan, progress }: Run) =>
  Effect.gen(function* () {
    const ledger = new Ledger(messages * NUMBERS_PER_MESSAGE)
    const heap: Array<number> = []
    const faults: Array<Endured> = []
    const aborts: Array<string> = []
    const noteAbort = Effect.catchAllCause((cause) => Effect.sync(() => void aborts.push(Cause.pretty(cause))))

    const sender = yield* connectClient("publisher", nodes, 0)
    const members = yield* Effect.forEach(nodes, (_, index) => connectClient(`member ${index + 1}`, nodes, index))
    const guest = yield* connectClient("guest", nodes, 1)
    const clients = [sender, ...members, guest]
    yield* sender.provide(StreamTopology.superStream(SUPER_STREAM, { partitions: PARTITIONS.length }))
    const ended = yield* Deferred.make<never, Error>()
    const group = new Group(ledger, ended, yield* Effect.scope)
    const publisher = yield* startPublisher(sender, ledger, isNamed)

    const untilHandled = (count: number) =>
      Effect.all([
        publisher.allow(count),
        waitFor(`${count} messages to be confirmed`, () => ledger.confirmed >= count),
        waitFor(`${count} messages to be handled`, () => ledger.confirmedAndHandled >= count)
      ])

    /** The last messages go to every partition when all is whole again, so the next fault revives nothing that is stuck. */
    const endure = (fault: Fault, index: number) =>
      Effect.gen(function* () {
        const before = { at: performance.now(), repeats: ledger.repeats, disconnections: disconnectionsOf(clients) }
        yield* runFault(fault, { nodes, publisher, group, members, guest, ledger })
        yield* untilHandled(fault.until - KEYS)
        yield* waitFor("every connection to be up", () => clients.every(({ isUp }) => isUp))
        yield* group.untilShared
        yield* untilHandled(fault.until)
        const millis = Math.round(performance.now() - before.at)
        const repeats = ledger.repeats - before.repeats
        faults.push({
          kind: fault.kind,
          millis,
          repeats,
          disconnections: disconnectionsOf(clients) - before.disconnections
        })
        sampleHeap(heap, (index + 1) / plan.length)
        progress(
          `${index + 1}/${plan.length}: ${fault.kind}, ${millis} ms, ${repeats} repeats, heap ${mebibytes(heap.at(-1)!)} MiB`
        )
      }).pipe(Effect.mapError(({ message }) => new Error(`Fault ${index + 1}, ${fault.kind}: ${message}`)))

    let unanswered = 0
    yield* Effect.forEach(members, (member) => group.join(member)).pipe(
      Effect.zipRight(group.untilShared),
      Effect.zipRight(Effect.forEach(plan, endure)),
      // Stopping the publisher would give an outcome to a publish that hangs.
      Effect.ensuring(Effect.sync(() => (unanswered = ledger.unanswered))),
      Effect.raceFirst(Deferred.await(ended)),
      Effect.raceFirst(publisher.run),
      noteAbort
    )
    const close = Effect.forEach(clients, (client) => Effect.zipRight(group.leave(client), client.connection.close))
    yield* noteAbort(inTime("the clients to close", Effect.disconnect(close)))

    progress("Reading the partitions back")
    const stored = new Stored(ledger.published)
    // A run that was cut short may have left a node down.
    yield* Effect.promise(() => Promise.all(nodes.map((node) => node.start()))).pipe(
      Effect.zipRight(readBack(nodes[0]!.url, stored)),
      noteAbort
    )
    return { messages, ledger, stored, unanswered, faults, heap, aborts } satisfies Findings
  }).pipe(Effect.scoped)
