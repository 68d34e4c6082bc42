import * as fc from "effect/FastCheck"
import { expect, it } from "vitest"
import { Credit } from "../../../src/internal/stream/state/credit.js"
import { PublishingIds } from "../../../src/internal/stream/state/publishingIds.js"
import { Unconfirmed } from "../../../src/internal/stream/state/unconfirmed.js"
import { forAll } from "../../support/property.js"

it("credit never leaves a starved reader without a chunk on its way, and keeps chunks of one size within the limit", () => {
  const LIMIT = 1000
  forAll(fc.tuple(fc.integer({ min: 1, max: 3000 }), fc.array(fc.boolean(), { maxLength: 300 })), ([size, steps]) => {
    const credit = new Credit(LIMIT)
    let [outstanding, held] = [1, 0]
    for (const arrives of steps) {
      if (arrives && outstanding > 0) {
        credit.used(size)
        ;[outstanding, held] = [outstanding - 1, held + 1]
      } else held = Math.max(0, held - 1)
      outstanding += credit.grant(held, held * size, held === 0)
      expect(outstanding + held).toBeGreaterThan(0)
      expect((outstanding + held) * size).toBeLessThanOrEqual(Math.max(LIMIT, size))
    }
  })
})

it("credit waits for the first chunk of a new subscription, before which the broker would ignore it", () => {
  const credit = new Credit(1000)
  credit.used(10)
  credit.restart()
  expect(credit.grant(0, 0, true)).toBe(0)
})

it("a publishing id is taken if it rises or has been used, and refused if it was passed over", () => {
  forAll(fc.array(fc.nat(30)), (given) => {
    const ids = new PublishingIds()
    const used: Array<number> = []
    for (const id of given) {
      const isSafe = used.includes(id) || used.every((each) => each < id)
      expect(ids.claim(id)).toBe(isSafe)
      if (isSafe) used.push(id)
    }
  })
})

it("unconfirmed entries behave as a Map does, in whichever order ids come and go", () => {
  type Entry = { id: number; previous: Entry | undefined; next: Entry | undefined }
  forAll(fc.array(fc.tuple(fc.boolean(), fc.nat(6)), { size: "medium" }), (steps) => {
    const [unconfirmed, model] = [new Unconfirmed<Entry>(), new Set<number>()]
    for (const [isSent, id] of steps) {
      if (!isSent) expect(unconfirmed.remove(id)?.id).toBe(model.delete(id) ? id : undefined)
      else if (model.has(id)) expect(unconfirmed.get(id)?.id).toBe(id)
      else unconfirmed.add({ id: (model.add(id), id), previous: undefined, next: undefined })
      expect(unconfirmed.toArray().map((each) => each.id)).toEqual([...model])
    }
  })
})
