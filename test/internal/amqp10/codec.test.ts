import { describe, expect, it } from "vitest"
import { ValueDecoder } from "../../../src/internal/amqp10/decodeValue.js"
import { writeValue } from "../../../src/internal/amqp10/encodeValue.js"
import { decodeSections, writeSections } from "../../../src/internal/amqp10/message.js"
import type { Value } from "../../../src/internal/amqp10/values.js"
import { ByteReader } from "../../../src/internal/bytes/byteReader.js"
import { ByteWriter } from "../../../src/internal/bytes/byteWriter.js"
import { EncodeError, ProtocolError } from "../../../src/internal/bytes/codecErrors.js"
import { forAll } from "../../support/property.js"
import { hex } from "../amqp091/wire/bytes.js"
import { messages, values } from "./arbitraries.js"

const written = (write: (out: ByteWriter) => void) => {
  const out = new ByteWriter(64)
  write(out)
  return Buffer.from(out.take())
}
const encode = (value: Value) => written((out) => writeValue(out, value))
const decode = (bytes: Buffer) => new ValueDecoder(new ByteReader(bytes)).read()

describe("AMQP 1.0 values", () => {
  it("come back as they were written", () =>
    forAll(values, (value) => expect(decode(encode(value))).toEqual(value), 1000))

  it("are refused when cut short", () =>
    forAll(values, (value) => expect(() => decode(encode(value).subarray(0, -1))).toThrow(ProtocolError)))

  const narrow: Record<string, Value> = {
    "43": { type: "uint", value: 0 },
    "52 ff": { type: "uint", value: 255 },
    "44": { type: "ulong", value: 0n },
    "53 ff": { type: "ulong", value: 255n },
    "54 ff": { type: "int", value: -1 },
    "55 80": { type: "long", value: -128n },
    "56 01": true,
    "45": [],
    "c0 03 02 41 40": [true, null],
    "c1 05 02 a3 01'k' 42": { type: "map", value: [[{ type: "symbol", value: "k" }, false]] },
    "e0 06 02 a1 01'a' 01'b'": { type: "array", of: "string", descriptors: [], value: ["a", "b"] },
    "83 00000131 67adb8a1": { type: "timestamp", value: 1311704463521n }
  }
  for (const [bytes, value] of Object.entries(narrow))
    it(`reads ${bytes}`, () => expect(decode(hex(bytes))).toEqual(value))

  it("that do not fit their type are not written", () => {
    const misfits: Array<Value> = [
      { type: "ubyte", value: 256 },
      { type: "ulong", value: -1n },
      { type: "uuid", value: new Uint8Array(15) },
      { type: "array", of: "string", descriptors: [], value: [true] }
    ]
    for (const value of misfits) expect(() => encode(value)).toThrow(EncodeError)
  })
})

describe("AMQP 1.0 messages", () => {
  it("come back as they were written", () =>
    forAll(messages, (sections) =>
      expect(decodeSections(written((out) => writeSections(out, sections)))).toEqual(sections)
    ))

  it("may name a section by a long number or a symbol", () => {
    const bytes = hex("00 80 0000000000000075 a0 01'a' 00 a3 10'amqp:data:binary' b0 00000001'b'")
    expect(decodeSections(bytes).body).toEqual({ type: "data", sections: [Uint8Array.of(97), Uint8Array.of(98)] })
  })

  it("may not have two kinds of body", () => {
    expect(() => decodeSections(hex("005375 a0 00 005377 40"))).toThrow(ProtocolError)
  })
})
