import * as fc from "effect/FastCheck"
import { describe, expect, it } from "vitest"
import { ConfirmLedger } from "../../../../src/internal/amqp091/state/confirmLedger.js"
import { forAll } from "../../../support/property.js"

const step = fc.record({ adds: fc.nat(40), picks: fc.array(fc.nat(), { maxLength: 40 }), multiple: fc.nat(5) })

describe("ConfirmLedger", () => {
  it("agrees with a plain list for confirms in any order, repeated and unknown ones included", () => {
    forAll(
      fc.array(step, { maxLength: 30, size: "max" }),
      (steps) => {
        const ledger = new ConfirmLedger<number>()
        let open: Array<number> = []
        let last = 0
        let highest = 0
        const answer = (number: number, multiple: boolean) => {
          const covered = open.filter((other) => (multiple ? number === 0 || other <= number : other === number))
          open = open.filter((other) => !covered.includes(other))
          highest = Math.max(highest, ...covered)
          expect(ledger.answer(number, multiple)).toEqual(covered)
        }
        for (const { adds, multiple, picks } of steps) {
          for (let count = 0; count < adds; count++) {
            open.push(++last)
            ledger.add(last)
          }
          for (const pick of picks) answer(pick % 4 === 0 ? pick % (last + 3) : (open[pick % open.length] ?? 0), false)
          const number = (picks[0] ?? 0) % (last + 3)
          if (multiple === 0) answer(number, true)
          expect(ledger).toMatchObject({ size: open.length, lastNumber: last, highestAnswered: highest })
          expect([...ledger.unanswered()]).toEqual(open)
          expect([...ledger.unanswered(number)]).toEqual(open.filter((other) => other > number))
        }
      },
      200
    )
  })

  it("takes a multiple confirm of 0 for everything", () => {
    const ledger = new ConfirmLedger<string>()
    ledger.add("a")
    ledger.add("b")
    expect(ledger.answer(0, false)).toEqual([])
    expect(ledger.answer(0, true)).toEqual(["a", "b"])
  })

  it("stays small while one confirm stays away", () => {
    const ledger = new ConfirmLedger<number>()
    ledger.add(1)
    for (let number = 2; number <= 100_000; number++) {
      ledger.add(number)
      ledger.answer(number, false)
    }
    expect(JSON.stringify(ledger).length).toBeLessThan(2000)
    expect(ledger.answer(1, false)).toEqual([1])
  })
})
