// What only raw frames can show: methods that the client never sends, and several sockets on one broker.
import { describe, expect, it } from "@effect/vitest"
import { Effect } from "effect"
import { makeBroker } from "../../src/internal/amqp091/testBroker/broker.js"
import { encodeMethod, type Frame } from "../../src/internal/amqp091/wire/methodCodec.js"
import type { MethodName, PartialArguments } from "../../src/internal/amqp091/wire/methods.js"
import { Parser } from "../../src/internal/amqp091/wire/parser.js"
import { PROTOCOL_HEADER } from "../../src/internal/amqp091/wire/protocol.js"
import { dialNode } from "../../src/internal/transport/nodePipe.js"
import { type Dial, DialKey } from "../../src/internal/transport/pipe.js"
import { uniqueName } from "../support/live.js"
import { eventually } from "../support/loopback.js"
import { broker as rabbit } from "../support/sharedBroker.js"

const FRAME_MAX = 131_072
/** The header frame of a message on channel 1 with no properties and no body. */
const EMPTY_CONTENT = Buffer.from(`0200010000000e003c${"00".repeat(12)}ce`, "hex")

/** Logs in and opens channel 1. `frames` has what comes after that. */
const openSocket = (dial: Dial, port = 0) =>
  Effect.gen(function* () {
    const frames: Array<Frame> = []
    const parser = new Parser(FRAME_MAX, FRAME_MAX)
    const listener = { onData: (chunk: Uint8Array) => parser.parse(chunk, frames), onEnd: () => {} }
    const pipe = yield* dial({ host: "127.0.0.1", port, tls: false }, listener)
    const write = (...chunks: Array<Uint8Array>) =>
      Effect.async<void>((resume) => pipe.write(chunks, () => resume(Effect.void)))
    const send = <Name extends MethodName>(name: Name, args: PartialArguments<Name>) =>
      write(encodeMethod(name.startsWith("connection.") ? 0 : 1, name, args))
    const names = () => frames.map(({ name }) => name)
    const receive = (name: MethodName) => eventually(() => names().includes(name))

    yield* Effect.zipRight(write(PROTOCOL_HEADER), receive("connection.start"))
    const clientProperties = { capabilities: { "connection.blocked": true } }
    const response = Buffer.from("\0guest\0guest")
    yield* send("connection.start-ok", { clientProperties, mechanism: "PLAIN", response, locale: "en_US" })
    yield* receive("connection.tune")
    yield* send("connection.tune-ok", { frameMax: FRAME_MAX, channelMax: 1 })
    yield* Effect.zipRight(send("connection.open", { virtualHost: "/" }), receive("connection.open-ok"))
    yield* Effect.zipRight(send("channel.open", {}), receive("channel.open-ok"))
    frames.length = 0
    const publish = (routingKey: string) => write(encodeMethod(1, "basic.publish", { routingKey }), EMPTY_CONTENT)
    return { frames, names, send, receive, publish }
  })

describe.each([
  ["TestBroker", Effect.flatMap(makeBroker, (broker) => openSocket(broker.transport[DialKey]))],
  ["RabbitMQ", Effect.suspend(() => openSocket(dialNode(undefined), rabbit.port))]
])("%s", (_, open) => {
  it.scopedLive("answers channel.flow, and cancels without an answer if asked to", () =>
    Effect.gen(function* () {
      const [{ frames, receive, send }, queue] = [yield* open, uniqueName()]
      yield* send("queue.declare", { queue, exclusive: true, noWait: true })
      yield* send("basic.consume", { queue, consumerTag: "mine", noWait: true })
      yield* send("basic.cancel", { consumerTag: "mine", noWait: true })
      yield* send("channel.flow", { active: true })
      yield* send("queue.declare", { queue, passive: true })
      yield* receive("queue.declare-ok")
      expect(frames).toMatchObject([
        { name: "channel.flow-ok", args: { active: true } },
        { name: "queue.declare-ok", args: { consumerCount: 0 } }
      ])
    })
  )
})

describe("TestBroker with two sockets", () => {
  const setUp = Effect.gen(function* () {
    const broker = yield* makeBroker
    const [first, second] = [yield* openSocket(broker.transport[DialKey]), yield* openSocket(broker.transport[DialKey])]
    const quorum = { "x-queue-type": "quorum" }
    yield* first.send("queue.declare", { queue: "orders", durable: true, arguments: quorum, noWait: true })
    yield* second.publish("orders")
    return { broker, first, second }
  })

  it.scopedLive("blocks only the one that publishes", () =>
    Effect.gen(function* () {
      const { broker, first, second } = yield* setUp
      broker.setAlarm(true)
      yield* second.publish("orders")
      yield* first.send("basic.consume", { queue: "orders", noWait: true })
      yield* broker.traffic.settled
      expect([first.names(), second.names()]).toEqual([["basic.deliver"], ["connection.blocked"]])
      broker.setAlarm(false)
      yield* broker.traffic.settled
      expect([first.names(), second.names().at(-1)]).toEqual([
        ["basic.deliver", "basic.deliver"],
        "connection.unblocked"
      ])
    })
  )

  it.scopedLive("drops both at once, which fails a delivery only once", () =>
    Effect.gen(function* () {
      const { broker, first, second } = yield* setUp
      for (const socket of [first, second]) yield* socket.send("basic.consume", { queue: "orders" })
      broker.dropConnections()
      expect(broker.readyMessages("orders")).toMatchObject([{ headers: { "x-delivery-count": 1 } }])
    })
  )
})
