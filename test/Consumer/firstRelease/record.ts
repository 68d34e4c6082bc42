/**
 * Made stored.json, with the source of release 0.1.0: `npx tsx test/Consumer/firstRelease/record.ts <its src/index.ts>`.
 * That release consumes one message from a real broker and fails it until it is parked. A proxy records the queues that
 * it declares and the copies that it publishes. No test runs this.
 */
import { writeFileSync } from "node:fs"
import { pathToFileURL } from "node:url"
import { Data, Effect, Logger, LogLevel, Schedule } from "effect"
import type * as Library from "effect-rabbitmq"
import { startBroker } from "../../../scripts/broker/index.js"
import { FaultProxy, type TappedFrame } from "../../support/FaultProxy.js"
import { type Stored, toText } from "./bytes.js"
import { BODY, HEADERS, policyOf, PROPERTIES, QUEUE_TYPES, queueOf, type QueueType, ROUTE } from "./scenario.js"

const { Connection, Consumer, Publisher, Topology }: typeof Library = await import(pathToFileURL(process.argv[2]!).href)

class Declined extends Data.TaggedError("Declined")<{ readonly message: string }> {}

const failUntilParked = (type: QueueType) =>
  Effect.gen(function* () {
    const queue = yield* Topology.queue(queueOf(type), { type })
    yield* queue.bind(ROUTE.exchange, { routingKey: ROUTE.routingKey })
    yield* Consumer.start(queue, () => new Declined({ message: "card expired" }), { onFailure: policyOf(type) })
    const publisher = yield* Publisher.make()
    yield* publisher.publish({ ...ROUTE, ...PROPERTIES, headers: HEADERS, body: BODY })
    yield* Effect.flatMap(Topology.checkQueue(`${queue.name}.parked`), (parked) => parked.status).pipe(
      Effect.filterOrFail(({ messageCount }) => messageCount === 1),
      Effect.retry({ schedule: Schedule.spaced(100), times: 300 })
    )
    yield* queue.unbind(ROUTE.exchange, { routingKey: ROUTE.routingKey })
  }).pipe(Effect.scoped)

const PASSIVE = 1

/** The short string at `offset`, and what follows it. */
const splitAt = (payload: Buffer, offset: number) => {
  const end = offset + 1 + payload[offset]!
  return [payload.toString("utf8", offset + 1, end), payload.subarray(end)] as const
}

const storedIn = (frames: ReadonlyArray<TappedFrame>): Stored => ({
  queues: frames.flatMap(({ classId, methodId, payload }) => {
    if (classId !== 50 || methodId !== 10) return []
    const [name, rest] = splitAt(payload, 6)
    return rest[0]! & PASSIVE ? [] : [{ name, declaration: toText(rest) }]
  }),
  messages: frames.flatMap(({ channel, classId, methodId, payload }, index) => {
    if (classId !== 60 || methodId !== 40) return []
    const [exchange, rest] = splitAt(payload, 6)
    const [header, body] = frames.slice(index + 1).filter((frame) => frame.channel === channel)
    const copy = { queue: splitAt(rest, 0)[0], header: toText(header!.payload), body: toText(body!.payload) }
    return exchange === "" ? [copy] : []
  })
})

const broker = await startBroker()
const proxy = await FaultProxy.start(broker.port)
try {
  const frames = proxy.record()
  const stored: Record<string, unknown> = { note: `Recorded by record.ts: release 0.1.0 on RabbitMQ ${broker.version}` }
  for (const type of QUEUE_TYPES) {
    await failUntilParked(type).pipe(
      Effect.provide(Connection.layer({ url: proxy.url })),
      Logger.withMinimumLogLevel(LogLevel.Fatal),
      Effect.runPromise
    )
    stored[type] = storedIn(frames.splice(0).filter(({ direction }) => direction === "toBroker"))
  }
  writeFileSync(new URL("stored.json", import.meta.url), `${JSON.stringify(stored, undefined, 2)}\n`)
} finally {
  await proxy.close()
  await broker.dispose()
}
