import { describe, expect, it } from "vitest"
import {
  closesCycle,
  deadLetter,
  type DeathReason,
  type Message
} from "../../../../src/internal/amqp091/testBroker/message.js"

const published: Message = {
  exchange: "events",
  routingKey: "key",
  cc: ["copy"],
  bcc: ["blind"],
  properties: { expiration: "50", headers: { own: 1 } },
  body: new Uint8Array(),
  deaths: []
}

const die = (message: Message, queue: string, reason: DeathReason, routingKey?: string): Message =>
  deadLetter(message, { queue, reason, now: 1500 }, { exchange: "dead", routingKey })

describe("deadLetter", () => {
  it("records the death without the blind copies, and removes the expiration", () => {
    const { properties } = die(published, "a", "expired")
    expect(properties.expiration).toBeUndefined()
    expect(properties.headers?.own).toBe(1)
    expect(properties.headers?.["x-death"]).toEqual([
      {
        count: 1,
        queue: "a",
        reason: "expired",
        time: new Date(1000),
        exchange: "events",
        "routing-keys": ["key", "copy"],
        "original-expiration": "50"
      }
    ])
  })

  it("keeps all routing keys unless the queue names one", () => {
    expect(die(published, "a", "expired")).toMatchObject({ routingKey: "key", cc: ["copy"], bcc: ["blind"] })
    expect(die(published, "a", "expired", "new")).toMatchObject({ routingKey: "new", cc: [], bcc: [] })
  })

  it("counts by queue and reason, newest first", () => {
    const twice = die(die(die(published, "a", "rejected"), "b", "expired"), "a", "rejected")
    expect(die(twice, "c", "maxlen").properties.headers).toMatchObject({
      "x-death": [{ queue: "c" }, { queue: "a", count: 2 }, { queue: "b", count: 1 }],
      "x-first-death-queue": "a",
      "x-last-death-queue": "c"
    })
  })
})

describe("closesCycle", () => {
  it("sees a cycle only where nobody rejected the message", () => {
    expect(closesCycle(die(die(published, "a", "expired"), "b", "maxlen"), "a")).toBe(true)
    expect(closesCycle(die(die(published, "a", "rejected"), "b", "expired"), "a")).toBe(false)
    expect(closesCycle(die(published, "a", "expired"), "b")).toBe(false)
  })
})
