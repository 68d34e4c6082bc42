/** Reads the partitions back over AMQP 0-9-1 with amqplib, which shares no code with this library. */
import { setTimeout as sleep } from "node:timers/promises"
import amqplib from "amqplib"
import { Effect } from "effect"
import { inTime } from "../waiting.js"
import { PARTITIONS } from "./messages.js"
import type { Stored } from "./Stored.js"

const END = "end"
const PREFETCH = 5000

/** Appends a last message, to know that nothing else follows. */
const readPartition = async (connection: amqplib.ChannelModel, partition: string, stored: Stored): Promise<void> => {
  const channel = await connection.createConfirmChannel()
  await new Promise<void>((resolve, reject) => {
    let count = 0
    const onMessage = (message: amqplib.Message | null) => {
      if (message === null) return reject(new Error(`The broker cancelled the audit of ${partition}`))
      const body = message.content.toString()
      if (body === END) return resolve()
      stored.add(partition, body)
      if (++count % (PREFETCH / 5) === 0) channel.ack(message, true)
    }
    channel.on("error", reject).sendToQueue(partition, Buffer.from(END))
    channel
      .waitForConfirms()
      .then(() => channel.prefetch(PREFETCH))
      .then(() => channel.consume(partition, onMessage, { arguments: { "x-stream-offset": "first" } }))
      .catch(reject)
  })
}

/** A node that has just restarted refuses consumers until its replica runs. Nothing has been read by then. */
const readOnceReplicaRuns = async (
  connection: amqplib.ChannelModel,
  partition: string,
  stored: Stored
): Promise<void> => {
  for (;;) {
    try {
      return await readPartition(connection, partition, stored)
    } catch (error) {
      if (!String(error).includes("replica on the local node")) throw error
    }
    await sleep(200)
  }
}

export const readBack = (url: string, stored: Stored) =>
  Effect.acquireUseRelease(
    Effect.promise(async () => (await amqplib.connect(`${url}?heartbeat=0`)).on("error", () => {})),
    (connection) =>
      Effect.forEach(PARTITIONS, (partition) =>
        inTime(
          `the audit of ${partition}`,
          Effect.promise(() => readOnceReplicaRuns(connection, partition, stored))
        )
      ),
    (connection) => Effect.promise(() => connection.close().catch(() => {}))
  )
