import * as fc from "effect/FastCheck"
import { expect, it } from "vitest"
import { LinkedList, type Linked } from "../../../src/internal/data/linkedList.js"
import { forAll } from "../../support/property.js"

interface Item extends Linked<Item> {
  readonly id: number
}

it("LinkedList agrees with an array when items leave from anywhere and come back", () => {
  forAll(fc.array(fc.nat(7), { maxLength: 80, size: "max" }), (ids) => {
    const items = Array.from({ length: 8 }, (_, id): Item => ({ id, previous: undefined, next: undefined }))
    const list = new LinkedList<Item>()
    const model: Array<number> = []
    for (const id of ids) {
      if (model.includes(id)) {
        list.remove(items[id]!)
        model.splice(model.indexOf(id), 1)
      } else {
        list.append(items[id]!)
        model.push(id)
      }
      expect(list.toArray().map((item) => item.id)).toEqual(model)
      expect([list.size, list.first?.id, list.last?.id]).toEqual([model.length, model[0], model.at(-1)])
    }
  })
})
