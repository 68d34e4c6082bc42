import * as Net from "node:net"
import { gzipSync } from "node:zlib"
import { describe, expect, it } from "@effect/vitest"
import { Effect } from "effect"
import { type AmqpError, StreamConsumer } from "effect-rabbitmq"
import { currentConnection } from "../../src/internal/stream/managed/service.js"
import { declarePublisher } from "../../src/internal/stream/wire/commands.js"
import { hex } from "../internal/amqp091/wire/bytes.js"
import { sized, subEntry } from "../internal/stream/bytes.js"
import { listen } from "../support/loopback.js"
import { broker } from "../support/sharedBroker.js"
import { append, collect, streaming, streamUrlOf, streamWith } from "../support/streams.js"

/** A stream with "before", then an entry of these very bytes, then "after". */
const around = (entry: Buffer) =>
  Effect.gen(function* () {
    const stream = yield* streamWith(["before"])
    const { main } = yield* currentConnection
    const slot = main.takeSlot("publisher", stream.name)
    yield* main.call(declarePublisher(slot.id, "", stream.name))
    const answer = yield* Effect.async<string>((resume) => {
      slot.onFrame = ({ name }) => resume(Effect.succeed(name))
      main.send(sized(Buffer.concat([hex("0002 0001"), Buffer.of(slot.id), hex("00000001 0000000000000001"), entry])))
    })
    expect(answer).toBe("PublishConfirm")
    yield* append(stream, ["after"])
    return stream
  })

const bomb = gzipSync(Buffer.alloc(50 * 1024 * 1024))

const unreadable: Record<string, Buffer> = {
  "bytes that are no AMQP 1.0 message": sized(Buffer.from("raw")),
  "a message that is cut short": sized(hex("005375 a0 05 0102")),
  "an array of four billion nulls": sized(hex("005377 f0 00000005 ffffffff 40")),
  "values nested without end": sized(Buffer.concat([hex("005377"), Buffer.alloc(100_000)])),
  "a sub-entry that unpacks to more than it declares": subEntry(1, 3, 100, bomb),
  "a sub-entry that is no gzip": subEntry(1, 2, 100, Buffer.alloc(50))
}

describe.concurrent("a message that cannot be read", () => {
  for (const [title, entry] of Object.entries(unreadable)) {
    it.scopedLive(`stops a consumer at its offset, unless that skips it: ${title}`, () =>
      Effect.gen(function* () {
        const stream = yield* around(entry)
        const strict = yield* collect(stream)
        expect(yield* Effect.flip(strict.join)).toMatchObject({ _tag: "DecodeFailed", stream: stream.name, offset: 1 })
        expect(strict.texts()).toEqual(["before"])
        const skipped: Array<AmqpError.DecodeFailed> = []
        const lenient = yield* collect(stream, { onUndecodable: (error) => (skipped.push(error), "skip") })
        expect([yield* lenient.sawLast("after"), skipped]).toMatchObject([["before", "after"], [{ offset: 1 }]])
      }).pipe(streaming({ recovery: false }))
    )
  }

  it.scopedLive("is one whose chunk is over the connection's limit", () =>
    Effect.gen(function* () {
      const stream = yield* streamWith(["before"], [{ body: Buffer.alloc(300_000) }], ["after"])
      const lenient = yield* collect(stream, { onUndecodable: "skip" })
      expect(yield* lenient.sawLast("after")).toEqual(["before", "after"])
      const error = yield* Effect.flip(StreamConsumer.run(stream, () => Effect.void, { offset: "first" }))
      expect(error).toMatchObject({ offset: 1, message: expect.stringContaining("maxMessageSize") })
    }).pipe(streaming({ maxMessageSize: 100_000 }))
  )

  it.scopedLive("is not one whose body is a value", () =>
    Effect.gen(function* () {
      const reader = yield* collect(yield* around(sized(hex("005377 c1 06 02 a1 01'a' 54 07"))))
      expect(yield* reader.got(3)).toEqual(["before", '{"a":7}', "after"])
      expect(reader.deliveries[1]!.value).toEqual({ a: 7 })
    }).pipe(streaming())
  )
})

describe.concurrent("a chunk that is damaged on its way", () => {
  /** Reads "intact" through a proxy that turns it into "broken", so many times. */
  const readDamaged = (times: number, options?: StreamConsumer.Options) =>
    Effect.gen(function* () {
      const stream = yield* streaming()(streamWith(["intact"]))
      const proxy = Net.createServer((client) => {
        const upstream = Net.connect(broker.streamPort, "127.0.0.1").on("error", () => {})
        client.on("close", () => upstream.destroy()).pipe(upstream)
        upstream.on("data", (bytes) => {
          if (bytes.includes("intact") && times-- > 0) bytes.write("broken", bytes.indexOf("intact"))
          client.write(bytes)
        })
      })
      const read = Effect.flatMap(collect(stream, options), ({ got }) => got(1))
      return yield* streaming({ url: streamUrlOf((yield* listen(proxy)).endpoint) })(read)
    })

  it.scopedLive("is fetched again", () => Effect.map(readDamaged(2), (texts) => expect(texts).toEqual(["intact"])))

  it.scopedLive("stops the consumer if it always is", () =>
    Effect.map(Effect.flip(readDamaged(Infinity)), (error) =>
      expect(error).toMatchObject({ _tag: "DecodeFailed", offset: 0, message: expect.stringContaining("checksum") })
    )
  )

  it.scopedLive("goes unnoticed with checksums off", () =>
    Effect.map(readDamaged(Infinity, { checksums: false }), (texts) => expect(texts).toEqual(["broken"]))
  )
})
