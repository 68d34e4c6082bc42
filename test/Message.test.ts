import { brotliCompressSync, deflateRawSync, deflateSync, gzipSync } from "node:zlib"
import { describe, expect, it } from "@effect/vitest"
import { Context, Effect, Option, Schema } from "effect"
import { Message, Publisher, Topology } from "effect-rabbitmq"
import { connected } from "./support/live.js"

const Order = Schema.Struct({ name: Schema.NonEmptyString, at: Schema.Date })
const order = { name: "crème", at: new Date(0) }
const json = JSON.stringify(order)

describe("a Schema", () => {
  it.scopedLive("carries a value through the broker as JSON, with the content type set", () =>
    Effect.gen(function* () {
      const queue = yield* Topology.temporaryQueue()
      const publisher = yield* Publisher.make({ defaults: { contentType: "text/plain" } })
      yield* publisher.publishAs(Order, { routingKey: queue.name, body: order })
      const delivery = Option.getOrThrow(yield* queue.get())
      expect([delivery.text, delivery.contentType]).toEqual([json, "application/json"])
      expect(yield* Message.decode(Order, delivery)).toEqual(order)
    }).pipe(connected())
  )

  it.effect("keeps a content type that the message has", () =>
    Effect.gen(function* () {
      const message = { contentType: "application/order+json", messageId: "1" }
      expect(yield* Message.encode(Order, { ...message, body: order })).toEqual({ ...message, body: json })
    })
  )

  it.effect("refuses a value that breaks it, or that JSON cannot hold", () =>
    Effect.gen(function* () {
      const circular: Array<unknown> = []
      circular.push(circular)
      const attempts = [
        Message.encode(Order, { body: { ...order, name: "" } }),
        ...[1n, circular].map((body) => Message.encode(Schema.Unknown, { body }))
      ]
      for (const attempt of attempts) {
        expect(yield* Effect.flip(attempt)).toMatchObject({ _tag: "InvalidInput", field: "body" })
      }
    })
  )

  it.effect("reads byte-order marks and the charset of the content type", () =>
    Effect.gen(function* () {
      const encodings: Array<Message.Encoded> = [
        { body: Buffer.from(`\ufeff${json}`) },
        { body: Buffer.from(`\ufeff${json}`, "utf16le") },
        { body: Buffer.from(`\ufeff${json}`, "utf16le").swap16() },
        { body: Buffer.from(json, "latin1"), contentType: 'application/json; Charset="ISO-8859-1"' }
      ]
      for (const encoded of encodings) expect(yield* Message.decode(Order, encoded)).toEqual(order)
    })
  )

  it.effect("fails with DecodeFailed on any body that is not the value", () =>
    Effect.gen(function* () {
      const bodies: Array<Message.Encoded> = [
        ...["", "{", "null", '{"name":1}'].map((text) => ({ body: Buffer.from(text) })),
        { body: Buffer.from(json, "latin1") },
        { body: Buffer.from(json), contentType: "application/json; charset=unheard-of" }
      ]
      for (const encoded of bodies) {
        const error = yield* Effect.flip(Message.decode(Order, { ...encoded, messageId: "7" }))
        expect(error).toMatchObject({ _tag: "DecodeFailed", messageId: "7" })
      }
    })
  )
})

describe("JSON from other publishers", () => {
  const latin1 = Buffer.from(json, "latin1")
  const read = (contentEncoding: string, body: Uint8Array) => Message.decode(Order, { contentEncoding, body })

  it.effect("is unpacked, and read in the charset that contentEncoding names", () =>
    Effect.gen(function* () {
      const forms: Record<string, Uint8Array> = {
        gzip: gzipSync(json),
        " X-GZIP": gzipSync(`\ufeff${json}`),
        deflate: deflateSync(json),
        Deflate: deflateRawSync(json),
        br: brotliCompressSync(json),
        "deflate, br": brotliCompressSync(deflateSync(json)),
        "gzip:UTF-8": gzipSync(json),
        "gzip, ISO-8859-1": gzipSync(latin1),
        "ISO-8859-1": latin1,
        ISO8859_1: latin1,
        "latin-1": latin1,
        "UTF-16LE": Buffer.from(json, "utf16le")
      }
      for (const [name, body] of Object.entries(forms)) expect(yield* read(name, body), name).toEqual(order)
    })
  )

  it.effect("is read as it is under a contentEncoding that does not fit", () =>
    Effect.gen(function* () {
      for (const name of ["", "utf8", "binary", "US-ASCII", "gzip", "deflate", "br", "application/json"]) {
        expect(yield* read(name, Buffer.from(json)), name).toEqual(order)
      }
    })
  )

  it.effect("fails with the name of the encoding, or with the limit on its size", () =>
    Effect.gen(function* () {
      const megabyte = gzipSync(Buffer.alloc(1024 * 1024, " "))
      const failures = {
        'contentEncoding "zstd"': read("zstd", Buffer.of(0x28, 0xb5, 0x2f, 0xfd)),
        'contentEncoding "base64"': read("base64", Buffer.from(btoa(json))),
        "not valid gzip": read("gzip", gzipSync(json).subarray(0, 20)),
        "more than 67108864 bytes": read("gzip", Buffer.concat(Array(65).fill(megabyte)))
      }
      for (const [cause, failure] of Object.entries(failures))
        expect((yield* Effect.flip(failure)).detail).toContain(cause)
    })
  )

  it.effect("has the characters of windows-1252", () =>
    Effect.gen(function* () {
      const body = Buffer.of(0x22, 0x80, 0x93, 0x9f, 0xe9, 0x22)
      for (const label of [{ contentType: "text/json; charset=windows-1252" }, { contentEncoding: "Cp1252" }]) {
        expect(yield* Message.decode(Schema.String, { body, ...label })).toBe("€“Ÿé")
      }
    })
  )
})

describe("JSON that is written", () => {
  const roundTrip = <A, I>(schema: Schema.Schema<A, I>, message: Message.TypedMessage<A>) =>
    Effect.flatMap(Message.encode(schema, message), (encoded) =>
      Message.decode(schema, { ...encoded, body: Buffer.from(encoded.body as string) })
    )

  it.effect("stays right under the charset that its message names", () =>
    Effect.gen(function* () {
      for (const label of [{ contentType: "application/json; charset=latin1" }, { contentEncoding: "ISO-8859-1" }]) {
        expect(yield* roundTrip(Schema.String, { body: "è€😀", ...label })).toBe("è€😀")
      }
    })
  )

  it.effect("is not encoded twice by a schema that parses JSON, which still reads what the first release wrote", () =>
    Effect.gen(function* () {
      const schema = Schema.parseJson(Schema.Struct({ name: Schema.String }))
      const [value, text] = [{ name: "crème" }, '{"name":"crème"}']
      expect((yield* Message.encode(schema, { body: value })).body).toBe(text)
      for (const form of [text, JSON.stringify(text)]) {
        expect(yield* Message.decode(schema, { body: Buffer.from(form) })).toEqual(value)
      }
      const anything = Schema.parseJson(Schema.Unknown)
      for (const body of ["123", '"a"', 123, null]) expect(yield* roundTrip(anything, { body })).toBe(body)
      expect(yield* Message.decode(anything, { body: Buffer.from('"plain"') })).toBe("plain")
      expect((yield* Message.encode(Schema.String, { body: "{}" })).body).toBe('"{}"')
    })
  )

  it.effect("is refused, with the place, if it would lose a value", () =>
    Effect.gen(function* () {
      const values = [new Map([[1, 2]]), new Set([1]), Uint8Array.of(1), /a/, new Error("a"), NaN, new Date(NaN)]
      for (const value of values) {
        const error = yield* Effect.flip(Message.encode(Schema.Unknown, { body: { lines: [{}, value] } }))
        expect(error.problem).toMatch(/body\.lines\[1\] is .+, which JSON cannot hold/)
      }
      const plain = { empty: {}, at: new Date(0), none: undefined, own: new (class {})() }
      expect((yield* Message.encode(Schema.Unknown, { body: plain })).body).toBe(JSON.stringify(plain))
    })
  )
})

describe("a codec", () => {
  const Radix = Context.GenericTag<"Radix", number>("Radix")

  it.effect("may use services", () =>
    Effect.gen(function* () {
      const codec: Message.Codec<number, "Radix"> = {
        contentType: "text/x-number",
        encode: (value) => Effect.map(Radix, (radix) => value.toString(radix)),
        decode: ({ body }) => Effect.map(Radix, (radix) => parseInt(Buffer.from(body).toString(), radix))
      }
      expect(yield* Message.encode(codec, { body: 255 })).toEqual({ body: "ff", contentType: "text/x-number" })
      expect(yield* Message.decode(codec, { body: Buffer.from("10") })).toBe(16)
    }).pipe(Effect.provideService(Radix, 16))
  )

  it.effect("fails in a typed way, whatever it throws or fails with", () =>
    Effect.gen(function* () {
      const failures = [() => JSON.parse("{") as never, () => Effect.fail("no"), () => Effect.fail(Object.create(null))]
      for (const fail of failures) {
        const codec: Message.Codec<number> = { contentType: "text/plain", encode: fail, decode: fail }
        expect((yield* Effect.flip(Message.encode(codec, { body: 1 })))._tag).toBe("InvalidInput")
        expect((yield* Effect.flip(Message.decode(codec, { body: Buffer.of() })))._tag).toBe("DecodeFailed")
      }
    })
  )
})
