import * as fc from "effect/FastCheck"
import { describe, expect, it } from "vitest"
import { AckLedger, type Emit, type Status, type AckState } from "../../../../src/internal/amqp091/state/ackLedger.js"
import { forAll } from "../../../support/property.js"

/** What the broker makes of the frames. A tag that it does not hold would close the channel. */
class Broker {
  readonly unacked = new Set<number>()
  readonly outcomes = new Map<number, Status>()
  uncommitted: Array<number> = []

  readonly receive: Emit = (method, tag, { multiple, requeue }) => {
    expect(this.unacked).toContain(tag)
    const covered = multiple ? [...this.unacked].filter((other) => other <= tag) : [tag]
    for (const each of covered) {
      this.unacked.delete(each)
      this.uncommitted.push(each)
      this.outcomes.set(each, method === "basic.ack" ? "Acked" : requeue ? "Requeued" : "Rejected")
    }
  }

  rollBack(): Array<number> {
    const tags = this.uncommitted.splice(0)
    for (const tag of tags) {
      this.unacked.add(tag)
      this.outcomes.delete(tag)
    }
    return tags
  }
}

const step = fc.record({
  action: fc.constantFrom(
    ...(["deliver", "deliver", "deliver", "deliver", "ack", "ack", "ack", "ack", "nack", "reject"] as const),
    ...(["flush", "flush", "commit", "rollBack", "forget"] as const)
  ),
  pick: fc.nat(7),
  requeue: fc.boolean()
})

const withDeliveries = (count: number) => {
  const ledger = new AckLedger()
  const states = Array.from({ length: count }, (_, index) => ledger.deliver(index + 1))
  const ack = (...tags: Array<number>) => tags.forEach((tag) => ledger.settle(states[tag - 1]!, "basic.ack", false))
  const flush = () => {
    const frames: Array<unknown> = []
    ledger.flush((method, tag, { multiple }) => frames.push([method, tag, multiple]))
    return frames
  }
  return { ledger, states, ack, flush }
}

describe("AckLedger", () => {
  it.each([
    ["plain", false],
    ["transactional", true]
  ])("tells the broker of a %s channel exactly what was settled, once", (_, transactional) => {
    forAll(fc.array(step, { maxLength: 120, size: "max" }), (steps) => {
      const ledger = new AckLedger()
      const broker = new Broker()
      const states: Array<AckState> = []
      const model = new Map<number, Status>()
      const flush = () => {
        ledger.flush(broker.receive)
        expect(ledger.hasUnsent).toBe(false)
        expect(ledger.size).toBe(broker.unacked.size)
        const settled = [...model].filter(([, status]) => status !== "Unsettled" && status !== "Stale")
        expect(broker.outcomes).toEqual(new Map(settled))
      }
      if (transactional) ledger.startTransaction()

      for (const { action, pick, requeue } of steps) {
        const state = states.at(-1 - pick) ?? states[0]
        if (action === "deliver") {
          // Gaps stand for the deliveries of a consumer that does not ack.
          const tag = (states.at(-1)?.tag ?? 0) + 1 + (pick % 2)
          states.push(ledger.deliver(tag))
          broker.unacked.add(tag)
          model.set(tag, "Unsettled")
        } else if (action === "flush") flush()
        else if (action === "forget") {
          if (transactional) broker.rollBack()
          for (const tag of broker.unacked) model.set(tag, "Stale")
          broker.unacked.clear()
          ledger.forget()
        } else if (action === "commit" || action === "rollBack") {
          if (!transactional) continue
          flush()
          if (action === "commit") {
            broker.uncommitted = []
            ledger.startTransaction()
          } else {
            for (const tag of broker.rollBack()) model.set(tag, "Unsettled")
            ledger.rollBack()
          }
        } else if (state !== undefined) {
          const open = model.get(state.tag) === "Unsettled"
          expect(ledger.settle(state, `basic.${action}`, requeue)).toBe(open)
          if (open) model.set(state.tag, action === "ack" ? "Acked" : requeue ? "Requeued" : "Rejected")
        }
        expect(states.map(({ status }) => status).join()).toBe([...model.values()].join())
      }
      flush()
    })
  })

  it("joins acks into one frame, whatever their order", () => {
    const { ack, flush } = withDeliveries(4)
    ack(3, 1, 2)
    expect(flush()).toEqual([["basic.ack", 3, true]])
    expect(flush()).toEqual([])
  })

  it("sends acks behind an unfinished delivery singly", () => {
    const { ack, flush } = withDeliveries(4)
    ack(1, 3, 4)
    expect(flush()).toEqual([1, 3, 4].map((tag) => ["basic.ack", tag, false]))
  })

  it("sends acks before refusals, and joins the nacks that then lead", () => {
    const { ack, flush, ledger, states } = withDeliveries(6)
    for (const tag of [2, 4, 5]) ledger.settle(states[tag - 1]!, "basic.nack", true)
    ledger.settle(states[5]!, "basic.reject", false)
    ack(1, 3)
    expect(flush()).toEqual([
      ["basic.ack", 1, false],
      ["basic.ack", 3, false],
      ["basic.nack", 5, true],
      ["basic.reject", 6, false]
    ])
  })

  it("lists the unsettled deliveries up to a tag", () => {
    const { ack, ledger } = withDeliveries(4)
    ack(2)
    expect(ledger.unsettledUpTo(3).map(({ tag }) => tag)).toEqual([1, 3])
  })
})
