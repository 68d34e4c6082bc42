import * as fc from "effect/FastCheck"
import { expect, it } from "vitest"
import { Deque } from "../../../src/internal/data/deque.js"
import { forAll } from "../../support/property.js"

it("Deque agrees with an array while it wraps around and grows", () => {
  const step = fc.record({ pushes: fc.nat(20), shifts: fc.nat(15), extra: fc.nat(9) })
  forAll(fc.array(step, { maxLength: 30, size: "max" }), (steps) => {
    const deque = new Deque<number>()
    const model: Array<number> = []
    let next = 0
    for (const { pushes, shifts, extra } of steps) {
      for (let count = 0; count < pushes; count++) {
        deque.push(next)
        model.push(next++)
      }
      for (let count = 0; count < shifts; count++) expect(deque.shift()).toBe(model.shift())
      if (extra === 0) expect(deque.drain()).toEqual(model.splice(0))
      expect([deque.size, deque.peek()]).toEqual([model.length, model[0]])
    }
    expect(deque.drain()).toEqual(model)
  })
})
