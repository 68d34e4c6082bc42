import { expect, it } from "@effect/vitest"
import { Effect } from "effect"
import { range } from "../support/consuming.js"
import { uniqueName, witness } from "../support/live.js"
import { broker } from "../support/sharedBroker.js"
import { findMessages } from "./audit.js"
import { goodBody } from "./messages.js"

it.scopedLive("the soak's audit finds each message that the broker holds for a queue, and no other", () =>
  Effect.flatMap(witness(), (channel) =>
    Effect.promise(async () => {
      const queue = uniqueName()
      const put = async (name: string, numbers: ReadonlyArray<number>, table: object = {}) => {
        await channel.assertQueue(name, { arguments: { "x-queue-type": "quorum", ...table } })
        for (const number of numbers) channel.sendToQueue(name, Buffer.from(goodBody(number)))
        await channel.waitForConfirms()
      }
      const waiting = (millis: number) => ({
        "x-message-ttl": millis,
        "x-dead-letter-exchange": "",
        "x-dead-letter-routing-key": queue,
        "x-dead-letter-strategy": "at-least-once",
        "x-overflow": "reject-publish"
      })
      // One return would drop the message of this queue.
      await put(queue, [0], { "x-delivery-limit": 0 })
      await put(`${queue}.retry.600000`, [1], waiting(600_000))
      await put(`${queue}.parked`, [2])
      await put(`${queue}.other`, [3])
      const movingBack = range(200, 5)
      await put(`${queue}.retry.1000`, movingBack, waiting(1000))

      const found = await findMessages(broker, queue, new Set(range(205)))
      expect(range(5).map((number) => found.get(number))).toEqual([
        "in the queue",
        "waiting",
        "parked",
        undefined,
        undefined
      ])
      expect(movingBack.filter((number) => !found.has(number))).toEqual([])
    })
  )
)
