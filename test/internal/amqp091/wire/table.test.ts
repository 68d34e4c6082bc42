import { describe, expect, it } from "vitest"
import { type FieldValue, Typed } from "../../../../src/internal/data/table.js"
import { MAX_TABLE_VALUES } from "../../../../src/internal/amqp091/wire/protocol.js"
import { ProtocolError } from "../../../../src/internal/bytes/codecErrors.js"
import * as Table from "../../../../src/Table.js"
import { forAll } from "../../../support/property.js"
import { foreignTable, table } from "./arbitraries.js"
import { decodeTable, encodeTable, hex, nestedTable, refusal, sized } from "./bytes.js"

const entry = (value: string): Buffer => sized("01'v'", value)

const nested = (depth: number): Table.Table => (depth === 1 ? {} : { n: nested(depth - 1) })

describe("a plain value", () => {
  it.each<[string, FieldValue]>([
    ["'t' 01", true],
    ["'t' 00", false],
    ["'V'", null],
    ["'I' 00000000", 0],
    ["'I' 0000007f", 127],
    ["'I' 00000080", 128],
    ["'I' 000000ff", 255],
    ["'I' 00008000", 32_768],
    ["'I' ffffffff", -1],
    ["'I' 7fffffff", 2 ** 31 - 1],
    ["'I' 80000000", -(2 ** 31)],
    ["'l' 0000000080000000", 2 ** 31],
    ["'l' ffffffff7fffffff", -(2 ** 31) - 1],
    ["'l' 001fffffffffffff", 2 ** 53 - 1],
    ["'l' ffe0000000000001", 1 - 2 ** 53],
    ["'l' 0020000000000000", 2n ** 53n],
    ["'l' 0020000000000001", 2n ** 53n + 1n],
    ["'l' 7fffffffffffffff", 2n ** 63n - 1n],
    ["'l' 8000000000000000", -(2n ** 63n)],
    ["'d' 3ff8000000000000", 1.5],
    ["'d' 8000000000000000", -0],
    ["'d' 43e0000000000000", 2 ** 63],
    ["'S' 00000000", ""],
    ["'S' 00000006 c3a9 f09f9087", "é🐇"],
    ["'S' 00000003 efbfbd", "\ufffd"],
    ["'x' 00000002 00ff", Uint8Array.of(0, 255)],
    ["'T' 000000003b9aca00", new Date("2001-09-09T01:46:40Z")],
    ["'T' 000007dba8218000", new Date(8.64e15)],
    ["'T' 000007dba8218001", Table.timestamp(8_640_000_000_001n)],
    ["'T' ffffffffffffffff", Table.timestamp(2n ** 64n - 1n)],
    ["'D' 02 000007cf", Table.decimal(1999, 2)],
    ["'D' 00 ffffffff", Table.decimal(-1, 0)],
    ["'A' 00000000", []],
    ["'A' 00000006 'I' 00000001 'V'", [1, null]],
    ["'F' 00000000", {}],
    ["'F' 00000004 01'a' 't' 01", { a: true }]
  ])("is written and read as %s", (bytes, value) => {
    expect(encodeTable({ v: value })).toEqual(entry(bytes))
    expect(decodeTable(entry(bytes))).toStrictEqual({ v: value })
  })

  it("comes back equal, whatever its type and nesting", () => {
    forAll(table, (value) => expect(decodeTable(encodeTable(value))).toEqual(value), 1000)
  })

  it("is left out if it is undefined", () => {
    expect(encodeTable({ gone: undefined, v: null })).toEqual(entry("'V'"))
  })

  it("loses the fraction of a second if it is a date", () => {
    expect(encodeTable({ v: new Date(1999) })).toEqual(entry("'T' 0000000000000001"))
  })
})

describe("a forced wire type", () => {
  it.each<[string, FieldValue, FieldValue]>([
    ["'b' 80", Table.int8(-128), -128],
    ["'b' 7f", Table.int8(127), 127],
    ["'B' ff", Table.uint8(255), 255],
    ["'s' 8000", Table.int16(-32_768), -32_768],
    ["'u' ffff", Table.uint16(65_535), 65_535],
    ["'I' fffffffe", Table.int32(-2), -2],
    ["'i' ffffffff", Table.uint32(2 ** 32 - 1), 2 ** 32 - 1],
    ["'l' 000000000000000c", Table.int64(12), 12],
    ["'l' fffffffffffffff4", -12n, -12],
    ["'f' 3fc00000", Table.float32(1.5), 1.5],
    ["'d' 4000000000000000", Table.float64(2), 2],
    ["'T' 0000000000000002", Table.timestamp(2), new Date(2000)],
    ["'S' 00000002 fffe", Table.longString(Uint8Array.of(0xff, 0xfe)), Uint8Array.of(0xff, 0xfe)]
  ])("is written as %s, read as a plain value and written the same again", (bytes, forced, plain) => {
    expect(encodeTable({ v: forced })).toEqual(entry(bytes))
    const received = decodeTable(entry(bytes))
    expect(received).toStrictEqual({ v: plain })
    expect(encodeTable(received)).toEqual(entry(bytes))
  })
})

describe("a received table", () => {
  it("is published again as the same bytes", () => {
    forAll(foreignTable, (bytes) => expect(encodeTable(decodeTable(bytes))).toEqual(bytes), 1000)
  })

  it("keeps its wire types through a merge", () => {
    forAll(foreignTable, (bytes) => expect(encodeTable(Table.merge(undefined, decodeTable(bytes), {}))).toEqual(bytes))
  })

  it("takes the type of the entry that wins a merge", () => {
    const received = decodeTable(sized("01'v' 'b' 05", "01'w' 'V'"))
    expect(encodeTable(Table.merge(received, { v: 5, w: undefined }))).toEqual(entry("'I' 00000005"))
  })

  it.each([
    [300, "'I' 0000012c"],
    [-0, "'d' 8000000000000000"]
  ])("does not force the old type on an entry that was changed to %d", (value, bytes) => {
    expect(encodeTable(Object.assign(decodeTable(entry("'b' 00")), { v: value }))).toEqual(entry(bytes))
  })

  it("takes value and type from the last of two equal keys", () => {
    expect(encodeTable(decodeTable(sized("01'v' 'b' 05", "01'v' 'I' 00000005")))).toEqual(entry("'I' 00000005"))
  })

  it("loses only their position if keys are numbers", () => {
    const received = decodeTable(sized("01'a' 'b' 01", "01'7' 'B' 02"))
    expect(encodeTable(received)).toEqual(sized("01'7' 'B' 02", "01'a' 'b' 01"))
  })

  it("turns L into l, and any true byte into 1, as the broker does", () => {
    const received = decodeTable(sized("01'a' 'L' ffffffffffffffff", "01'b' 't' 7f"))
    expect(received).toEqual({ a: -1, b: true })
    expect(encodeTable(received)).toEqual(sized("01'a' 'l' ffffffffffffffff", "01'b' 't' 01"))
  })

  it("shares no memory with the bytes that it came from", () => {
    const bytes = sized("01'x' 'x' 00000001 07", "01's' 'S' 00000001 ff")
    const received = decodeTable(bytes)
    bytes.fill(0)
    expect(received).toEqual({ x: Uint8Array.of(7), s: Uint8Array.of(255) })
  })

  it("keeps apart keys that differ only where the cache of repeated text does not look", () => {
    expect(Object.keys(decodeTable(sized("05'aXcde' 'V'", "05'aYcde' 'V'")))).toEqual(["aXcde", "aYcde"])
  })

  it("holds __proto__ as a key like any other", () => {
    const bytes = sized("09'__proto__' 'F'", sized("08'polluted' 't' 01"))
    for (const received of [decodeTable(bytes), Table.merge(decodeTable(bytes))]) {
      expect(Object.getPrototypeOf(received)).toBe(Object.prototype)
      expect(Object.entries(received)).toEqual([["__proto__", { polluted: true }]])
      expect("polluted" in received).toBe(false)
      expect(encodeTable(received)).toEqual(bytes)
    }
  })
})

describe("a value that cannot be carried", () => {
  it.each<[string, unknown]>([
    ["NaN", NaN],
    ["an infinity", -Infinity],
    ["2^63", 2n ** 63n],
    ["-2^63 - 1", -(2n ** 63n) - 1n],
    ["an invalid date", new Date(NaN)],
    ["a date before 1970", new Date(-1)],
    ["a function", () => 1],
    ["a symbol", Symbol("s")],
    ["a map", new Map()],
    ["an array of 16-bit numbers", new Uint16Array(1)],
    ["128 as int8", Table.int8(128)],
    ["-1 as uint8", Table.uint8(-1)],
    ["32768 as int16", Table.int16(32_768)],
    ["65536 as uint16", Table.uint16(65_536)],
    ["1.5 as int32", Table.int32(1.5)],
    ["2^32 as uint32", Table.uint32(2 ** 32)],
    ["an inexact number as int64", Table.int64(2 ** 53)],
    ["1e39 as float32", Table.float32(1e39)],
    ["NaN as float64", Table.float64(NaN)],
    ["a decimal of 2^31", Table.decimal(2 ** 31, 0)],
    ["2^64 as a timestamp", Table.timestamp(2n ** 64n)],
    ["text as bytes", Table.longString("text" as never)]
  ])("is refused with its path: %s", (_, value) => {
    expect(refusal(() => encodeTable({ a: [0, { b: value }] })).field).toBe("headers.a[1].b")
  })

  it("includes a hole in an array, a scale over 255, and a table that is none", () => {
    expect(refusal(() => encodeTable({ a: [undefined] })).field).toBe("headers.a[0]")
    expect(refusal(() => encodeTable({ a: Table.decimal(1, 256) })).field).toBe("headers.a.scale")
    for (const value of [null, [], "text"]) expect(refusal(() => encodeTable(value)).field).toBe("headers")
  })

  it("includes a key of more than 255 bytes, however few characters it has", () => {
    expect(encodeTable({ ["€".repeat(85)]: null })).toHaveLength(4 + 1 + 255 + 1)
    expect(refusal(() => encodeTable({ ["é".repeat(128)]: null })).problem).toMatch(/255 bytes, but has 256/)
  })

  it("is not quoted if it is text", () => {
    expect(refusal(() => encodeTable({ a: Table.int8("secret" as never) })).message).not.toContain("secret")
  })
})

describe("nesting", () => {
  it("is carried up to 64 levels", () => {
    expect(encodeTable(nested(64))).toEqual(nestedTable(64))
    expect(decodeTable(nestedTable(64), "refuse")).toEqual(nested(64))
  })

  it("is refused from 65 levels on, which ends a cycle too", () => {
    const cycle: Array<unknown> = []
    cycle.push(cycle)
    expect(refusal(() => encodeTable(nested(65))).problem).toMatch(/64 levels/)
    expect(refusal(() => encodeTable({ cycle })).problem).toMatch(/64 levels/)
    expect(() => decodeTable(nestedTable(65), "refuse")).toThrow(ProtocolError)
  })

  it.each([65, 15_000])("of %d levels in headers stays raw below level 64, and can be published again", (depth) => {
    const bytes = nestedTable(depth)
    const received = decodeTable(bytes)
    let value: unknown = received
    for (let level = 0; level < 64; level++) value = (value as Table.Table).n
    expect(value).toBeInstanceOf(Typed)
    expect(encodeTable(received).equals(bytes)).toBe(true)
  })
})

describe("the number of values", () => {
  /** Two of them are the entries that hold the array of nulls. */
  const holding = (count: number) => sized("01'a' 'F'", sized("01'b' 'A'", sized(Buffer.alloc(count - 2, "V"))))

  it("is decoded up to the limit", () => {
    expect((decodeTable(holding(MAX_TABLE_VALUES), "refuse").a as Table.Table).b).toHaveLength(MAX_TABLE_VALUES - 2)
  })

  it("is refused beyond it in a method", () => {
    expect(() => decodeTable(holding(MAX_TABLE_VALUES + 1), "refuse")).toThrow(/more than 262144 values/)
  })

  it("leaves the nesting beyond it raw in headers, with nothing lost", () => {
    const bytes = sized("01's' 'A' 00000001 'V'", holding(2 * MAX_TABLE_VALUES).subarray(4), "01'z' 'b' 07")
    const received = decodeTable(bytes)
    expect([received.s, (received.a as Typed).type, received.z]).toEqual([[null], "rawTable", 7])
    expect(encodeTable(received).equals(bytes)).toBe(true)
  })
})

describe("a broken table", () => {
  it.each([
    ["is longer than the input", "ffffffff 00"],
    ["ends within a key", "00000002 05'abcde' 'V'"],
    ["ends before a tag", "00000002 01'v' 'V'"],
    ["ends within a number", "00000005 01'v' 'I' 00000001"],
    ["holds a string that is longer than itself", "00000008 01'v' 'S' 00000002 'ab'"],
    ["holds an array that is longer than itself", "00000008 01'v' 'A' 00000002 'VV'"],
    ["holds 4 GiB of bytes", "00000007 01'v' 'x' ffffffff"],
    ["holds the tag U, which the broker does not know", "00000005 01'v' 'U' 0001"]
  ])("is a protocol error if it %s", (_, bytes) => {
    expect(() => decodeTable(hex(bytes))).toThrow(ProtocolError)
  })
})
