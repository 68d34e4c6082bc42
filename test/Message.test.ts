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
