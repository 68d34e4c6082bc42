import * as fc from "effect/FastCheck"
import { describe, expect, it } from "vitest"
import type { Frame } from "../../../../src/internal/amqp091/wire/methodCodec.js"
import { Parser } from "../../../../src/internal/amqp091/wire/parser.js"
import { MAX_FRAME_SIZE, MAX_MESSAGE_SIZE } from "../../../../src/internal/amqp091/wire/protocol.js"
import { ProtocolError } from "../../../../src/internal/bytes/codecErrors.js"
import { forAll } from "../../../support/property.js"
import {
  allocatedBy,
  chunksOf,
  deliverFrame,
  delivery,
  frame,
  FRAME_MAX,
  headerFrame,
  HEARTBEAT,
  hex,
  join,
  nestedTable,
  parse,
  sized
} from "./bytes.js"

const ACK = frame(1, 1, "003c 0050 0000000000000007 01")

const pattern = (size: number): Buffer => Buffer.alloc(size, "seven b")
const text = (frame: Frame | undefined): string => Buffer.from(frame!.body).toString()
/** Properties that hold one header of so many bytes. */
const largeHeaders = (size: number): Buffer => join("2000", sized("01'h' 'x'", sized(Buffer.alloc(size))))

describe("a stream of frames", () => {
  const stream = join(
    frame(1, 0, "000a 003c 03'low'"),
    HEARTBEAT,
    delivery(1, hex("'whole'"), join("a000 04'text'", sized("01'a' 'b' 05"))),
    delivery(2, hex("")),
    // The messages of two channels overlap, with a heartbeat and a third channel's method between their frames.
    deliverFrame(2),
    frame(1, 300, "003c 0032 0138 02'no' 01'e' 01'k'"),
    headerFrame(300, 4),
    headerFrame(2, 3),
    frame(3, 2, "'t'"),
    HEARTBEAT,
    frame(3, 300, "'ba'"),
    ACK,
    frame(3, 2),
    frame(3, 2, "'wo'"),
    frame(3, 300, "'ck'")
  )
  const expected = () => parse(stream)

  it("gives each method once, with its message joined to it", () => {
    expect(expected().map((frame) => [frame.channel, frame.name, text(frame)])).toEqual([
      [0, "connection.blocked", ""],
      [1, "basic.deliver", "whole"],
      [2, "basic.deliver", ""],
      [1, "basic.ack", ""],
      [2, "basic.deliver", "two"],
      [300, "basic.return", "back"]
    ])
    expect(expected()[1]?.properties).toMatchObject({ contentType: "text", headers: { a: 5 } })
  })

  it("gives the same at every split point", () => {
    for (let at = 0; at <= stream.length; at++) {
      expect(parse([stream.subarray(0, at), stream.subarray(at)])).toEqual(expected())
    }
  })

  it("gives the same byte by byte, and in chunks of any other size", () => {
    for (let size = 1; size <= stream.length; size++) expect(parse(chunksOf(stream, size))).toEqual(expected())
  })

  it("gives the same for uneven and empty chunks that are not Buffers", () => {
    const bytes = new Uint8Array(stream)
    forAll(fc.array(fc.nat(bytes.length), { size: "medium" }), (cuts) => {
      const starts = [0, ...cuts.sort((a, b) => a - b)]
      expect(parse(starts.map((start, index) => bytes.subarray(start, starts[index + 1])))).toEqual(expected())
    })
  })

  it("keeps trailing bytes until their frame is whole", () => {
    for (let size = 1; size < ACK.length; size++) {
      const parser = new Parser(FRAME_MAX)
      expect(parse(join(stream, ACK.subarray(0, size)), parser)).toEqual(expected())
      expect(parse(ACK.subarray(size), parser)).toEqual(parse(ACK))
    }
  })
})

describe("a body", () => {
  const carriers = {
    "basic.deliver": deliverFrame(1),
    "basic.get-ok": frame(1, 1, "003c 0047 0000000000000001 00 00 00 00000000"),
    "basic.return": frame(1, 1, "003c 0032 0138 00 00 00")
  }

  it.each([0, 1, 4088, 4089, 3 * 4088])("of %d bytes arrives intact by consume, get and return", (size) => {
    const content = delivery(1, pattern(size), undefined, 4096).subarray(deliverFrame(1).length)
    for (const [name, method] of Object.entries(carriers)) {
      for (const chunkSize of [1, 1000, 100_000]) {
        const frames = parse(chunksOf(join(method, content, ACK), chunkSize), new Parser(4096))
        expect(frames.map((frame) => frame.name)).toEqual([name, "basic.ack"])
        expect(frames[0]?.bodySize).toBe(size)
        expect(text(frames[0])).toBe(pattern(size).toString())
      }
    }
  })

  it("is a view of the chunk if it came in one frame", () => {
    const chunk = delivery(1, hex("'abc'"))
    const [message] = parse(chunk)
    chunk.fill("z")
    expect(text(message)).toBe("zzz")
  })

  it("of 128 MiB has no byte copied more than twice", () => {
    const piece = pattern(FRAME_MAX / 2)
    const size = 128 * 1024 * 1024
    const chunks = chunksOf(frame(3, 1, piece), 30_000)
    const all = [deliverFrame(1), headerFrame(1, size), ...Array.from({ length: size / piece.length }, () => chunks)]
    let message: Frame | undefined
    expect(allocatedBy(() => ([message] = parse(all.flat())))).toBeLessThan(2.01 * size)
    expect(message?.body.length).toBe(size)
    expect(piece.equals(message!.body.subarray(-piece.length))).toBe(true)
  })
})

describe("the limits", () => {
  it("let a header exceed the negotiated frame size", () => {
    const [message] = parse(delivery(1, hex("01"), largeHeaders(20_000)), new Parser(8192))
    expect(message?.properties.headers?.h).toHaveLength(20_000)
  })

  it("let 100,000 headers through", () => {
    const entries = Array.from({ length: 100_000 }, (_, index) => Buffer.from(`\x07h${100_000 + index}b\x01`))
    const [message] = parse(delivery(1, hex(""), join("2000", sized(Buffer.concat(entries)))))
    expect(Object.keys(message!.properties.headers!)).toHaveLength(100_000)
  })

  it("leave a message with endlessly nested headers deliverable", () => {
    expect(text(parse(delivery(1, hex("'deep'"), join("2000", nestedTable(15_000))))[0])).toBe("deep")
  })

  it("allow a payload of the negotiated size, and follow a new one", () => {
    const bytes = join(deliverFrame(1), headerFrame(1, 8192), frame(3, 1, pattern(8192)))
    expect(() => parse(bytes, new Parser(8191))).toThrow(/8192 bytes is over the limit of 8191/)
    const parser = new Parser(4096)
    parser.frameMax = 8192
    expect(parse(bytes, parser)).toHaveLength(1)
  })

  it("skip a body over the message size, report its size, and go on", () => {
    const bytes = join(...[5001, 5000].map((size) => delivery(1, pattern(size), "0080 01'm'", 4096)))
    const frames = parse(bytes, new Parser(4096, 5000))
    expect(frames.map(({ body, bodySize, properties }) => [body.length, bodySize, properties.messageId])).toEqual([
      [0, 5001, "m"],
      [5000, 5000, "m"]
    ])
  })

  it("bound the bodies of unfinished messages, and count no finished one", () => {
    const parser = new Parser(4096, 5000)
    for (let count = 0; count < 5; count++) parse(delivery(1, pattern(5000), undefined, 4096), parser)
    const begin = (channel: number) => join(deliverFrame(channel), headerFrame(channel, 5000), frame(3, channel, "00"))
    parse([begin(1), begin(2)], parser)
    expect(() => parse(begin(3), parser)).toThrow(/unfinished messages/)
  })

  it("bound the headers of unfinished messages, and count no finished one", () => {
    const parser = new Parser(FRAME_MAX)
    const headers = largeHeaders(MAX_FRAME_SIZE - 100)
    for (const body of ["", "", "01", "01"]) parse(delivery(1, hex(body), headers), parser)
    const begin = (channel: number) => [deliverFrame(channel), headerFrame(channel, 1, headers)]
    parse([...begin(1), ...begin(2)], parser)
    expect(() => parse(begin(3), parser)).toThrow(/unfinished messages/)
  })
})

describe("a broken peer", () => {
  const begun = join(deliverFrame(1), headerFrame(1, 2))

  it.each<[string, Buffer, RegExp]>([
    ["answers in HTTP", hex("'HTTP/1.1 400'"), /type 72 is unknown/],
    ["answers with a protocol header", hex("'AMQP' 00000901"), /type 65 is unknown/],
    ["ends a frame with the wrong byte", join(ACK.subarray(0, -1), "00"), /does not end/],
    ["understates a frame's size", hex("01 0001 00000003 005a000b ce"), /does not end/],
    ["announces a method of 4 GiB", hex("01 0001 ffffffff"), /over the limit/],
    ["announces a body frame over the frame size", hex("03 0001 00020001"), /over the limit/],
    ["announces a header over 16 MiB", hex("02 0001 01000001"), /over the limit/],
    ["announces a body over 512 MiB", join(deliverFrame(1), headerFrame(1, MAX_MESSAGE_SIZE + 1)), /over the limit/],
    ["announces a body of 2^64 - 1", join(deliverFrame(1), headerFrame(1, 2n ** 64n - 1n)), /over the limit/],
    ["puts a payload in a heartbeat", frame(8, 0, "00"), /over the limit/],
    ["sends a heartbeat on a channel", frame(8, 1), /heartbeat came on channel 1/],
    ["sends an empty method", frame(1, 1), /only 0 are left/],
    ["sends an unknown method", frame(1, 1, "003c 00ff"), /60\.255 is unknown/],
    ["pads a method", frame(1, 1, "005a 000b 00"), /longer than its fields/],
    ["lets a string run into the next frame", join(frame(1, 1, "003c 0015 09'c'"), ACK), /only 1 are left/],
    ["nests a method's table endlessly", frame(1, 0, "000a 000a 00 09", nestedTable(15_000)), /nested more than/],
    ["sends a header with no method", headerFrame(1, 0), /header came out of order/],
    ["sends a header on another channel", join(deliverFrame(1), headerFrame(2, 0)), /header came out of order/],
    ["sends two headers", join(begun, headerFrame(1, 2)), /header came out of order/],
    ["sends a body with no method", frame(3, 1, "00"), /body came out of order/],
    ["sends a body with no header", join(deliverFrame(1), frame(3, 1, "00")), /body came out of order/],
    ["sends a method in place of a header", join(deliverFrame(1), ACK), /within a message/],
    ["sends a method in place of a body", join(begun, ACK), /within a message/],
    [
      "sends more body than it announced",
      join(begun, frame(3, 1, "00"), frame(3, 1, "0000")),
      /longer than its header/
    ],
    ["names another class in a header", join(deliverFrame(1), frame(2, 1, "0032")), /names class 50/],
    ["flags a property that is missing", join(deliverFrame(1), headerFrame(1, 0, "8000")), /only 0 are left/],
    ["pads a header", join(deliverFrame(1), headerFrame(1, 0, "0000 00")), /longer than its properties/]
  ])("that %s causes a protocol error, after the frames that came before", (_, broken, message) => {
    const bytes = join(ACK, broken)
    for (const size of [1, 10, bytes.length]) {
      const frames: Array<Frame> = []
      const parser = new Parser(FRAME_MAX)
      const parseAll = () => chunksOf(bytes, size).forEach((chunk) => parser.parse(chunk, frames))
      expect(parseAll).toThrow(
        expect.toSatisfy((error) => error instanceof ProtocolError && message.test(error.message)) as Error
      )
      expect(frames).toEqual(parse(ACK))
    }
  })
})
