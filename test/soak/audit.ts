/** Finds the messages that the broker still holds, with amqplib, which shares no code with this library. */
import { setTimeout as sleep } from "node:timers/promises"
import amqplib from "amqplib"
import type { BrokerHandle } from "../../scripts/broker/index.js"
import { numberIn } from "./messages.js"
import { PATIENCE_SECONDS } from "./waiting.js"

export const PLACES = ["in the queue", "waiting", "parked"] as const

export type Place = (typeof PLACES)[number]

type Broker = Pick<BrokerHandle, "ctl" | "url">

/** The broker refreshes the counts that it lists every five seconds, so a single zero may be out of date. */
const EMPTY_FOR_MILLIS = 12_000

const placeOf = (name: string, queue: string): Place | undefined => {
  if (!name.startsWith(queue)) return undefined
  const suffix = name.slice(queue.length)
  if (/^\.retry\.\d+$/.test(suffix)) return "waiting"
  return suffix === "" ? "in the queue" : suffix === ".parked" ? "parked" : undefined
}

const listQueues = async (broker: Broker, queue: string) => {
  const listed = await broker.ctl("list_queues", "name", "messages", "--formatter", "json")
  return (JSON.parse(listed) as Array<{ name: string; messages: unknown }>).flatMap(({ messages, name }) => {
    const place = placeOf(name, queue)
    return place === undefined ? [] : [{ name, place, isEmpty: messages === 0 }]
  })
}

/**
 * Empties a queue, its waiting queues and its parking queue, and tells where each of the `wanted` messages was first seen.
 * All are read at once, so a message that moves back meanwhile is met in one or the other. Nothing is put back, so no
 * delivery limit is used up. A message is missing only when the queues have stayed empty.
 */
export const findMessages = async (
  broker: Broker,
  queue: string,
  wanted: ReadonlySet<number>
): Promise<Map<number, Place>> => {
  const found = new Map<number, Place>()
  const connection = (await amqplib.connect(`${broker.url}?heartbeat=0`)).on("error", () => {})
  try {
    const channel = (await connection.createChannel()).on("error", () => {})
    await channel.prefetch(1000)
    let lastSeenAt = performance.now()
    for (const { name, place } of await listQueues(broker, queue)) {
      await channel.consume(name, (message) => {
        if (message === null) return
        const number = numberIn(message.content.toString())
        if (number !== undefined && wanted.has(number) && !found.has(number)) found.set(number, place)
        channel.ack(message)
        lastSeenAt = performance.now()
      })
    }
    const deadline = performance.now() + PATIENCE_SECONDS * 1000
    while (found.size < wanted.size && performance.now() - lastSeenAt < EMPTY_FOR_MILLIS) {
      if (performance.now() > deadline) throw new Error(`The audit could not empty the queues in ${PATIENCE_SECONDS} s`)
      await sleep(500)
      if (!(await listQueues(broker, queue)).every(({ isEmpty }) => isEmpty)) lastSeenAt = performance.now()
    }
    return found
  } finally {
    await connection.close().catch(() => {})
  }
}
