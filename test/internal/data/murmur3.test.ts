import { expect, it } from "vitest"
import { hashKey } from "../../../src/internal/data/murmur3.js"

it("gives the hashes that RabbitMQ's Java stream client gives", () => {
  expect(["hello", "brave", "new", "world"].map(hashKey)).toEqual([1321743225, 3825276426, 2970740106, 2453398188])
})
