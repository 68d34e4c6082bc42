// What the tests of consumers, streams and RPC have in common.
import type amqplib from "amqplib"
import { Cause, Effect, Logger, Schedule } from "effect"
import { Connection, type Message, Publisher, Topology } from "effect-rabbitmq"
import type { FaultProxy, TappedFrame } from "./FaultProxy.js"
import { connected, faultProxy, uniqueName, witness } from "./live.js"
import { eventually } from "./loopback.js"
import { broker } from "./sharedBroker.js"

export const range = (count: number, from = 0) => Array.from({ length: count }, (_, index) => from + index)

export const ascending = (numbers: Iterable<number>) => [...numbers].sort((a, b) => a - b)

/** Publishes messages, or bodies, to a queue and waits for their confirms. */
export const fill = (queue: { readonly name: string }, items: ReadonlyArray<string | number | Message.Message>) =>
  Effect.scoped(
    Effect.flatMap(Publisher.make({ timeout: "40 seconds" }), (publisher) =>
      publisher.publishBatch(
        items.map((item) => ({ routingKey: queue.name, ...(typeof item === "object" ? item : { body: String(item) }) }))
      )
    )
  )

export const queueWith = <const Type extends string = "classic">(
  items: Parameters<typeof fill>[1],
  options?: Topology.QueueOptions<Type>
) => Effect.tap(Topology.queue(uniqueName(), options), (queue) => fill(queue, items))

/** Repeats a question to the broker until the answer is the expected one. */
export const poll = <A, E, R>(question: Effect.Effect<A, E, R>, isExpected: (answer: A) => boolean) =>
  Effect.flatMap(question, (first) =>
    Effect.iterate(first, { while: (answer) => !isExpected(answer), body: () => Effect.delay(question, "20 millis") })
  ).pipe(Effect.timeout("30 seconds"))

export const untilReady = (queue: Topology.Queue, count: number) =>
  poll(queue.status, ({ messageCount }) => messageCount === count)

/** Waits for a message, and takes it with amqplib. */
export const takeWith = (channel: amqplib.Channel, queue: string) =>
  poll(
    Effect.promise(() => channel.get(queue, { noAck: true })),
    (message) => message !== false
  ) as Effect.Effect<amqplib.GetMessage, Cause.TimeoutException>

/** Runs a test on a connection that goes through a fault proxy, and recovers at once. */
export const proxied = <A, E, R>(test: (proxy: FaultProxy) => Effect.Effect<A, E, R>, options?: Connection.Options) =>
  Effect.flatMap(faultProxy(), (proxy) =>
    connected({ url: proxy.url, recovery: { schedule: Schedule.spaced("10 millis") }, ...options })(test(proxy))
  )

export const untilConnected = (proxy: FaultProxy, accepted: number) =>
  Effect.flatMap(Connection.Connection, ({ state }) =>
    poll(state, ({ _tag }) => _tag === "Connected" && proxy.accepted >= accepted)
  )

const BASIC = { qos: 10, consume: 20, cancel: 30, publish: 40, deliver: 60, ack: 80, reject: 90, nack: 120 }

export const isBasic = (method: keyof typeof BASIC) => (frame: TappedFrame) =>
  frame.classId === 60 && frame.methodId === BASIC[method]

/** What the client has told the broker about deliveries, such as "ack 3 multiple" or "reject 1 requeue". */
export const settlements = (frames: ReadonlyArray<TappedFrame>): Array<string> =>
  frames.flatMap((frame) => {
    const method = (["ack", "reject", "nack"] as const).find((name) => isBasic(name)(frame))
    if (method === undefined || frame.direction !== "toBroker") return []
    const flags = { ack: ["multiple"], reject: ["requeue"], nack: ["multiple", "requeue"] }[method]
    const set = flags.filter((_, bit) => (frame.payload.readUInt8(12) & (1 << bit)) !== 0)
    return [[method, frame.payload.readBigUInt64BE(4), ...set].join(" ")]
  })

/** Collects what is logged within, each entry with its level and its cause. */
export const logged = (lines: Array<string>) =>
  Effect.provide(
    Logger.add(
      Logger.make(({ cause, logLevel, message }) => {
        lines.push(`${logLevel.label} ${String(message)} ${Cause.isEmpty(cause) ? "" : Cause.pretty(cause)}`)
      })
    )
  )

/** Lets a test decide when each handler ends. */
export class Gates<Key> {
  readonly entered: Array<Key> = []
  readonly left: Array<Key> = []
  private readonly latches = new Map<Key, Effect.Latch>()

  pass(key: Key): Effect.Effect<void> {
    return Effect.suspend(() => {
      this.entered.push(key)
      return Effect.map(this.latch(key).await, () => void this.left.push(key))
    })
  }

  open(...keys: ReadonlyArray<Key>): Effect.Effect<void> {
    return Effect.forEach(keys, (key) => this.latch(key).open, { discard: true })
  }

  private latch(key: Key): Effect.Latch {
    if (!this.latches.has(key)) this.latches.set(key, Effect.unsafeMakeLatch())
    return this.latches.get(key)!
  }
}

/** How many messages are ready in a queue, which need not exist. */
export const countOf = (name: string) =>
  Effect.flatMap(Topology.checkQueue(name), ({ status }) => status).pipe(
    Effect.match({ onFailure: () => 0, onSuccess: ({ messageCount }) => messageCount })
  )

export const untilCount = (name: string, count: number) => poll(countOf(name), (found) => found === count)

/** A queue with messages that the connection under test has not declared, and so knows nothing about. */
export const foreignQueue = (items: Parameters<typeof fill>[1], table: Record<string, unknown> = {}) =>
  Effect.gen(function* () {
    const name = uniqueName()
    const other = yield* witness()
    yield* Effect.promise(() => other.assertQueue(name, { arguments: { "x-queue-type": "quorum", ...table } }))
    yield* fill({ name }, items)
    return yield* Topology.checkQueue(name)
  })

/** Takes every message of a queue, and gives each body with the number of returns that the broker has counted. */
export const takeAll = (name: string, count: number) =>
  Effect.gen(function* () {
    const other = yield* witness()
    const taken: Array<{ text: string; returns: number }> = []
    const take = (message: amqplib.ConsumeMessage | null) =>
      taken.push({
        text: String(message!.content),
        returns: Number(message!.properties.headers?.["x-delivery-count"] ?? 0)
      })
    yield* Effect.promise(() => other.consume(name, take, { noAck: true }))
    yield* eventually(() => taken.length >= count)
    yield* untilCount(name, 0)
    return taken
  })

/** Applies a policy to the queues whose names begin with `prefix`, and gives the effect that removes it. */
export const policyFor = (prefix: string, definition: Record<string, unknown>) => {
  const name = uniqueName("policy")
  const set = () => broker.ctl("set_policy", name, `^${prefix}`, JSON.stringify(definition), "--apply-to", "queues")
  return Effect.as(
    Effect.promise(set),
    Effect.promise(() => broker.ctl("clear_policy", name))
  )
}
