import * as fc from "effect/FastCheck"
import { describe, expect, it } from "vitest"
import { OffsetTracker } from "../../../src/internal/data/offsetTracker.js"
import { forAll } from "../../support/property.js"

const received = (...offsets: Array<number>): OffsetTracker => {
  const tracker = new OffsetTracker(undefined)
  for (const offset of offsets) tracker.receive(offset)
  return tracker
}

describe("OffsetTracker", () => {
  it("has no position before the first message", () => {
    expect([received().handledUpTo, received().resumeAt]).toEqual([undefined, undefined])
  })

  it("resumes at offset 0 while that is unfinished", () => {
    expect(received(0).resumeAt).toBe(0)
  })

  it("skips what an earlier run handled", () => {
    const tracker = new OffsetTracker(9)
    expect(tracker.resumeAt).toBe(10)
    expect([8, 9, 10].map((offset) => tracker.receive(offset))).toEqual([false, false, true])
  })

  it("passes over gaps between offsets", () => {
    const tracker = received(3, 7, 20)
    tracker.finish(20)
    tracker.finish(3)
    expect(tracker.handledUpTo).toBe(6)
    tracker.finish(7)
    expect(tracker.handledUpTo).toBe(20)
  })

  it("gives up on dropped offsets that retention removed, but not on one that a handler holds", () => {
    const tracker = received(1, 2, 3, 4)
    for (const offset of [1, 3, 4]) tracker.drop(offset)
    expect(tracker.abandonBelow(4)).toBe(2)
    expect(tracker.resumeAt).toBe(2)
    tracker.finish(2)
    expect(tracker.resumeAt).toBe(4)
    expect(tracker.receive(4)).toBe(true)
    expect(tracker.abandonBelow(5)).toBe(0)
  })

  it("needs from the broker what was dropped or has not come, but not what a handler holds", () => {
    const tracker = received(1, 2, 3)
    expect([received().neededFrom, tracker.neededFrom]).toEqual([undefined, 4])
    tracker.drop(2)
    expect(tracker.neededFrom).toBe(2)
  })

  it("hands out each offset until it is handled once, across lost subscriptions", () => {
    const step = fc.tuple(fc.constantFrom("receive", "receive", "receive", "finish", "drop", "resubscribe"), fc.nat())
    forAll(fc.array(step, { maxLength: 150, size: "max" }), (steps) => {
      const tracker = new OffsetTracker(-1)
      const held: Array<number> = []
      const finished = new Set<number>()
      let next = 0
      for (const [action, pick] of steps) {
        if (action === "resubscribe") next = tracker.resumeAt!
        else if (action === "receive") {
          const needed = !held.includes(next) && !finished.has(next)
          expect(tracker.receive(next)).toBe(needed)
          if (needed) held.push(next)
          next++
        } else if (held.length > 0) {
          const offset = held.splice(pick % held.length, 1)[0]!
          if (action === "drop") tracker.drop(offset)
          else {
            tracker.finish(offset)
            finished.add(offset)
          }
        }
        let firstOpen = 0
        while (finished.has(firstOpen)) firstOpen++
        expect(tracker.resumeAt).toBe(firstOpen)
      }
    })
  })
})
