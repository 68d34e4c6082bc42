import { describe, expect, it } from "@effect/vitest"
import { Data, Effect, Exit, Fiber, FiberRef, Layer, Schema, Scope } from "effect"
import { Connection, Rpc } from "effect-rabbitmq"
import { Gates, isBasic, logged, poll, proxied, queueWith, range, takeWith, untilReady } from "../support/consuming.js"
import { connected, uniqueName, witness } from "../support/live.js"
import { eventually } from "../support/loopback.js"
import { broker } from "../support/sharedBroker.js"
import { withPeer } from "../support/requests.js"

const shout = ({ text }: { readonly text: string }) => Effect.succeed(text.toUpperCase())

const served = <E>(handler: Rpc.Handler<E, never>, options?: Rpc.ServerOptions) =>
  Effect.tap(queueWith([]), (queue) => Layer.build(Rpc.layer(queue, handler, options)))

const texts = <E>(call: Effect.Effect<{ readonly text: string }, E>) => Effect.map(call, ({ text }) => text)

const Add = { request: Schema.Tuple(Schema.Number, Schema.Number), response: Schema.BigInt }

describe.concurrent("RPC", () => {
  it.scopedLive("matches many concurrent calls with replies that come in another order", () =>
    Effect.gen(function* () {
      const queue = yield* served(({ text }) => Effect.delay(Effect.succeed(`re ${text}`), +text % 7), {
        concurrency: 50
      })
      const client = yield* Rpc.client({ maxInFlight: 32 })
      const replies = yield* Effect.forEach(range(500), (n) => texts(client.call(queue, { body: `${n}` })), {
        concurrency: "unbounded"
      })
      expect(replies).toEqual(range(500).map((n) => `re ${n}`))
    }).pipe(connected())
  )

  it.scopedLive("carries properties both ways, and bodies that are empty or large", () =>
    Effect.gen(function* () {
      const queue = yield* served(({ body, headers, type }) => Effect.succeed({ body, headers, type: `${type}.reply` }))
      const client = yield* Rpc.client()
      for (const size of [0, 300_000]) {
        const reply = yield* client.call(queue, { body: "x".repeat(size), type: "t", headers: { a: 1 } })
        expect([reply.body.length, reply.type, reply.headers.a]).toEqual([size, "t.reply", 1])
      }
    }).pipe(connected())
  )

  it.scopedLive("encodes and decodes by a contract, and tells which side broke it", () =>
    Effect.gen(function* () {
      const adder = yield* served(Rpc.typed(Add, ([a, b]) => Effect.succeed(BigInt(a + b))))
      const client = yield* Rpc.client()
      expect(yield* client.callAs(Add, adder, [1, 2])).toBe(3n)
      const errors = yield* Effect.all([
        Effect.flip(client.callAs(Add, adder, [1] as never)),
        Effect.flip(client.call(adder, { body: "[1]" })),
        Effect.flip(client.callAs(Add, yield* served(shout), [1, 2]))
      ])
      expect(errors.map(({ _tag }) => _tag)).toEqual(["InvalidInput", "RpcFailed", "DecodeFailed"])
    }).pipe(connected())
  )

  it.scopedLive("tells the caller of a handler that fails or gives what cannot be sent, and runs it only once", () =>
    Effect.gen(function* () {
      const ways: Record<string, () => Effect.Effect<Rpc.Message, unknown>> = {
        "Error: failed": () => Effect.fail(new Error("failed")),
        "An unexpected error": () => JSON.parse("{") as never,
        "InvalidInput: body": () => Effect.void as never,
        "InvalidInput: headers": () => Effect.succeed({ body: "", headers: { a: NaN } }),
        PRECONDITION_FAILED: () => Effect.succeed({ body: "", userId: "somebody else" })
      }
      const seen: Array<string> = []
      const queue = yield* served(({ text }) => (seen.push(text), ways[text]!()))
      const client = yield* Rpc.client({ timeout: "15 seconds" })
      for (const body of Object.keys(ways)) {
        const error = yield* Effect.flip(client.call(queue, { body }))
        expect(error).toMatchObject({ _tag: "RpcFailed", detail: expect.stringContaining(body) as string })
      }
      expect(seen).toEqual(Object.keys(ways))
    }).pipe(connected())
  )

  it.scopedLive("gives the caller the handler's error if the contract has a format for it", () =>
    Effect.gen(function* () {
      const error = Schema.Struct({ _tag: Schema.Literal("TooLarge"), limit: Schema.BigInt })
      const Limited = { ...Add, error }
      const tooLarge = { _tag: "TooLarge", limit: 9n } as const
      const add = Rpc.typed(Limited, ([a]) => Effect.fail(a > 9 ? tooLarge : new RangeError("too small")))
      const failures: Array<unknown> = []
      const queue = yield* served((request) =>
        Effect.tapError(add(request), (each) => Effect.sync(() => failures.push(each)))
      )
      const client = yield* Rpc.client()
      expect(yield* Effect.flip(client.callAs(Limited, queue, [10, 0]))).toEqual(tooLarge)
      expect(failures).toEqual([tooLarge])
      const others = yield* Effect.all([
        Effect.flip(client.callAs(Limited, queue, [1, 0])),
        Effect.flip(client.callAs(Add, queue, [10, 0])),
        Effect.flip(client.callAs({ ...Add, error: Schema.Struct({ other: Schema.String }) }, queue, [10, 0]))
      ])
      const details = ["RangeError: too small", "TooLarge", "TooLarge"]
      expect(others).toMatchObject(details.map((detail) => ({ _tag: "RpcFailed", detail })))
    }).pipe(connected())
  )

  it.scopedLive("keeps a defect's text in the server's log, and an error's fields and secrets from the caller", () =>
    Effect.gen(function* () {
      class Down extends Data.TaggedError("Down")<{ readonly message: string; readonly table: string }> {}
      const message = "cannot reach postgres://app:hunter2@db/orders"
      const lines: Array<string> = []
      const queue = yield* served(({ text }) =>
        text === "defect" ? Effect.die(new Error(message)) : Effect.fail(new Down({ message, table: "cards" }))
      ).pipe(logged(lines))
      const client = yield* Rpc.client()
      expect(
        yield* Effect.forEach(["defect", "error"], (body) => Effect.flip(client.call(queue, { body })))
      ).toMatchObject([
        { _tag: "RpcFailed", detail: "An unexpected error. See the server's log" },
        { _tag: "RpcFailed", detail: "Down: cannot reach postgres://db/orders" }
      ])
      expect(lines[0]).toContain("cannot reach")
    }).pipe(connected())
  )

  it.scopedLive("times out, and gives the late reply to no other call", () =>
    Effect.gen(function* () {
      const gates = new Gates<string>()
      const queue = yield* served(({ text }) => Effect.as(gates.pass(text), text))
      const client = yield* Rpc.client({ requireConsumer: false })
      const error = yield* Effect.flip(client.call(queue, { body: "slow", expiration: 60_000 }, { timeout: 200 }))
      expect(error).toMatchObject({ _tag: "RequestTimeout", timeoutMillis: 200 })
      const next = yield* Effect.fork(texts(client.call(queue, { body: "next" })))
      yield* gates.open("slow", "next")
      expect(yield* Fiber.join(next)).toBe("next")
    }).pipe(connected())
  )

  it.scopedLive("fails with RpcUnserved if the queue is missing or has no consumer, and leaves no request", () =>
    Effect.gen(function* () {
      const client = yield* Rpc.client()
      const idle = yield* queueWith([])
      const refusal = (queue: string) => Effect.flip(client.call(queue, { body: "" }))
      expect(yield* refusal(uniqueName())).toMatchObject({ _tag: "RpcUnserved", reason: "NoQueue" })
      expect(yield* refusal(idle.name)).toMatchObject({ _tag: "RpcUnserved", reason: "NoConsumer" })
      expect((yield* idle.status).messageCount).toBe(0)
      expect(yield* texts(client.call(yield* served(shout), { body: "a" }))).toBe("A")
    }).pipe(connected())
  )

  it.scopedLive("can wait for a server to start, with a request that expires at its timeout", () =>
    Effect.gen(function* () {
      const queue = yield* queueWith([])
      const client = yield* Rpc.client({ requireConsumer: false })
      yield* Effect.flip(client.call(queue, { body: "expired" }, { timeout: 100 }))
      yield* untilReady(queue, 0)
      const call = yield* Effect.fork(texts(client.call(queue, { body: "a" }, { timeout: Infinity })))
      yield* untilReady(queue, 1)
      yield* Effect.forkScoped(Rpc.serve(queue, shout))
      expect(yield* Fiber.join(call)).toBe("A")
    }).pipe(connected())
  )

  it.scopedLive("fails a waiting call, and every later one, when the client's scope closes", () =>
    Effect.gen(function* () {
      const queue = yield* queueWith([])
      const scope = yield* Scope.make()
      const client = yield* Scope.extend(Rpc.client({ requireConsumer: false }), scope)
      const waiting = yield* Effect.fork(Effect.flip(client.call(queue, { body: "" })))
      yield* untilReady(queue, 1)
      yield* Scope.close(scope, Exit.void)
      expect(yield* Fiber.join(waiting)).toMatchObject({ reason: "ClosedByApplication", outcome: "MayHaveArrived" })
      const later = yield* Effect.flip(client.call(queue, { body: "" }))
      expect(later).toMatchObject({ reason: "ClosedByApplication", outcome: "NotSent" })
    }).pipe(connected())
  )

  it.scopedLive("refuses a bad call, and goes on working", () =>
    Effect.gen(function* () {
      const queue = yield* served(shout)
      const client = yield* Rpc.client()
      const calls = [
        client.call("", { body: "" }),
        client.call(queue, { body: "" }, { timeout: 0 }),
        client.call(queue, { body: 1 as never }),
        client.call(queue, null as never)
      ]
      for (const call of calls) expect((yield* Effect.flip(call))._tag).toBe("InvalidInput")
      expect(yield* texts(client.call(queue, { body: "a" }))).toBe("A")
    }).pipe(connected())
  )
})

describe.concurrent("RPC with amqplib", () => {
  it.scopedLive("as the server", () =>
    Effect.gen(function* () {
      const queue = yield* queueWith([])
      const other = yield* witness()
      yield* Effect.promise(() =>
        other.consume(queue.name, (request) => {
          const { correlationId, replyTo } = request!.properties as { correlationId: string; replyTo: string }
          const [a, b] = JSON.parse(String(request!.content)) as [number, number]
          other.sendToQueue(replyTo, Buffer.from("for nobody"))
          for (const sum of [a + b, -1]) other.sendToQueue(replyTo, Buffer.from(`"${sum}"`), { correlationId })
          other.ack(request!)
        })
      )
      const client = yield* Rpc.client()
      const sums = yield* Effect.forEach(range(20), (n) => client.callAs(Add, queue, [n, n]), { concurrency: 20 })
      expect(sums).toEqual(range(20).map((n) => BigInt(2 * n)))
    }).pipe(connected())
  )

  it.scopedLive("as the client, by direct reply-to or a queue of its own, or wanting no reply", () =>
    Effect.gen(function* () {
      const seen: Array<string> = []
      const queue = yield* served((request) => (seen.push(request.text), shout(request)))
      const [other, own] = [yield* witness(), yield* queueWith([])]
      const direct: Array<string> = []
      const replyTo = "amq.rabbitmq.reply-to"
      yield* Effect.promise(() =>
        other.consume(replyTo, (m) => direct.push(`${m!.properties.correlationId} ${String(m!.content)}`), {
          noAck: true
        })
      )
      other.sendToQueue(queue.name, Buffer.from("a"))
      other.sendToQueue(queue.name, Buffer.from("b"), { replyTo: uniqueName() })
      other.sendToQueue(queue.name, Buffer.from("b"), { replyTo: `${replyTo}.mangled` })
      other.sendToQueue(queue.name, Buffer.from("c"), { replyTo, correlationId: "1" })
      other.sendToQueue(queue.name, Buffer.from("d"), { replyTo: own.name, correlationId: "2" })
      const reply = yield* takeWith(other, own.name)
      yield* eventually(() => direct.length > 0)
      expect([...direct, `${reply.properties.correlationId} ${String(reply.content)}`]).toEqual(["1 C", "2 D"])
      expect(seen).toEqual(["a", "b", "b", "c", "d"])
    }).pipe(connected())
  )
})

describe.concurrent("RPC across an outage", () => {
  it.scopedLive("fails the call that was under way, sends it no second time, and serves the later ones", () =>
    proxied((proxy) =>
      Effect.gen(function* () {
        const gates = new Gates<string>()
        const queue = yield* served((request) => Effect.zipRight(gates.pass(request.text), shout(request)))
        const client = yield* Rpc.client()
        const frames = proxy.record()
        const lost = yield* Effect.fork(Effect.flip(client.call(queue, { body: "lost" })))
        yield* eventually(() => gates.entered.length === 1)
        yield* Effect.promise(() => proxy.close())
        expect(yield* Fiber.join(lost)).toMatchObject({ _tag: "ConnectionClosed", outcome: "MayHaveArrived" })

        const during = yield* Effect.fork(texts(client.call(queue, { body: "during" })))
        yield* gates.open("lost", "during", "after")
        yield* Effect.promise(() => proxy.accept())
        expect([yield* Fiber.join(during), yield* texts(client.call(queue, { body: "after" }))]).toEqual([
          "DURING",
          "AFTER"
        ])
        expect(frames.filter((f) => isBasic("publish")(f) && f.payload.includes(queue.name))).toHaveLength(3)
      })
    )
  )

  it.scopedLive("still gets its reply when only the server was cut off", () =>
    Effect.gen(function* () {
      const client = yield* Rpc.client()
      const reply = yield* proxied((proxy) =>
        Effect.gen(function* () {
          const queue = yield* served((request) => (request.redelivered || proxy.cut(), shout(request)))
          return yield* texts(client.call(queue, { body: "a" }))
        })
      )
      expect(reply).toBe("A")
    }).pipe(connected())
  )

  it.scopedLive("times out while the connection is down, says why, and never sends that request", () =>
    proxied((proxy) =>
      Effect.gen(function* () {
        const queue = yield* queueWith([])
        const client = yield* Rpc.client({ requireConsumer: false })
        yield* Effect.promise(() => proxy.close())
        yield* poll((yield* Connection.Connection).state, ({ _tag }) => _tag === "Recovering")
        const error = yield* Effect.flip(client.call(queue, { body: "old", expiration: 60_000 }, { timeout: 20 }))
        expect(error.message).toContain("The connection was down")
        yield* Effect.promise(() => proxy.accept())
        yield* Effect.forkScoped(client.call(queue, { body: "new" }))
        expect(String((yield* takeWith(yield* witness(), queue.name)).content)).toBe("new")
      })
    )
  )
})

it.scopedLive("a call leaves its caller's fiber refs as they were", () =>
  Effect.gen(function* () {
    const ref = FiberRef.unsafeMake("caller")
    const connection = yield* Connection.make({ url: broker.url }).pipe(
      Effect.locally(ref, "connection"),
      Effect.fork,
      Effect.flatMap(Fiber.await),
      Effect.flatten
    )
    yield* Effect.gen(function* () {
      yield* (yield* Rpc.client()).call(yield* served(shout), { body: "" })
      expect(yield* FiberRef.get(ref)).toBe("caller")
    }).pipe(Effect.provideService(Connection.Connection, connection))
  })
)

it.scopedLive("a server runs a request once even if the broker closes the connection over its reply", () =>
  withPeer((peer) =>
    Effect.gen(function* () {
      let runs = 0
      peer.on("basic.publish", (_, connection) =>
        connection.send(0, "connection.close", { replyCode: 541, replyText: "INTERNAL_ERROR" })
      )
      yield* Rpc.start("q", () => Effect.sync(() => `${++runs}`))
      const consume = yield* peer.next("basic.consume")
      consume.connection.deliver(consume, { replyTo: "replies", correlationId: "1" })
      yield* peer.until(() => peer.received("basic.ack").length > 0)
      expect([runs, consume.connection.closed]).toEqual([1, false])
    })
  )
)

it.scopedLive("calls that refill one buffer each send what they were given", () =>
  Effect.gen(function* () {
    const queue = yield* queueWith([])
    yield* Rpc.start(queue, (request) => Effect.succeed(String(request.body[0])))
    const client = yield* Rpc.client()
    const buffer = new Uint8Array(5000)
    const call = (index: number) => Effect.suspend(() => client.call(queue, { body: buffer.fill(index) }))
    const replies = yield* Effect.forEach([0, 1, 2, 3], call, { concurrency: "unbounded" })
    expect(replies.map(({ text }) => text)).toEqual(["0", "1", "2", "3"])
  }).pipe(connected())
)
