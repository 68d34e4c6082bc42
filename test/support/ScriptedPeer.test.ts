import { describe, expect, it } from "@effect/vitest"
import amqplib from "amqplib"
import { Effect } from "effect"
import { ScriptedPeer } from "./ScriptedPeer.js"

/** Another client than ours, so that the peer cannot share a misreading of the protocol with it. */
const connect = (peer: ScriptedPeer) =>
  Effect.promise(async () => {
    const connection = await amqplib.connect(peer.url)
    connection.on("error", () => {})
    const channel = await connection.createConfirmChannel()
    channel.on("error", () => {})
    return { connection, channel }
  })

describe("ScriptedPeer", () => {
  it.scopedLive("answers declarations, confirms publishes and closes by default", () =>
    Effect.gen(function* () {
      const peer = yield* ScriptedPeer.make()
      const { channel, connection } = yield* connect(peer)
      const { queue } = yield* Effect.promise(() => channel.assertQueue(""))
      for (const body of ["one", "two"]) channel.sendToQueue(queue, Buffer.from(body))
      yield* Effect.promise(() => channel.waitForConfirms())
      expect((yield* peer.next("basic.publish")).args.routingKey).toBe(queue)
      expect(Buffer.from((yield* peer.next("basic.publish")).body).toString()).toBe("two")
      yield* Effect.promise(() => connection.close())
      yield* peer.until(() => peer.connection.closed)
      expect(peer.frames.at(-1)?.name).toBe("connection.close")
    })
  )

  it.scopedLive("delivers a message of several frames and sees its ack", () =>
    Effect.gen(function* () {
      const peer = yield* ScriptedPeer.make({ tune: { frameMax: 8192 } })
      const { channel } = yield* connect(peer)
      const sizes: Array<number> = []
      yield* Effect.promise(() =>
        channel.consume("q", (message) => {
          sizes.push(message!.content.length)
          channel.ack(message!)
        })
      )
      const tag = peer.connection.deliver(yield* peer.next("basic.consume"), { body: new Uint8Array(20_000) })
      expect((yield* peer.next("basic.ack")).args.deliveryTag).toBe(tag)
      expect(sizes).toEqual([20_000])
    })
  )

  it.scopedLive("lets a test replace an answer, and drop the connection", () =>
    Effect.gen(function* () {
      const peer = yield* ScriptedPeer.make()
      const { channel, connection } = yield* connect(peer)
      peer.once("queue.declare", (frame, connection) => connection.refuse(frame, 404, "NOT_FOUND - no queue"))
      yield* Effect.promise(() => expect(channel.checkQueue("q")).rejects.toMatchObject({ code: 404 }))
      const closed = new Promise((resolve) => connection.once("close", resolve))
      peer.drop()
      expect(yield* Effect.promise(() => closed)).toBeInstanceOf(Error)
    })
  )
})
