import { describe, expect, it } from "@effect/vitest"
import { Context, Effect, Layer } from "effect"
import { Consumer, Topology } from "effect-rabbitmq"
import { ascending, fill, Gates, isBasic, logged, proxied, queueWith, range } from "../support/consuming.js"
import { connected, uniqueName } from "../support/live.js"
import { eventually } from "../support/loopback.js"

const ignore = () => Effect.void

describe.concurrent("dispatch", () => {
  it.scopedLive("runs one handler at a time, in the order of delivery", () =>
    Effect.gen(function* () {
      const queue = yield* queueWith(range(200))
      const steps: Array<string> = []
      const note = (step: string) => Effect.sync(() => steps.push(step))
      yield* Consumer.start(queue, ({ text }) =>
        Effect.all([note(`start ${text}`), Number(text) % 20 ? Effect.void : Effect.sleep(1), note(`end ${text}`)])
      )
      yield* eventually(() => steps.length === 400)
      expect(steps).toEqual(range(200).flatMap((n) => [`start ${n}`, `end ${n}`]))
    }).pipe(connected())
  )

  it.scopedLive("starts the next handler as soon as any one ends, and never exceeds the concurrency", () =>
    Effect.gen(function* () {
      const queue = yield* queueWith(range(6))
      const gates = new Gates<number>()
      yield* Consumer.start(queue, ({ text }) => gates.pass(Number(text)), { concurrency: 3, drainTimeout: 0 })
      for (const [index, ended] of [1, 3, 4].entries()) {
        yield* eventually(() => gates.entered.length >= 3 + index)
        yield* queue.status
        expect(gates.entered).toEqual(range(3 + index))
        yield* gates.open(ended)
      }
      yield* eventually(() => gates.entered.length === 6)
    }).pipe(connected())
  )

  it.scopedLive("lets the prefetch follow the concurrency, unless it is given", () =>
    proxied((proxy) =>
      Effect.gen(function* () {
        const queue = yield* queueWith([])
        const frames = proxy.record()
        for (const options of [{}, { concurrency: 50 }, { concurrency: 60_000 }, { prefetch: 3 }]) {
          yield* Consumer.start(queue, ignore, options)
        }
        const counts = frames.filter(isBasic("qos")).map(({ payload }) => payload.readUInt16BE(8))
        expect(counts).toEqual([16, 200, 65_535, 3])
      })
    )
  )

  it.scopedLive("keeps the order within a key, and runs other keys past one that is stuck", () =>
    Effect.gen(function* () {
      const queue = yield* queueWith(["a1", "a2", "b1", "a3", "b2", "-1", "-2"])
      const gates = new Gates<string>()
      yield* gates.open("a2", "a3", "b1", "b2", "-2")
      const key = ({ text }: { readonly text: string }) => (text[0] === "-" ? undefined : text[0])
      yield* Consumer.start(queue, ({ text }) => gates.pass(text), { concurrency: 4, key })
      yield* eventually(() => gates.left.length === 3)
      expect([...gates.entered].sort()).toEqual(["-1", "-2", "a1", "b1", "b2"])
      yield* gates.open("a1", "-1")
      yield* eventually(() => gates.left.length === 7)
      expect(gates.left.filter((text) => text[0] === "a")).toEqual(["a1", "a2", "a3"])
    }).pipe(connected())
  )

  it.scopedLive("keeps every key in order under load", () =>
    Effect.gen(function* () {
      const queue = yield* queueWith(range(700))
      const seen: Array<number> = []
      yield* Consumer.start(
        queue,
        ({ text }) => Effect.map(Effect.sleep(Number(text) % 3), () => seen.push(Number(text))),
        { concurrency: 5, key: ({ text }) => Number(text) % 7 }
      )
      yield* eventually(() => seen.length === 700)
      for (const key of range(7)) expect(seen.filter((n) => n % 7 === key)).toEqual(range(100).map((n) => 7 * n + key))
    }).pipe(connected())
  )

  it.scopedLive("treats a key function that throws as a failure of that delivery alone", () =>
    Effect.gen(function* () {
      const queue = yield* queueWith(["{", "1"])
      const [seen, logs]: [Array<string>, Array<string>] = [[], []]
      const key = ({ text }: { readonly text: string }) => JSON.parse(text) as number
      yield* Consumer.start(queue, ({ text }) => Effect.sync(() => seen.push(text)), { key }).pipe(logged(logs))
      yield* eventually(() => seen.length > 0 && logs.length > 0)
      expect(seen).toEqual(["1"])
      expect(logs[0]).toContain("SyntaxError")
    }).pipe(connected())
  )

  it.scopedLive("hands over full batches at once, and keeps the rest back until its time is up", () =>
    Effect.gen(function* () {
      const queue = yield* queueWith(range(12))
      const batches: Array<Array<number>> = []
      const collect = (within: number) =>
        Consumer.batched({ size: 5, within }, (batch) => Effect.sync(() => batches.push(batch.map((d) => +d.text))))
      const until = (within: number, count: number) =>
        Effect.scoped(
          Effect.zipRight(
            Consumer.start(queue, collect(within)),
            eventually(() => batches.flat().length === count)
          )
        )
      yield* until(Infinity, 10)
      expect(batches).toEqual([range(5), range(5, 5)])
      yield* until(20, 12)
      expect(batches.flat()).toEqual(range(12))
      expect((yield* queue.status).messageCount).toBe(0)
    }).pipe(connected())
  )

  it.scopedLive("applies a batch's failure only to what its handler left unsettled", () =>
    Effect.gen(function* () {
      const queue = yield* queueWith(range(3))
      const batches: Array<Array<number>> = []
      const handler = Consumer.batched({ size: 3, within: Infinity }, (batch) =>
        batches.push(batch.map((d) => +d.text)) === 1 ? Effect.zipRight(batch[1]!.ack, Effect.fail("no")) : Effect.void
      )
      yield* Consumer.start(queue, handler, { requeueDelay: 1 })
      yield* fill(queue, [3])
      yield* eventually(() => batches.length === 2)
      expect(ascending(batches[1]!)).toEqual([0, 2, 3])
    }).pipe(connected())
  )

  it.scopedLive("gives deliveries to the consumer of higher priority", () =>
    Effect.gen(function* () {
      const queue = yield* queueWith([])
      const seen: Array<number> = []
      for (const priority of [-1, 5, 0]) {
        yield* Consumer.start(queue, () => Effect.sync(() => seen.push(priority)), { priority })
      }
      yield* fill(queue, range(6))
      yield* eventually(() => seen.length === 6)
      expect(new Set(seen)).toEqual(new Set([5]))
    }).pipe(connected())
  )

  it.scopedLive("sends its tag and raw arguments, and shares an exclusive queue with nobody", () =>
    proxied((proxy) =>
      Effect.gen(function* () {
        const queue = yield* queueWith([])
        const frames = proxy.record()
        yield* Consumer.start(queue, ignore, { exclusive: true, consumerTag: "my-tag", arguments: { "x-own": "yes" } })
        expect(frames.find(isBasic("consume"))!.payload.toString("latin1")).toMatch(/my-tag.*x-own.*yes/s)
        const error = yield* Effect.flip(Consumer.run(queue, ignore))
        expect(error).toMatchObject({ _tag: "ChannelClosed", reason: "AccessRefused" })
      })
    )
  )

  it.scopedLive("runs as a layer with the application's services, and fails the layer if it cannot start", () =>
    Effect.gen(function* () {
      const Seen = Context.GenericTag<Array<string>>("Seen")
      const seen: Array<string> = []
      const worker = (queue: Topology.Named) =>
        Consumer.layer(queue, ({ text }) => Effect.map(Seen, (list) => list.push(text))).pipe(
          Layer.provide(Layer.succeed(Seen, seen))
        )
      const queue = yield* queueWith(["a"])
      yield* eventually(() => seen.length === 1).pipe(Effect.provide(worker(queue)))
      expect(yield* queue.status).toEqual({ messageCount: 0, consumerCount: 0 })
      expect(yield* Effect.flip(Layer.build(worker(uniqueName())))).toMatchObject({ reason: "NotFound" })
    }).pipe(connected())
  )

  it.scopedLive("refuses what cannot work, names the field, and sends nothing", () =>
    proxied((proxy) =>
      Effect.gen(function* () {
        const stream = yield* Topology.queue(uniqueName(), { type: "stream" })
        const frames = proxy.record()
        const batches = Consumer.batched({ size: 10 }, ignore)
        const run = (options: object, handler: unknown = ignore, queue: Topology.Named = "q") =>
          Consumer.run(queue, handler as typeof ignore, options)
        const cases = [
          ["concurrency", run({ concurrency: 0 })],
          ["concurrency", run({ concurrency: "unbounded" })],
          ["prefetch", run({ prefetch: 0 })],
          ["prefetch", run({ prefetch: 65_536 })],
          ["prefetch", run({ prefetch: 9 }, batches)],
          ["key", run({ key: () => 1 }, batches)],
          ["key", run({ key: "routingKey" })],
          ["size", run({}, Consumer.batched({ size: 0 }, ignore))],
          ["handler", run({}, Effect.void)],
          ["handler", run({}, null)],
          ["drainTimeout", run({ drainTimeout: -1 })],
          ["requeueDelay", run({ requeueDelay: NaN })],
          ["priority", run({ priority: 1.5 })],
          ["consumerTag", run({ consumerTag: "t".repeat(256) })],
          ["onFailure", run({ onFailure: "drop" })],
          ["onFailure", run({ onFailure: "reject", noAck: true })],
          ["onCancel", run({ onCancel: "ignore" })],
          ["queue", run({}, ignore, "")],
          ["queue", run({}, ignore, stream)],
          ["arguments.x-stream-offset", run({ arguments: { "x-stream-offset": "first" } })]
        ] as const
        for (const [field, consumer] of cases) {
          expect(yield* Effect.flip(consumer), field).toMatchObject({ _tag: "InvalidInput", field })
        }
        expect(frames.filter(({ type }) => type === 1)).toEqual([])
      })
    )
  )
})
