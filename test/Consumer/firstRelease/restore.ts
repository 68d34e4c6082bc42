/** Recreates recorded queues and messages by writing their bytes to a socket, so that no code of this library is used. */
import type { Socket } from "node:net"
import amqplib from "amqplib"
import { vi } from "vitest"
import { type Stored, toBytes } from "./bytes.js"

const [METHOD, HEADER, BODY] = [1, 2, 3]
/** Class, method, and a reserved short. */
const QUEUE_DECLARE = Buffer.of(0, 50, 0, 10, 0, 0)
const BASIC_PUBLISH = Buffer.of(0, 60, 0, 40, 0, 0)
const NO_WAIT = 16
/** The first that amqplib opens. */
const CHANNEL = 1

const shortString = (text: string) => Buffer.concat([Buffer.of(Buffer.byteLength(text)), Buffer.from(text)])

const frame = (type: number, ...parts: ReadonlyArray<Buffer>): Buffer => {
  const payload = Buffer.concat(parts)
  const head = Buffer.of(type, 0, CHANNEL, 0, 0, 0, 0)
  head.writeUInt32BE(payload.length, 3)
  return Buffer.concat([head, payload, Buffer.of(0xce)])
}

/** amqplib only opens and closes the channel. It would not expect replies, so none are asked for. */
export const restore = async (url: string, { messages, queues }: Stored): Promise<void> => {
  const model = await amqplib.connect(url)
  const channel = await model.createChannel()
  const socket = (model.connection as unknown as { readonly stream: Socket }).stream
  for (const { declaration, name } of queues) {
    const bytes = toBytes(declaration)
    bytes[0]! |= NO_WAIT
    socket.write(frame(METHOD, QUEUE_DECLARE, shortString(name), bytes))
  }
  for (const { body, header, queue } of messages) {
    socket.write(frame(METHOD, BASIC_PUBLISH, shortString(""), shortString(queue), Buffer.of(0)))
    socket.write(Buffer.concat([frame(HEADER, toBytes(header)), frame(BODY, toBytes(body))]))
  }
  // The parked message is the last, and the only one that stays where it is.
  await vi.waitUntil(async () => (await channel.checkQueue(messages.at(-1)!.queue)).messageCount === 1, 20_000)
  await model.close()
}
