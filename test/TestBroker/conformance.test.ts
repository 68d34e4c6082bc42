// The same tests on the in-memory broker and on RabbitMQ, so that the one cannot drift from the other.
import { describe, expect, it } from "@effect/vitest"
import { Chunk, Effect, Option, Schedule, type Scope, Stream } from "effect"
import { Channel, type Connection, Consumer, type Delivery, Publisher, Rpc, Topology } from "effect-rabbitmq"
import { brokers, type Test } from "../support/bothBrokers.js"
import { uniqueName } from "../support/live.js"
import { eventually } from "../support/loopback.js"
import { atLeast } from "../support/sharedBroker.js"

const newQueue = <const Type extends string = "classic">(options?: Topology.QueueOptions<Type>) =>
  Topology.queue(uniqueName(), options)
const newExchange = (options?: Topology.ExchangeOptions) => Topology.exchange(uniqueName(), options)

const boundQueue = (exchange: Topology.Named, options?: Topology.BindingOptions) =>
  Effect.tap(Topology.temporaryQueue(), (queue) => queue.bind(exchange, options))

const fill = (queue: Topology.Queue, ...bodies: Array<string>) =>
  Effect.forEach(bodies, (body) => queue.publish({ body }))

const drain = (queue: Topology.Queue) =>
  Effect.gen(function* () {
    const texts: Array<string> = []
    while (true) {
      const delivery = yield* queue.get({ noAck: true })
      if (Option.isNone(delivery)) return texts
      texts.push(delivery.value.text)
    }
  })

const soon = <A, E, R>(attempt: Effect.Effect<A, E, R>) =>
  Effect.retry(attempt, Schedule.upTo(Schedule.spaced("10 millis"), "20 seconds"))

const next = (queue: Topology.Queue) => soon(Effect.flatten(queue.get()))

/** RabbitMQ reports counts of 0 for a quorum queue that is slow to answer. */
const statusInUse = (queue: Topology.Queue) =>
  soon(Effect.filterOrFail(queue.status, ({ consumerCount }) => consumerCount > 0))

const deadLettering = Effect.map(Topology.temporaryQueue(), (dead) => ({
  dead,
  toDead: { deadLetterExchange: "", deadLetterRoutingKey: dead.name }
}))

/** Consumes on a channel, and settles nothing. */
const collect = (channel: Channel.Channel, queue: Topology.Queue, options?: Channel.ConsumeOptions) =>
  Effect.gen(function* () {
    const seen: Array<Delivery.Delivery> = []
    const { deliveries } = yield* channel.consume(queue, options)
    yield* Effect.forkScoped(Stream.runForEach(deliveries, (delivery) => Effect.sync(() => seen.push(delivery))))
    return seen
  })

const textsOf = (deliveries: Iterable<Delivery.Delivery>) => Array.from(deliveries, ({ text }) => text)

describe.concurrent.each(brokers)("$name", ({ name, run }) => {
  const test = (title: string, body: () => Generator<any, void, any>, applies = true) =>
    it.live.runIf(applies)(title, () => run(Effect.gen(body) as Test))
  /** Where versions differ, the in-memory broker follows RabbitMQ 4. */
  const isModern = name === "TestBroker" || atLeast("4.0")

  const isNewest = name === "TestBroker" || atLeast("4.3")

  test("routes by equal key, and to all for a fanout", function* () {
    const [direct, fanout] = [yield* newExchange(), yield* newExchange({ type: "fanout" })]
    const red = yield* boundQueue(direct, { routingKey: "red" })
    const all = yield* boundQueue(fanout, { routingKey: "ignored" })
    for (const key of ["red", "blue", "RED"]) {
      yield* direct.publish({ routingKey: key, body: key })
      yield* fanout.publish({ routingKey: key, body: key })
    }
    expect([yield* drain(red), yield* drain(all)]).toEqual([["red"], ["red", "blue", "RED"]])
  })

  test("routes by topic", function* () {
    const keys = ["", "a", "a.b", "a.b.c", "a..c", "b.c", "a."]
    const expected = {
      "#": keys,
      "": [""],
      "*": ["a"],
      "a.*": ["a.b", "a."],
      "a.#": ["a", "a.b", "a.b.c", "a..c", "a."],
      "#.c": ["a.b.c", "a..c", "b.c"],
      "a.*.c": ["a.b.c", "a..c"],
      "#.b.#": ["a.b", "a.b.c", "b.c"],
      "a*": []
    }
    const topic = yield* newExchange({ type: "topic" })
    const queues = yield* Effect.forEach(Object.keys(expected), (routingKey) => boundQueue(topic, { routingKey }))
    yield* Effect.forEach(keys, (key) => topic.publish({ routingKey: key, body: key }))
    expect(yield* Effect.forEach(queues, drain)).toEqual(Object.values(expected))
  })

  test("routes by headers", function* () {
    const exchange = yield* newExchange({ type: "headers" })
    const headers = { size: 1, kind: "a", "x-own": true }
    const matches = ["all", "any", "all-with-x", "any-with-x"] as const
    const queues = yield* Effect.forEach(matches, (match) => boundQueue(exchange, { headers, match }))
    const sent = {
      every: headers,
      both: { size: 1, kind: "a" },
      one: { size: 1 },
      x: { "x-own": true },
      text: { size: "1" }
    }
    for (const [body, headers] of Object.entries(sent)) yield* exchange.publish({ body, headers })
    expect(yield* Effect.forEach(queues, drain)).toEqual([
      ["every", "both"],
      ["every", "both", "one"],
      ["every"],
      ["every", "both", "one", "x"]
    ])
  })

  test("follows bindings between exchanges, gives a queue one copy, and unbinds", function* () {
    const [first, second] = [yield* newExchange({ type: "fanout" }), yield* newExchange({ type: "fanout" })]
    yield* second.bind(first)
    yield* first.bind(second)
    const queue = yield* boundQueue(second)
    yield* queue.bind(first)
    yield* first.publish({ body: "two ways" })
    yield* queue.unbind(first)
    yield* first.publish({ body: "one way" })
    yield* second.unbind(first)
    yield* first.publish({ body: "no way" })
    expect(yield* drain(queue)).toEqual(["two ways", "one way"])
  })

  test("hands what it cannot route to the alternate exchange", function* () {
    const alternateExchange = yield* newExchange({ type: "fanout" })
    const rest = yield* boundQueue(alternateExchange)
    yield* (yield* newExchange({ alternateExchange })).publish({ body: "stray", mandatory: true })
    expect(yield* drain(rest)).toEqual(["stray"])
  })

  test("copies to CC and BCC, and hides BCC", function* () {
    const [to, cc, bcc] = [yield* newQueue(), yield* newQueue(), yield* newQueue()]
    yield* to.publish({ body: "", headers: { CC: [cc.name], BCC: [bcc.name] } })
    for (const queue of [to, cc, bcc]) expect((yield* next(queue)).headers).toEqual({ CC: [cc.name] })
  })

  test("keeps properties, and bodies of any number of frames", function* () {
    const queue = yield* newQueue()
    const properties = {
      contentType: "text/plain",
      correlationId: "c",
      messageId: "m",
      priority: 3,
      timestamp: new Date(5000),
      userId: "guest",
      headers: { big: 2n ** 60n, list: [1.5, "é", null], nested: { at: new Date(1000) } }
    }
    for (const body of [Buffer.alloc(0), Buffer.alloc(300_000, "0123456")]) {
      yield* queue.publish({ ...properties, body })
      const delivery = yield* next(queue)
      expect(delivery).toMatchObject({ ...properties, persistent: true, exchange: "", routingKey: queue.name })
      expect(body.equals(delivery.body)).toBe(true)
    }
  })

  test("confirms, returns and nacks the right messages of a batch", function* () {
    const queue = yield* newQueue({ maxLength: 2, overflow: "reject-publish" })
    const publisher = yield* Publisher.make()
    const messages = [queue.name, uniqueName(), queue.name, queue.name].map((routingKey, at) => ({
      routingKey,
      body: `${at}`
    }))
    expect(yield* Effect.flip(publisher.publishBatch(messages))).toMatchObject({
      failures: [
        { index: 1, error: { _tag: "PublishReturned", replyCode: 312, replyText: "NO_ROUTE" } },
        { index: 3, error: { _tag: "PublishNacked" } }
      ]
    })
    expect(yield* drain(queue)).toEqual(["0", "2"])
  })

  test("refuses with the same codes and texts", function* () {
    const [queue, exchange, missing] = [yield* newQueue(), yield* newExchange({ internal: true }), uniqueName()]
    const channel = yield* Channel.make()
    yield* queue.bind(exchange)
    yield* fill(queue, "one", "two")
    yield* channel.prefetch(1)
    yield* channel.consume(queue, { exclusive: true })
    const [q, x] = [`queue '${queue.name}' in vhost '/'`, `exchange '${exchange.name}' in vhost '/'`]
    const cases: Array<[Effect.Effect<unknown, unknown, Connection.Connection | Scope.Scope>, number, string]> = [
      [Topology.checkQueue(missing), 404, `NOT_FOUND - no queue '${missing}' in vhost '/'`],
      [Topology.checkExchange(missing), 404, `NOT_FOUND - no exchange '${missing}' in vhost '/'`],
      [queue.bind(missing), 404, `no exchange '${missing}'`],
      [Topology.bindQueue(missing, exchange), 404, `no queue '${missing}'`],
      [Topology.purgeQueue(missing), 404, `no queue '${missing}'`],
      [Consumer.start(missing, () => Effect.void), 404, `no queue '${missing}'`],
      [Effect.flatMap(Publisher.make(), (it) => it.publish({ exchange: missing, body: "" })), 404, "no exchange"],
      [Topology.queue("amq.mine"), 403, "queue name 'amq.mine' contains reserved prefix 'amq.*'"],
      [Topology.deleteExchange("amq.topic"), 403, "deletion of system exchange 'amq.topic'"],
      [exchange.publish({ body: "" }), 403, `cannot publish to internal ${x}`],
      [Consumer.start(queue, () => Effect.void), 403, `${q} in exclusive use`],
      [Topology.queue(queue.name, { exclusive: true }), 405, `cannot obtain exclusive access to locked ${q}`],
      [Topology.queue(queue.name, { autoDelete: true }), 406, `inequivalent arg 'auto_delete' for ${q}`],
      [Topology.queue(queue.name, { maxLength: 1 }), 406, `inequivalent arg 'x-max-length' for ${q}`],
      [
        Topology.exchange(exchange.name, { type: "topic" }),
        406,
        `'type' for ${x}: received 'topic' but current is 'direct'`
      ],
      [newQueue({ arguments: { "x-message-ttl": -1 } }), 406, "{value_negative,-1}"],
      [queue.delete({ ifEmpty: true }), 406, `${q} not empty`],
      [queue.delete({ ifUnused: true }), 406, `${q} in use`],
      [exchange.delete({ ifUnused: true }), 406, `${x} in use`],
      [queue.publish({ body: "", userId: "other" }), 406, "set to 'other' but authenticated user was 'guest'"]
    ]
    for (const [operation, replyCode, text] of cases) {
      expect(yield* Effect.flip(operation)).toMatchObject({ replyCode, replyText: expect.stringContaining(text) })
    }
  })

  test("counts, purges and deletes", function* () {
    const queue = yield* newQueue()
    yield* fill(queue, "a", "b", "c")
    yield* next(queue)
    expect(yield* queue.status).toEqual({ messageCount: 2, consumerCount: 0 })
    expect(yield* queue.purge()).toBe(2)
    yield* fill(queue, "d")
    expect([yield* queue.delete(), yield* queue.delete()]).toEqual([1, 0])
  })

  test("deletes a queue with its last consumer, and then an exchange with its last binding", function* () {
    const [exchange, queue] = [yield* newExchange({ autoDelete: true }), yield* newQueue({ autoDelete: true })]
    yield* queue.bind(exchange)
    yield* Effect.scoped(Consumer.start(queue, () => Effect.void))
    expect(yield* soon(Effect.flip(Topology.checkExchange(exchange.name)))).toMatchObject({ reason: "NotFound" })
    expect(yield* Effect.flip(queue.status)).toMatchObject({ reason: "NotFound" })
  })

  test("keeps to the prefetch, and frees it with a multiple ack", function* () {
    const [queue, channel] = [yield* newQueue(), yield* Channel.make({ prefetch: 2 })]
    yield* fill(queue, "a", "b", "c", "d", "e")
    const seen = yield* collect(channel, queue)
    yield* eventually(() => seen.length >= 2)
    expect(yield* queue.status).toEqual({ messageCount: 3, consumerCount: 1 })
    yield* channel.ack(seen[1]!, { multiple: true })
    yield* eventually(() => seen.length >= 4)
    expect([textsOf(seen), yield* drain(queue)]).toEqual([["a", "b", "c", "d"], ["e"]])
  })

  test("delivers round-robin among consumers, after those of a higher priority", function* () {
    const [queue, channel] = [yield* newQueue(), yield* Channel.make({ prefetch: 2 })]
    const seen = yield* Effect.forEach([0, 0, 5], (priority) => collect(channel, queue, { priority }))
    yield* fill(queue, "a", "b", "c", "d", "e", "f")
    yield* eventually(() => seen.flat().length === 6)
    expect(seen.map((each) => textsOf(each).join(""))).toEqual(["ce", "df", "ab"])
  })

  test("fails over from a single active consumer", function* () {
    const queue = yield* newQueue({ singleActiveConsumer: true })
    const channel = yield* Channel.make()
    const active = yield* channel.consume(queue, { noAck: true })
    const waiting = yield* collect(channel, queue)
    yield* fill(queue, "a", "b")
    expect(textsOf(yield* Stream.runCollect(Stream.take(active.deliveries, 2)))).toEqual(["a", "b"])
    yield* active.cancel
    yield* fill(queue, "c")
    yield* eventually(() => waiting.length > 0)
    expect(textsOf(waiting)).toEqual(["c"])
  })

  test("redelivers in the old order, after a nack, a recover or a closed channel", function* () {
    const queue = yield* newQueue()
    yield* fill(queue, "a", "b", "c")
    yield* Effect.scoped(
      Effect.gen(function* () {
        const channel = yield* Channel.make()
        const get = Effect.flatten(channel.get(queue))
        const first = yield* get
        expect(first.redelivered).toBe(false)
        yield* first.nack()
        expect(yield* get).toMatchObject({ text: "a", redelivered: true })
        yield* channel.recover
        expect(textsOf([yield* get, yield* get])).toEqual(["a", "b"])
      })
    )
    yield* soon(Effect.filterOrFail(queue.status, ({ messageCount }) => messageCount === 3))
    const again = Chunk.toArray(yield* Stream.runCollect(Stream.take(Consumer.stream(queue), 3)))
    expect(again.map(({ redelivered, text }) => `${text} ${redelivered}`)).toEqual(["a true", "b true", "c false"])
  })

  test("cancels the consumers of a queue that is deleted", function* () {
    const queue = yield* newQueue()
    const consumer = yield* Consumer.start(queue, () => Effect.void, { onCancel: "fail" })
    yield* queue.delete()
    expect(yield* Effect.flip(consumer.join)).toMatchObject({ _tag: "ConsumerCancelled", reason: "Cancelled" })
  })

  test("dead-letters what is rejected, with its history", function* () {
    const { dead, toDead } = yield* deadLettering
    const queue = yield* newQueue(toDead)
    yield* queue.publish({ body: "", expiration: 600_000 })
    yield* (yield* next(queue)).reject({ requeue: false })
    const letter = yield* next(dead)
    expect(letter).toMatchObject({ routingKey: dead.name, expiration: undefined })
    expect(letter.headers).toMatchObject({ "x-first-death-queue": queue.name, "x-first-death-reason": "rejected" })
    const where = { queue: queue.name, exchange: "", "routing-keys": [queue.name] }
    expect(letter.headers["x-death"]).toEqual([
      { ...where, count: 1, reason: "rejected", time: expect.any(Date), "original-expiration": "600000" }
    ])
  })

  test("dead-letters what expires, by the queue's TTL or by its own, and what overflows", function* () {
    const { dead, toDead } = yield* deadLettering
    const reasonOfNext = Effect.map(next(dead), ({ headers, text }) => [text, headers["x-first-death-reason"]])
    yield* fill(yield* newQueue({ ...toDead, messageTtl: "20 millis" }), "queue's")
    expect(yield* reasonOfNext).toEqual(["queue's", "expired"])
    yield* (yield* newQueue(toDead)).publish({ body: "own", expiration: 20 })
    expect(yield* reasonOfNext).toEqual(["own", "expired"])
    yield* fill(yield* newQueue({ ...toDead, maxLength: 1 }), "oldest", "newest")
    expect(yield* reasonOfNext).toEqual(["oldest", "maxlen"])
  })

  test("counts deliveries on a quorum queue, up to its limit", function* () {
    const { dead, toDead } = yield* deadLettering
    const queue = yield* newQueue({ ...toDead, type: "quorum", deliveryLimit: 2 })
    const counts: Array<unknown> = []
    yield* fill(queue, "poison")
    yield* Consumer.start(queue, (it) =>
      Effect.suspend(() => (counts.push(it.headers["x-delivery-count"]), it.reject()))
    )
    expect((yield* next(dead)).headers["x-first-death-reason"]).toBe("delivery_limit")
    expect(counts).toEqual([undefined, 1, 2])
  })

  test(
    "tells where a message died last",
    function* () {
      const { dead, toDead } = yield* deadLettering
      const last = yield* newQueue({ ...toDead, messageTtl: 0 })
      const first = yield* newQueue({ deadLetterExchange: "", deadLetterRoutingKey: last.name, messageTtl: 0 })
      yield* fill(first, "")
      expect((yield* next(dead)).headers).toMatchObject({
        "x-first-death-queue": first.name,
        "x-last-death-queue": last.name,
        "x-death": [{ queue: last.name }, { queue: first.name }]
      })
    },
    isModern
  )

  const countsOf = ({ headers }: Delivery.Delivery) => [headers["x-acquired-count"], headers["x-delivery-count"]]

  test(
    "counts a reject and a lost channel towards the delivery limit, but no nack and no recover",
    function* () {
      const last = yield* deadLettering
      const dead = yield* newQueue({ type: "quorum", deliveryLimit: 3, ...last.toDead })
      const queue = yield* newQueue({
        type: "quorum",
        deliveryLimit: 1,
        deadLetterExchange: "",
        deadLetterRoutingKey: dead.name
      })
      yield* fill(queue, "poison")
      const counts: Array<unknown> = []
      for (const way of ["nack", "recover", "reject", "nack", "close"] as const) {
        yield* Effect.scoped(
          Effect.gen(function* () {
            const channel = yield* Channel.make()
            const delivery = yield* soon(Effect.flatten(channel.get(queue)))
            counts.push(countsOf(delivery))
            if (way === "recover") yield* channel.recover
            else if (way === "close") yield* Effect.flip(channel.get(uniqueName()))
            else yield* delivery[way]({ requeue: true })
          })
        )
      }
      expect(counts).toEqual([
        [undefined, undefined],
        [1, undefined],
        [2, undefined],
        [3, 1],
        [4, 1]
      ])
      const letter = yield* next(dead)
      expect([letter.headers["x-first-death-reason"], letter.redelivered, countsOf(letter)]).toEqual([
        "delivery_limit",
        true,
        [2, 2]
      ])
      yield* letter.reject({ requeue: true })
      const again = yield* next(dead)
      expect(countsOf(again)).toEqual([1, 3])
      // The failures in the first queue count towards this one's limit too.
      yield* again.reject({ requeue: true })
      expect((yield* next(last.dead)).headers["x-last-death-reason"]).toBe("delivery_limit")
    },
    isNewest
  )

  test(
    "orders a quorum queue by return, and then by priority",
    function* () {
      const [queue, channel] = [yield* newQueue({ type: "quorum" }), yield* Channel.make()]
      yield* fill(queue, "a", "b")
      const held = yield* Effect.replicateEffect(Effect.flatten(channel.get(queue)), 2)
      for (const priority of [1, undefined, 31, 4, 200, 9]) yield* queue.publish({ body: `${priority}`, priority })
      for (const [index, delivery] of held.toReversed().entries()) {
        yield* delivery.nack()
        yield* soon(Effect.filterOrFail(queue.status, ({ messageCount }) => messageCount === 7 + index))
      }
      expect(yield* drain(queue)).toEqual(["b", "a", "31", "200", "9", "undefined", "4", "1"])
    },
    isNewest
  )

  test(
    "counts waiting consumers on a classic queue only, and refuses a get beside a quorum queue's",
    function* () {
      const channel = yield* Channel.make()
      const classic = yield* newQueue({ singleActiveConsumer: true })
      const quorum = yield* newQueue({ singleActiveConsumer: true, type: "quorum" })
      for (const queue of [classic, classic, quorum, quorum]) yield* channel.consume(queue)
      expect([yield* classic.status, yield* statusInUse(quorum)]).toMatchObject([
        { consumerCount: 2 },
        { consumerCount: 1 }
      ])
      expect(yield* Effect.flip(quorum.get())).toMatchObject({ replyCode: 405 })
    },
    isNewest
  )

  test(
    "counts a quorum queue's cancelled consumer until it has settled",
    function* () {
      const [queue, channel] = [yield* newQueue({ type: "quorum" }), yield* Channel.make()]
      yield* fill(queue, "held")
      const consumer = yield* channel.consume(queue)
      const pull = yield* Stream.toPull(consumer.deliveries)
      const delivery = Chunk.unsafeHead(yield* pull)
      yield* consumer.cancel
      expect(yield* statusInUse(queue)).toMatchObject({ consumerCount: 1 })
      yield* delivery.ack
      yield* soon(Effect.filterOrFail(queue.status, ({ consumerCount }) => consumerCount === 0))
    },
    isNewest
  )

  test(
    "allows a topic binding two # wildcards",
    function* () {
      const [topic, direct, queue] = [yield* newExchange({ type: "topic" }), yield* newExchange(), yield* newQueue()]
      const routingKey = "#.a.#.b.#"
      yield* queue.bind(direct, { routingKey })
      yield* queue.bind(topic, { routingKey: "#.a#.b#.#" })
      for (const destination of [queue, direct]) {
        expect(yield* Effect.flip(destination.bind(topic, { routingKey }))).toMatchObject({
          replyText: `PRECONDITION_FAILED - Topic binding key '${routingKey}' uses 3 '#' wildcards, at most 2 are allowed`
        })
      }
    },
    isNewest
  )

  for (const [options, replyCode, text] of [
    [{ arguments: { "x-queue-version": 1 } }, 406, "unsupported queue version '1'"],
    [{ arguments: { "x-queue-leader-locator": "nearest" } }, 406, "invalid_queue_locator_arg"],
    [{ arguments: { "x-queue-master-locator": "client-local" } }, 541, "`queue_master_locator` is deprecated"],
    [{ durable: false }, 541, "`transient_nonexcl_queues` is deprecated"]
  ] as const) {
    test(
      `refuses a queue with ${JSON.stringify(options)}`,
      function* () {
        expect(yield* Effect.flip(newQueue(options))).toMatchObject({
          replyCode,
          replyText: expect.stringContaining(text)
        })
      },
      isNewest
    )
  }

  test(
    "does not return a reply whose caller has gone",
    function* () {
      const queue = yield* newQueue()
      const request = yield* Effect.scoped(
        Effect.gen(function* () {
          const client = yield* Rpc.client({ requireConsumer: false })
          yield* Effect.forkScoped(client.call(queue, { body: "" }))
          return yield* next(queue)
        })
      )
      yield* (yield* Publisher.make()).publish({ routingKey: request.replyTo!, body: "", mandatory: true })
    },
    isNewest
  )

  test("carries a retry policy through to the parking queue", function* () {
    const queue = yield* newQueue()
    const attempts: Array<number> = []
    const fail = ({ attempt }: Delivery.Delivery) => Effect.suspend(() => Effect.fail(attempts.push(attempt)))
    yield* Consumer.start(queue, fail, { onFailure: { retry: ["10 millis", "20 millis"] } })
    yield* fill(queue, "poison")
    const parked = yield* next(yield* soon(Topology.checkQueue(`${queue.name}.parked`)))
    expect([parked.text, attempts]).toEqual(["poison", [1, 2, 3]])
  })

  test("answers calls by direct reply-to", function* () {
    const queue = yield* newQueue()
    yield* Effect.forkScoped(Rpc.serve(queue, ({ text }) => Effect.succeed(text.toUpperCase())))
    const client = yield* Rpc.client({ requireConsumer: false })
    const replies = yield* Effect.forEach(["a", "b", "c"], (body) => client.call(queue, { body }), { concurrency: 3 })
    expect(replies.map(({ text }) => text)).toEqual(["A", "B", "C"])
    expect(yield* Effect.flip(client.call(uniqueName(), { body: "" }))).toMatchObject({ reason: "NoQueue" })
  })
})
