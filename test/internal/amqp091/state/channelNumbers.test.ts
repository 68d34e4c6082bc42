import { describe, expect, it } from "vitest"
import { ChannelNumbers } from "../../../../src/internal/amqp091/state/channelNumbers.js"

describe("ChannelNumbers", () => {
  it("hands out 1 to the maximum, and then nothing", () => {
    const numbers = new ChannelNumbers(3)
    expect([numbers.take(), numbers.take(), numbers.take(), numbers.take()]).toEqual([1, 2, 3, undefined])
    expect(numbers.hasFree).toBe(false)
  })

  it("reuses a freed number only after all the others, and skips those in use", () => {
    const numbers = new ChannelNumbers(3)
    numbers.take()
    numbers.free(numbers.take()!)
    expect([numbers.take(), numbers.take()]).toEqual([3, 2])
  })

  it("gains nothing from a number that is freed twice", () => {
    const numbers = new ChannelNumbers(1)
    numbers.take()
    numbers.free(1)
    numbers.free(1)
    expect([numbers.take(), numbers.take()]).toEqual([1, undefined])
  })
})
