import { describe, expect, it } from "@effect/vitest"
import { Effect, Fiber, Schema } from "effect"
import { Connection, type Message, Publisher, Topology } from "effect-rabbitmq"
import { isRunning } from "#effect/fibers"
import { uniqueName } from "../support/live.js"
import { eventually, recordLogs } from "../support/loopback.js"
import { atLeast, broker } from "../support/sharedBroker.js"
import { begin, fate, numbers, queueOn, range, rig, silentPeer } from "./rig.js"

const all = (publisher: Publisher.Publisher, messages: ReadonlyArray<Message.Message>) =>
  Effect.forEach(messages, (message) => fate(publisher.publish(message)), { concurrency: "unbounded" })

describe.concurrent("confirms", () => {
  it.scopedLive("a publish succeeds only once its confirm has come", () =>
    Effect.gen(function* () {
      const { open, proxy, frames, queue } = yield* rig()
      const publisher = yield* open()
      proxy.hold("toClient")
      const fiber = yield* begin(publisher.publish(queue.message("héllo")))
      yield* eventually(() => frames.some((frame) => frame.classId === 60 && frame.methodId === 80))
      expect(isRunning(fiber)).toBe(true)
      proxy.release("toClient")
      yield* Fiber.join(fiber)
      expect(yield* queue.take).toMatchObject([{ content: Buffer.from("héllo"), properties: { deliveryMode: 2 } }])
    })
  )

  it.scopedLive("exactly the messages that a full queue refuses are nacked", () =>
    Effect.gen(function* () {
      const { channel, open } = yield* rig()
      const queue = yield* queueOn(channel, { maxLength: 30, arguments: { "x-overflow": "reject-publish" } })
      const fates = yield* all(yield* open(), numbers(100).map(queue.message))
      expect(fates).toEqual(range(100).map((index) => (index < 30 ? "confirmed" : "PublishNacked Refused")))
      expect(yield* queue.texts).toEqual(numbers(30))
    })
  )

  it.scopedLive("confirms settle their own messages when they are out of order, multiple or repeated", () =>
    Effect.gen(function* () {
      const { open, peer, published, untilSent } = yield* silentPeer()
      const bodies = numbers(6).map((body) => ({ body }))
      const fiber = yield* begin(all(yield* open(), bodies))
      yield* untilSent(6)
      const { channel } = published()[0]!
      peer.connection.send(channel, "basic.nack", { deliveryTag: 2 })
      peer.connection.send(channel, "basic.ack", { deliveryTag: 5 })
      peer.connection.send(channel, "basic.ack", { deliveryTag: 3, multiple: true })
      peer.connection.send(channel, "basic.ack", { deliveryTag: 2 })
      peer.connection.send(channel, "basic.nack", { deliveryTag: 6, multiple: true })
      const [ack, nack] = ["confirmed", "PublishNacked Refused"]
      expect(yield* Fiber.join(fiber)).toEqual([ack, nack, ack, nack, ack, nack])
    })
  )

  it.scopedLive("without confirms, success is that the socket took the message, and a return is logged", () => {
    const logs: Array<string> = []
    return Effect.gen(function* () {
      const { proxy, queue } = yield* rig()
      const publisher = yield* Effect.provideServiceEffect(
        Publisher.make({ confirm: false }),
        Connection.Connection,
        Connection.make({ url: proxy.url })
      )
      proxy.hold("toClient")
      yield* publisher.publishBatch(numbers(500).map(queue.message))
      yield* publisher.publish({ routingKey: "no-such-queue", body: "" })
      proxy.release("toClient")
      yield* eventually(() => logs.some((line) => line.includes("no-such-queue")))
      // A return passes through no queue, so it can come before the queue has taken the earlier messages.
      yield* Effect.repeat(queue.count, { until: (count) => count >= 500 })
      expect(yield* queue.texts).toEqual(numbers(500))
    }).pipe(recordLogs(logs))
  })
})

describe.concurrent("returns", () => {
  it.scopedLive("only the default exchange is mandatory by default, and no header is added", () =>
    Effect.gen(function* () {
      const { open, queue } = yield* rig()
      const publisher = yield* open()
      const routingKey = uniqueName()
      expect(yield* Effect.flip(publisher.publish({ routingKey, body: "" }))).toMatchObject({
        _tag: "PublishReturned",
        routingKey,
        replyCode: 312,
        outcome: "Refused"
      })
      yield* publisher.publish({ routingKey, body: "", mandatory: false })
      yield* publisher.publish({ exchange: "amq.direct", routingKey, body: "" })
      yield* publisher.publish(queue.message(""))
      expect((yield* queue.take)[0]!.properties.headers ?? {}).toEqual({})
    })
  )

  it.scopedLive("of 1,000 equal messages exactly those with an unbound key fail", () =>
    Effect.gen(function* () {
      const { channel, open } = yield* rig()
      const queue = yield* queueOn(channel, { durable: true })
      const messages = range(1000).map((index) => ({ routingKey: index % 2 ? "unbound" : queue.name, body: "same" }))
      const fates = yield* all(yield* open(), messages)
      expect(fates).toEqual(range(1000).map((index) => (index % 2 ? "PublishReturned Refused" : "confirmed")))
      expect(yield* queue.count).toBe(500)
    })
  )

  const likenesses: Record<string, (index: number) => Partial<Message.Message>> = {
    body: (index) => ({ body: String(index) }),
    "large body": (index) => ({ body: String(index).padStart(5000) }),
    header: (index) => ({ headers: { z: 1, index, a: [true], BCC: ["nowhere"] } }),
    nothing: () => ({})
  }
  for (const [difference, vary] of Object.entries(likenesses)) {
    it.scopedLive(`while a binding comes and goes, successes match the queue when ${difference} differs`, () =>
      Effect.gen(function* () {
        const { channel, open } = yield* rig()
        const queue = yield* queueOn(channel, { durable: true })
        const publisher = yield* open()
        const routingKey = uniqueName()
        const receipts: Array<Publisher.Receipt> = []
        for (const round of range(8)) {
          const change = channel[round % 2 ? "unbindQueue" : "bindQueue"](queue.name, "amq.direct", routingKey)
          for (const step of range(60)) {
            if (step === 30) yield* Effect.promise(() => change)
            const message = { exchange: "amq.direct", routingKey, mandatory: true, body: "", ...vary(receipts.length) }
            receipts.push(yield* publisher.send(message))
          }
          yield* Effect.ignore(receipts.at(-30)!)
        }
        const fates = yield* Effect.forEach(receipts, fate)
        const confirmed = range(fates.length).filter((index) => fates[index] === "confirmed")
        const stored = yield* queue.take
        expect(new Set(fates)).toEqual(new Set(["confirmed", "PublishReturned Refused"]))
        expect(stored.length).toBe(confirmed.length)
        if (difference === "nothing") return
        expect(stored.map((each) => Number(each.properties.headers?.index ?? each.content))).toEqual(confirmed)
      })
    )
  }

  it.scopedLive("a return is not given to an older message whose ack follows it", () =>
    Effect.gen(function* () {
      const { open, peer, published, untilSent } = yield* silentPeer()
      const messages = ["a", "b"].map((messageId) => ({ routingKey: "q", body: "same", messageId }))
      const fiber = yield* begin(all(yield* open(), messages))
      yield* untilSent(2)
      const { channel } = published()[0]!
      const returned = { ...messages[1], headers: { "x-added": 1 } }
      peer.connection.sendMessage(channel, "basic.return", { replyCode: 312, routingKey: "q" }, returned)
      for (const deliveryTag of [1, 2]) peer.connection.send(channel, "basic.ack", { deliveryTag })
      expect(yield* Fiber.join(fiber)).toEqual(["confirmed", "PublishReturned Refused"])
    })
  )
})

describe.concurrent("a message that closes the channel", () => {
  const offences: Record<string, [Partial<Message.Message>, string]> = {
    "a missing exchange": [{ exchange: uniqueName() }, "NotFound"],
    "a missing exchange whose name is quoted in part": [{ exchange: "x".repeat(255) }, "NotFound"],
    // Later brokers close the whole connection over such a name.
    ...(!atLeast("3.11") && {
      "a missing exchange whose name is cut within a character": [{ exchange: "é".repeat(127) }, "NotFound"]
    }),
    "a missing exchange with quotes in its name": [{ exchange: "größe' in vhost '" }, "NotFound"],
    "an internal exchange": [{ exchange: "amq.rabbitmq.trace" }, "AccessRefused"],
    "another user's id": [{ userId: "somebody" }, "PreconditionFailed"],
    "a direct reply address with no consumer": [{ replyTo: "amq.rabbitmq.reply-to" }, "PreconditionFailed"]
  }
  for (const [name, [offence, reason]] of Object.entries(offences)) {
    it.scopedLive(`${name} fails its own caller, is sent once, and holds up nobody`, () =>
      Effect.gen(function* () {
        const { frames, open, proxy, queue } = yield* rig()
        const publisher = yield* open()
        const messages = numbers(21).map((body) =>
          body === "10" ? { ...queue.message("offender"), ...offence } : queue.message(body)
        )
        const { failures } = yield* Effect.flip(publisher.publishBatch(messages)).pipe(
          Effect.filterOrDieMessage((error) => error._tag === "BatchFailed", "not a BatchFailed")
        )
        expect(failures).toMatchObject([{ index: 10, error: { _tag: "ChannelClosed", reason, outcome: "Refused" } }])
        yield* publisher.publish(queue.message("21"))
        const texts = yield* queue.texts
        expect(new Set(texts)).toEqual(new Set(numbers(22).filter((body) => body !== "10")))
        expect(texts.filter((text) => Number(text) > 10)).toEqual(numbers(11, 11))
        expect(frames.filter((frame) => frame.type === 3 && String(frame.payload) === "offender")).toHaveLength(1)
        expect(proxy.accepted).toBe(2)
      })
    )
  }

  it.scopedLive("many offenders each get the close that names their own exchange", () =>
    Effect.gen(function* () {
      const { open, queue } = yield* rig()
      const publisher = yield* open()
      const prefix = uniqueName()
      const results = yield* Effect.forEach(
        range(24),
        (index) =>
          Effect.either(publisher.publish(index % 2 ? { exchange: prefix + index, body: "" } : queue.message("ok"))),
        { concurrency: "unbounded" }
      )
      results.forEach((result, index) => {
        if (index % 2 === 0) expect(result._tag).toBe("Right")
        else expect(result._tag === "Left" && result.left.message).toContain(`'${prefix}${index}'`)
      })
    })
  )

  it.scopedLive("with republish off, what came before it may have arrived, and what came after is sent", () =>
    Effect.gen(function* () {
      const { open, peer, published, untilSent } = yield* silentPeer()
      const messages = ["good", "bad", "good"].map((exchange) => ({ exchange, body: "" }))
      const fiber = yield* begin(all(yield* open({ republish: false }), messages))
      yield* untilSent(3)
      peer.on("basic.publish", (frame, connection) => connection.answer(frame))
      peer.connection.refuse(published()[1]!, 404, "NOT_FOUND - no exchange 'bad' in vhost '/'")
      expect(yield* Fiber.join(fiber)).toEqual(["ChannelClosed MayHaveArrived", "ChannelClosed Refused", "confirmed"])
      expect(published()).toHaveLength(4)
    })
  )
})

describe.concurrent("input", () => {
  it.scopedLive("an invalid message names its field, sends nothing, and spoils no other", () =>
    Effect.gen(function* () {
      const { open, queue, sent } = yield* rig({ maxMessageSize: 1000 })
      const cases: Array<[string, object]> = [
        ["body", { body: undefined }],
        ["body", { body: { a: 1 } }],
        ["body", { body: ["text"] }],
        ["body", { body: new Array<Uint8Array>(2).fill(Buffer.of(1), 1) }],
        ["body", { body: Buffer.alloc(1001) }],
        ["exchange", { exchange: "a\nb" }],
        ["exchange", { exchange: Symbol() }],
        ["routingKey", { routingKey: "é".repeat(128) }],
        ["expiration", { expiration: -1 }],
        ["expiration", { expiration: 1.5 }],
        ["priority", { priority: 256 }],
        ["messageId", { messageId: 1 }],
        ["headers.a", { headers: { a: NaN } }],
        ["headers.CC", { headers: { CC: "one" } }],
        ["headers", { headers: { a: "x".repeat(140_000) } }],
        ["headers", { headers: new Map([["a", 1]]) }],
        ["headers", { headers: "text" }],
        ["release", { release: true }]
      ]
      for (const options of [{}, { tracing: "always" }, { defaults: { headers: { b: 1 } } }] as const) {
        const publisher = yield* open(options)
        for (const [field, wrong] of cases) {
          const result = yield* Effect.either(publisher.publish({ ...queue.message("x"), ...wrong }))
          expect(result, field).toMatchObject({ left: { _tag: "InvalidInput", field, outcome: "NotSent" } })
        }
        expect(yield* Effect.flip(publisher.publish(null as never))).toMatchObject({ field: "message" })
        expect(yield* Effect.flip(publisher.publishBatch({} as never))).toMatchObject({ field: "messages" })
        const timeout = yield* Effect.flip(publisher.publish(queue.message("x"), { timeout: -1 }))
        expect(timeout).toMatchObject({ field: "timeout" })
        yield* publisher.publish(queue.message("fine"))
      }
      expect(yield* queue.texts).toEqual(["fine", "fine", "fine"])
      expect(sent()).toBe(3)
    })
  )

  it.scopedLive("publishAs refuses a property that is null, as publish does", () =>
    Effect.gen(function* () {
      const { open } = yield* rig()
      const publisher = yield* open()
      for (const field of ["routingKey", "exchange", "expiration", "messageId"]) {
        const message = { exchange: "amq.direct", routingKey: "unbound", body: "x", [field]: null }
        for (const call of [publisher.publish(message), publisher.publishAs(Schema.String, message)])
          expect(yield* Effect.either(call), field).toMatchObject({ left: { _tag: "InvalidInput", field } })
      }
    })
  )

  it.scopedLive("invalid options are refused when the publisher is made", () =>
    Effect.gen(function* () {
      const { open } = yield* silentPeer()
      const cases: Array<[string, object]> = [
        ["maxInFlight", { maxInFlight: 0 }],
        ["maxInFlightBytes", { maxInFlightBytes: NaN }],
        ["timeout", { timeout: "soon" }],
        ["closeTimeout", { closeTimeout: -1 }],
        ["tracing", { tracing: true }],
        ["confirm", { confirm: "false" }],
        ["republish", { republish: 0 }]
      ]
      for (const [field, options] of cases) {
        expect(yield* Effect.either(open(options))).toMatchObject({ left: { _tag: "InvalidInput", field } })
      }
    })
  )

  it.scopedLive("a message's own properties win over the defaults, and headers are merged", () =>
    Effect.gen(function* () {
      const { open, queue } = yield* rig()
      const defaults = { routingKey: queue.name, appId: "app", priority: 3, headers: { a: 1, b: 1 } }
      const publisher = yield* open({ defaults })
      yield* publisher.publish({ body: "", appId: undefined })
      yield* publisher.publish({ body: "", appId: "own", priority: 0, persistent: false, headers: { b: 2 } })
      expect((yield* queue.take).map((message) => message.properties)).toMatchObject([
        { appId: "app", priority: 3, deliveryMode: 2, headers: { a: 1, b: 1 } },
        { appId: "own", priority: 0, deliveryMode: 1, headers: { a: 1, b: 2 } }
      ])
    })
  )

  it.scopedLive("properties that are getters of a class survive defaults and tracing", () =>
    Effect.gen(function* () {
      const { open, queue } = yield* rig()
      class Order {
        readonly #id = "7"
        readonly body = "order"
        get messageId() {
          return this.#id
        }
        get routingKey() {
          return queue.name
        }
      }
      for (const options of [{}, { tracing: "always" }, { defaults: { appId: "app" } }] as const) {
        yield* (yield* open(options)).publish(new Order())
      }
      expect((yield* queue.take).map((message) => message.properties.messageId as unknown)).toEqual(["7", "7", "7"])
    })
  )

  it.scopedLive("queue and exchange handles publish in one line", () =>
    Effect.gen(function* () {
      const queue = yield* Topology.temporaryQueue()
      const exchange = yield* Topology.exchange(uniqueName(), { type: "direct", autoDelete: true })
      yield* queue.bind(exchange, { routingKey: "key" })
      yield* queue.publish({ body: "direct" })
      yield* exchange.publish({ routingKey: "key", body: "routed" })
      expect(yield* fate(exchange.publish({ body: "", mandatory: true }))).toBe("PublishReturned Refused")
      yield* (yield* Publisher.Publisher).publish({ routingKey: queue.name, body: "layer" })
      expect(yield* queue.purge()).toBe(3)
    }).pipe(Effect.scoped, Effect.provide(Publisher.layer()), Effect.provide(Connection.layer({ url: broker.url })))
  )
})

it.scopedLive("a message whose key is cut within a character is returned, and so is the next", () =>
  Effect.gen(function* () {
    const publisher = yield* (yield* rig()).open()
    for (const routingKey of ["nope😀".slice(0, 5), "\udcc3\udca9", "nope"]) {
      expect(yield* fate(publisher.publish({ routingKey, body: "" }))).toBe("PublishReturned Refused")
    }
  })
)

it.scopedLive("a return that fits no message does not hide later ones", () =>
  Effect.gen(function* () {
    const { open, peer } = yield* silentPeer()
    const publisher = yield* open()
    const keys = ["stray", "second"]
    peer.on("basic.publish", (frame, connection) => {
      connection.sendMessage(frame.channel, "basic.return", { replyCode: 312, routingKey: keys.shift()! })
      connection.answer(frame)
    })
    yield* publisher.publish({ routingKey: "first", body: "" })
    expect(yield* fate(publisher.publish({ routingKey: "second", body: "" }))).toBe("PublishReturned Refused")
  })
)

it.scopedLive("a batch from a generator that is run again fails, and an array is sent again", () =>
  Effect.gen(function* () {
    const { open, queue } = yield* rig()
    const publisher = yield* open()
    const once = publisher.publishBatch([queue.message("once")].values())
    const again = publisher.publishBatch([queue.message("again")])
    yield* Effect.all([once, again, again])
    expect(yield* Effect.flip(once)).toMatchObject({ _tag: "InvalidInput", field: "messages" })
    expect(yield* queue.texts).toEqual(["once", "again", "again"])
  })
)
