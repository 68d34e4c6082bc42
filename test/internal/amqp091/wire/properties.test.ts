import { describe, expect, it } from "vitest"
import type { Properties } from "../../../../src/internal/data/properties.js"
import { writeHeader } from "../../../../src/internal/amqp091/wire/properties.js"
import { forAll } from "../../../support/property.js"
import { foreignTable, properties } from "./arbitraries.js"
import { deliverFrame, delivery, headerFrame, hex, join, parse, refusal, written } from "./bytes.js"

const encode = (from: Properties): Buffer => written((out) => writeHeader(out, 1, 0, from))
const decode = (header: Buffer): Properties => parse([deliverFrame(1), header])[0]!.properties

describe("message properties", () => {
  it.each<[string, Properties]>([
    ["9000 01'a' 02", { contentType: "a" }],
    ["5000 01'a' 02", { contentEncoding: "a" }],
    ["3000 00000003 01'a' 'V' 02", { headers: { a: null } }],
    ["1000 02", {}],
    ["1000 01", { persistent: false }],
    ["1800 02 00", { priority: 0 }],
    ["1400 02 00", { correlationId: "" }],
    ["1200 02 01'a'", { replyTo: "a" }],
    ["1100 02 02'60'", { expiration: "60" }],
    ["1080 02 01'a'", { messageId: "a" }],
    ["1040 02 0000000000000000", { timestamp: 0n }],
    ["1020 02 01'a'", { type: "a" }],
    ["1010 02 01'a'", { userId: "a" }],
    ["1008 02 01'a'", { appId: "a" }],
    ["1004 02 01'a'", { clusterId: "a" }],
    [
      "fffc 01'a' 01'b' 00000000 01 ff 01'c' 01'd' 01'5' 01'e' 0000000000000007 01'f' 01'g' 01'h' 01'i'",
      {
        contentType: "a",
        contentEncoding: "b",
        headers: {},
        persistent: false,
        priority: 255,
        correlationId: "c",
        replyTo: "d",
        expiration: "5",
        messageId: "e",
        timestamp: 7n,
        type: "f",
        userId: "g",
        appId: "h",
        clusterId: "i"
      }
    ]
  ])("are written and read as %s", (bytes, from) => {
    expect(encode(from)).toEqual(headerFrame(1, 0, bytes))
    expect(decode(headerFrame(1, 0, bytes))).toEqual({ persistent: true, ...from })
  })

  it("come back equal in any combination", () => {
    forAll(properties, (from) => expect(decode(encode(from))).toEqual(from), 1000)
  })

  it("are published again as the bytes that arrived", () => {
    forAll(foreignTable, (headers) => {
      const header = headerFrame(1, 0, join("3080", headers, "02 02 fffe"))
      expect(encode(decode(header))).toEqual(header)
    })
  })

  it("follow the channel and a 64-bit body size, and their payload's size is returned", () => {
    const bytes = written((out) => expect(writeHeader(out, 258, 2 ** 32 + 1, {})).toBe(15))
    expect(bytes).toEqual(hex("02 0102 0000000f 003c 0000 0000000100000001 1000 02 ce"))
  })

  it("take a date as whole seconds, and an expiration as a number", () => {
    expect(decode(encode({ timestamp: new Date(7999), expiration: 60_000 }))).toMatchObject({
      timestamp: 7n,
      expiration: "60000"
    })
  })

  it("are not persistent if the sender gave no delivery mode", () => {
    expect(decode(headerFrame(1, 0))).toEqual({ persistent: false })
  })

  it.each([1_772_000_000_000n, 2n ** 63n, 2n ** 64n - 1n])("keep the timestamp %d exact", (timestamp) => {
    const odd = delivery(1, hex("01"), `0040 ${timestamp.toString(16).padStart(16, "0")}`)
    const frames = parse(join(odd, delivery(1, hex("02"))))
    expect(frames.map((frame) => frame.properties.timestamp)).toEqual([timestamp, undefined])
  })

  it.each<[string, unknown]>([
    ["messageId", "é".repeat(128)],
    ["contentType", null],
    ["correlationId", 5],
    ["priority", 256],
    ["priority", -1],
    ["timestamp", new Date(NaN)],
    ["timestamp", -1n],
    ["timestamp", 2n ** 64n],
    ["headers", []]
  ])("are refused by name when %s is out of range", (field, value) => {
    expect(refusal(() => encode({ [field]: value })).field).toBe(field)
  })
})
