import * as fc from "effect/FastCheck"
import { describe, expect, it } from "vitest"
import { ByteReader } from "../../../../src/internal/bytes/byteReader.js"
import {
  encodeMethod,
  readMethod,
  writePublish,
  writeSettle
} from "../../../../src/internal/amqp091/wire/methodCodec.js"
import {
  type Arguments,
  type MethodName,
  methodName,
  methods,
  type PartialArguments
} from "../../../../src/internal/amqp091/wire/methods.js"
import { ProtocolError } from "../../../../src/internal/bytes/codecErrors.js"
import { forAll } from "../../../support/property.js"
import { argumentsOf } from "./arbitraries.js"
import { frame, hex, refusal, written } from "./bytes.js"

const names = Object.keys(methods) as Array<MethodName>

const decode = (bytes: Buffer) => readMethod(new ByteReader(bytes.subarray(7, -1)), bytes.readUInt16BE(1))

const TABLE = "00000003 01'a' 'V'"
const table = { a: null }
const route = { exchange: "e", routingKey: "k" }
const binding = { destination: "d", source: "s", routingKey: "k", arguments: table }
const tuning = { channelMax: 2047, frameMax: 131_072, heartbeat: 60 }
const closing = { replyCode: 404, replyText: "no", classId: 50, methodId: 10 }

/** Each payload is spelt out from the protocol's definition, not produced by the encoder. */
const golden: { readonly [Name in MethodName]: readonly [string, PartialArguments<Name>] } = {
  "connection.start": [
    `000a 000a 00 09 ${TABLE} 00000005'PLAIN' 00000002'en'`,
    {
      versionMinor: 9,
      serverProperties: table,
      mechanisms: new Uint8Array(hex("'PLAIN'")),
      locales: new Uint8Array(hex("'en'"))
    }
  ],
  "connection.start-ok": [
    `000a 000b ${TABLE} 05'PLAIN' 00000002 0007 02'en'`,
    { clientProperties: table, mechanism: "PLAIN", response: Uint8Array.of(0, 7), locale: "en" }
  ],
  "connection.secure": ["000a 0014 00000001 07", { challenge: Uint8Array.of(7) }],
  "connection.secure-ok": ["000a 0015 00000001 07", { response: Uint8Array.of(7) }],
  "connection.tune": ["000a 001e 07ff 00020000 003c", tuning],
  "connection.tune-ok": ["000a 001f 07ff 00020000 003c", tuning],
  "connection.open": ["000a 0028 01'/' 00 00", { virtualHost: "/" }],
  "connection.open-ok": ["000a 0029 00", {}],
  "connection.close": ["000a 0032 0194 02'no' 0032 000a", closing],
  "connection.close-ok": ["000a 0033", {}],
  "connection.blocked": ["000a 003c 03'low'", { reason: "low" }],
  "connection.unblocked": ["000a 003d", {}],
  "connection.update-secret": ["000a 0046 00000001 07 01'r'", { newSecret: Uint8Array.of(7), reason: "r" }],
  "connection.update-secret-ok": ["000a 0047", {}],
  "channel.open": ["0014 000a 00", {}],
  "channel.open-ok": ["0014 000b 00000000", {}],
  "channel.flow": ["0014 0014 01", { active: true }],
  "channel.flow-ok": ["0014 0015 01", { active: true }],
  "channel.close": ["0014 0028 0194 02'no' 0032 000a", closing],
  "channel.close-ok": ["0014 0029", {}],
  "exchange.declare": [
    `0028 000a 0000 01'e' 05'topic' 0a ${TABLE}`,
    { exchange: "e", type: "topic", durable: true, internal: true, arguments: table }
  ],
  "exchange.declare-ok": ["0028 000b", {}],
  "exchange.delete": ["0028 0014 0000 01'e' 01", { exchange: "e", ifUnused: true }],
  "exchange.delete-ok": ["0028 0015", {}],
  "exchange.bind": [`0028 001e 0000 01'd' 01's' 01'k' 01 ${TABLE}`, { ...binding, noWait: true }],
  "exchange.bind-ok": ["0028 001f", {}],
  "exchange.unbind": [`0028 0028 0000 01'd' 01's' 01'k' 00 ${TABLE}`, binding],
  "exchange.unbind-ok": ["0028 0033", {}],
  "queue.declare": [
    `0032 000a 0000 01'q' 06 ${TABLE}`,
    { queue: "q", durable: true, exclusive: true, arguments: table }
  ],
  "queue.declare-ok": [
    "0032 000b 01'q' ffffffff 00000002",
    { queue: "q", messageCount: 2 ** 32 - 1, consumerCount: 2 }
  ],
  "queue.bind": [`0032 0014 0000 01'q' 01'e' 01'k' 00 ${TABLE}`, { queue: "q", ...route, arguments: table }],
  "queue.bind-ok": ["0032 0015", {}],
  "queue.purge": ["0032 001e 0000 01'q' 00", { queue: "q" }],
  "queue.purge-ok": ["0032 001f 00000003", { messageCount: 3 }],
  "queue.delete": ["0032 0028 0000 01'q' 02", { queue: "q", ifEmpty: true }],
  "queue.delete-ok": ["0032 0029 00000003", { messageCount: 3 }],
  "queue.unbind": [`0032 0032 0000 01'q' 01'e' 01'k' ${TABLE}`, { queue: "q", ...route, arguments: table }],
  "queue.unbind-ok": ["0032 0033", {}],
  "basic.qos": ["003c 000a 00000000 0064 01", { prefetchCount: 100, global: true }],
  "basic.qos-ok": ["003c 000b", {}],
  "basic.consume": [
    `003c 0014 0000 01'q' 01'c' 02 ${TABLE}`,
    { queue: "q", consumerTag: "c", noAck: true, arguments: table }
  ],
  "basic.consume-ok": ["003c 0015 01'c'", { consumerTag: "c" }],
  "basic.cancel": ["003c 001e 01'c' 01", { consumerTag: "c", noWait: true }],
  "basic.cancel-ok": ["003c 001f 01'c'", { consumerTag: "c" }],
  "basic.publish": ["003c 0028 0000 01'e' 01'k' 01", { ...route, mandatory: true }],
  "basic.return": ["003c 0032 0138 02'no' 01'e' 01'k'", { replyCode: 312, replyText: "no", ...route }],
  "basic.deliver": [
    "003c 003c 01'c' 0000000100000002 01 01'e' 01'k'",
    { consumerTag: "c", deliveryTag: 2 ** 32 + 2, redelivered: true, ...route }
  ],
  "basic.get": ["003c 0046 0000 01'q' 01", { queue: "q", noAck: true }],
  "basic.get-ok": [
    "003c 0047 0000000000000005 01 01'e' 01'k' 00000009",
    { deliveryTag: 5, redelivered: true, ...route, messageCount: 9 }
  ],
  "basic.get-empty": ["003c 0048 00", {}],
  "basic.ack": ["003c 0050 001fffffffffffff 01", { deliveryTag: 2 ** 53 - 1, multiple: true }],
  "basic.reject": ["003c 005a 0000000000000005 01", { deliveryTag: 5, requeue: true }],
  "basic.recover-async": ["003c 0064 01", { requeue: true }],
  "basic.recover": ["003c 006e 01", { requeue: true }],
  "basic.recover-ok": ["003c 006f", {}],
  "basic.nack": ["003c 0078 0000000000000005 02", { deliveryTag: 5, requeue: true }],
  "confirm.select": ["0055 000a 00", {}],
  "confirm.select-ok": ["0055 000b", {}],
  "tx.select": ["005a 000a", {}],
  "tx.select-ok": ["005a 000b", {}],
  "tx.commit": ["005a 0014", {}],
  "tx.commit-ok": ["005a 0015", {}],
  "tx.rollback": ["005a 001e", {}],
  "tx.rollback-ok": ["005a 001f", {}]
}

describe.each(names)("%s", (name) => {
  const [payload, args] = golden[name]
  const bytes = frame(1, 258, payload)

  it("has the bytes that the protocol defines", () => {
    expect(encodeMethod(258, name, args)).toEqual(bytes)
    expect(decode(bytes)).toMatchObject({ channel: 258, name, args })
  })

  it("comes back equal for any arguments", () => {
    forAll(argumentsOf(name), (args) => expect(decode(encodeMethod(1, name, args)).args).toEqual(args), 50)
  })

  it("is a protocol error if it is cut short anywhere", () => {
    const whole = hex(payload)
    for (let size = 0; size < whole.length; size++) {
      expect(() => decode(frame(1, 1, whole.subarray(0, size)))).toThrow(ProtocolError)
    }
  })
})

describe("neighbouring flags", () => {
  it.each<[MethodName, number, Array<string>]>([
    ["exchange.declare", -6, ["passive", "durable", "autoDelete", "internal", "noWait"]],
    ["exchange.delete", -2, ["ifUnused", "noWait"]],
    ["queue.declare", -6, ["passive", "durable", "exclusive", "autoDelete", "noWait"]],
    ["queue.delete", -2, ["ifUnused", "ifEmpty", "noWait"]],
    ["basic.consume", -6, ["noLocal", "noAck", "exclusive", "noWait"]],
    ["basic.publish", -2, ["mandatory", "immediate"]],
    ["basic.nack", -2, ["multiple", "requeue"]]
  ])("of %s fill one byte from its lowest bit", (name, position, flags) => {
    const bytes = flags.map((flag) => encodeMethod(1, name, { [flag]: true }).at(position))
    expect(bytes).toEqual([1, 2, 4, 8, 16].slice(0, flags.length))
  })
})

describe("the direct forms", () => {
  it("write a publish as the table does", () => {
    forAll(argumentsOf("basic.publish"), (args) => {
      const { exchange, mandatory, routingKey } = args as Arguments<"basic.publish">
      expect(written((out) => writePublish(out, exchange, routingKey, mandatory))).toEqual(
        encodeMethod(0, "basic.publish", { exchange, routingKey, mandatory })
      )
    })
  })

  it.each(["basic.ack", "basic.nack", "basic.reject"] as const)("write %s as the table does", (name) => {
    forAll(fc.tuple(fc.nat(0xffff), fc.maxSafeNat(), fc.boolean()), ([channel, deliveryTag, flag]) => {
      const args = name === "basic.ack" ? { deliveryTag, multiple: flag } : { deliveryTag, requeue: flag }
      expect(
        written((out) =>
          writeSettle(out, channel, name, deliveryTag, {
            multiple: flag && name === "basic.ack",
            requeue: flag && name !== "basic.ack"
          })
        )
      ).toEqual(encodeMethod(channel, name, args))
    })
  })

  it.each(["basic.deliver", "basic.ack"] as const)("read exactly the table's fields of %s", (name) => {
    expect(Object.keys(decode(encodeMethod(1, name, {})).args)).toEqual(Object.keys(methods[name].fields))
  })
})

describe("a method's arguments", () => {
  it.each<[string, MethodName, object]>([
    ["queue", "queue.declare", { queue: "q".repeat(256) }],
    ["queue", "queue.declare", { queue: 5 }],
    ["arguments.x-max-length", "queue.declare", { arguments: { "x-max-length": NaN } }],
    ["prefetchCount", "basic.qos", { prefetchCount: 65_536 }],
    ["prefetchCount", "basic.qos", { prefetchCount: 1.5 }],
    ["prefetchSize", "basic.qos", { prefetchSize: 2 ** 32 }],
    ["versionMajor", "connection.start", { versionMajor: 256 }],
    ["deliveryTag", "basic.ack", { deliveryTag: -1 }],
    ["deliveryTag", "basic.ack", { deliveryTag: 2 ** 53 }]
  ])("are refused by name when %s of %s is out of range", (field, name, args) => {
    expect(refusal(() => encodeMethod(1, name, args)).field).toBe(field)
  })

  it("keep a routing key that is not UTF-8", () => {
    const received = decode(frame(1, 1, "003c 003c 01'c' 0000000000000001 00 00 04 c3a9 ff 'k'"))
    const { routingKey } = received.args as Arguments<"basic.deliver">
    expect(written((out) => writePublish(out, "", routingKey, false))).toEqual(
      frame(1, 0, "003c 0028 0000 00 04 c3a9 ff 'k' 00")
    )
  })
})

it("names a method by its numbers, and no other", () => {
  expect(names.map((name) => methodName(methods[name].classId, methods[name].methodId))).toEqual(names)
  expect(methodName(60, 61)).toBeUndefined()
})
