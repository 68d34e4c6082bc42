import * as fc from "effect/FastCheck"
import { describe, expect, it } from "vitest"
import { ByteWriter } from "../../../src/internal/bytes/byteWriter.js"
import { forAll } from "../../support/property.js"
import { hex, sized, written } from "../amqp091/wire/bytes.js"

describe("ByteWriter", () => {
  it("leaves the records that were taken alone, whichever of them outgrow the slab", () => {
    const texts = fc.array(fc.oneof(fc.string({ size: "medium" }), fc.string({ unit: "binary", size: "medium" })))
    forAll(fc.tuple(fc.integer({ min: 1, max: 200 }), texts), ([slabSize, texts]) => {
      const out = new ByteWriter(slabSize)
      const records = texts.map((text) => {
        out.longString(text)
        return out.take()
      })
      expect(records.map((record) => record.toString("hex"))).toEqual(
        texts.map((text) => sized(Buffer.from(text)).toString("hex"))
      )
    })
  })

  it("writes any safe integer in 64 bits", () => {
    forAll(fc.maxSafeInteger(), (value) =>
      expect(written((out) => out.i64(value)).readBigInt64BE()).toBe(BigInt(value))
    )
  })

  it("reuses its slab after a rewind", () => {
    const out = new ByteWriter(4)
    out.u32(1)
    const first = out.take()
    out.rewind()
    out.u32(2)
    expect(first).toEqual(hex("00000002"))
  })
})
